"""The `allocations` socket: four topics, and the latest allocation for each newcomer."""

from contextlib import suppress
from typing import Any

import zmq

from fdxd.daemon.laggards import Laggards
from fdxd.model.allocation import Allocation
from fdxd.wire.codec import Header, encode

_GREETINGS_AT_ONCE = 256


class Outlet:
    def __init__(self, socket: "zmq.Socket[bytes]") -> None:
        self._socket = socket
        self.header: Header = {}
        self.allocation: Allocation | None = None
        self._frames: list[Any] = []
        self._laggards = Laggards()

    def send(self, topic: bytes, header: Header) -> None:
        self._socket.send_multipart([topic, *encode(header)])

    def publish(self, header: Header, allocation: Allocation) -> None:
        self.header, self.allocation = header, allocation
        self._frames = encode(header, allocation.arrays())
        self._laggards.before_sending(self._frames[1:])
        self.send(b"summary", header)
        self._send_allocation()

    def _send_allocation(self) -> None:
        # No copy: nothing ever writes to a published allocation.
        self._socket.send_multipart([b"allocation", *self._frames], copy=False)

    def greet(self) -> None:
        """Serve the subscriptions that are waiting, a crowd of them with one message."""
        prefixes = []
        with suppress(zmq.Again):
            for _ in range(_GREETINGS_AT_ONCE):
                frame = self._socket.recv(zmq.NOBLOCK, copy=False)
                if frame.bytes[:1] == b"\1":
                    prefixes.append(frame.bytes[1:])
                    with suppress(zmq.ZMQError):
                        self._laggards.watch(int(frame.get(zmq.SRCFD)))
        if self.header and b"summary".startswith(tuple(prefixes)):
            self.send(b"summary", self.header)
        if self.header and b"allocation".startswith(tuple(prefixes)):
            self._send_allocation()
