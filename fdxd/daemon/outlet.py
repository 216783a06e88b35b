"""The `allocations` socket: four topics, and the latest allocation for each newcomer."""

import os
import socket
from contextlib import suppress
from typing import Any

import zmq

from fdxd.daemon.laggards import Laggards
from fdxd.model.allocation import Allocation
from fdxd.wire.codec import Header, encode

_GREETINGS_AT_ONCE = 256
_SEND_BUFFER_BYTES = 2**21


def _widen(descriptor: int) -> None:
    """An allocation is megabytes, and an ipc socket starts with a buffer of 200 kB. With tcp it grows."""
    with suppress(OSError), socket.socket(fileno=os.dup(descriptor)) as connection:
        if connection.family == socket.AF_UNIX:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)


class Outlet:
    def __init__(self, socket: "zmq.Socket[bytes]") -> None:
        self._socket = socket
        self.header: Header = {}
        self.allocation: Allocation | None = None
        self._frames: list[Any] = []
        self._laggards = Laggards()
        self._wanted: set[bytes] = set()  # the prefixes of "allocation" that someone subscribes to

    def send(self, topic: bytes, header: Header) -> None:
        self._socket.send_multipart([topic, *encode(header)])

    def publish(self, header: Header, allocation: Allocation) -> None:
        self.header, self.allocation = header, allocation
        self._frames = encode(header, allocation.arrays())
        self.send(b"summary", header)
        if self._wanted:
            self._send_allocation()

    def _send_allocation(self) -> None:
        self._laggards.before_sending(self._frames[1:])
        # No copy: nothing ever writes to a published allocation.
        self._socket.send_multipart([b"allocation", *self._frames], copy=False)

    def greet(self) -> None:
        """Serve the subscriptions that are waiting, a crowd of them with one message."""
        prefixes = []
        with suppress(zmq.Again):
            for _ in range(_GREETINGS_AT_ONCE):
                frame = self._socket.recv(zmq.NOBLOCK, copy=False)
                if frame.bytes[:1] == b"\0":  # sent when the last subscriber to a prefix leaves
                    self._wanted.discard(frame.bytes[1:])
                elif frame.bytes[:1] == b"\1":
                    self._wanted.update(filter(b"allocation".startswith, [frame.bytes[1:]]))
                    prefixes.append(frame.bytes[1:])
                    with suppress(zmq.ZMQError):
                        self._laggards.watch(descriptor := int(frame.get(zmq.SRCFD)))
                        _widen(descriptor)
        if self.header and b"summary".startswith(tuple(prefixes)):
            self.send(b"summary", self.header)
        if self.header and b"allocation".startswith(tuple(prefixes)):
            self._send_allocation()
