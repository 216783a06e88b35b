"""The `allocations` socket: four topics, and the latest allocation for each newcomer."""

from typing import Any

import zmq

from fdxd.model.allocation import Allocation
from fdxd.wire.codec import Header, encode

_QUEUE_BYTES = 2**27


class Outlet:
    def __init__(self, socket: "zmq.Socket[bytes]") -> None:
        self._socket = socket
        self.header: Header | None = None
        self.allocation: Allocation | None = None
        self._frames: list[Any] = []

    def send(self, topic: bytes, header: Header) -> None:
        self._socket.send_multipart([topic, *encode(header)])

    def publish(self, header: Header, allocation: Allocation) -> None:
        self.header, self.allocation = header, allocation
        self._frames = encode(header, allocation.arrays())
        self._size_queues()
        self.send(b"summary", header)
        self._send_allocation()

    def _send_allocation(self) -> None:
        # No copy: nothing ever writes to a published allocation.
        self._socket.send_multipart([b"allocation", *self._frames], copy=False)

    def _size_queues(self) -> None:
        """ZeroMQ counts messages, so the limit follows their size."""
        self._socket.sndhwm = min(max(_QUEUE_BYTES // max(sum(map(len, self._frames)), 1), 4), 1000)

    def greet(self) -> None:
        """Serve the subscriptions that are waiting."""
        message = self._socket.recv_multipart()[0]
        self._size_queues()
        if message[:1] == b"\1" and self.header is not None:
            if b"summary".startswith(message[1:]):
                self.send(b"summary", self.header)
            if b"allocation".startswith(message[1:]):
                self._send_allocation()
