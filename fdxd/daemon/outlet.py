"""The `allocations` socket: four topics, and the latest allocation for each newcomer."""

from typing import Any

import zmq

from fdxd.model.allocation import Allocation
from fdxd.wire.codec import Header, encode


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
        self.send(b"summary", header)
        self._send_allocation()

    def _send_allocation(self) -> None:
        # No copy: nothing ever writes to a published allocation.
        self._socket.send_multipart([b"allocation", *self._frames], copy=False)

    def greet(self) -> None:
        """Serve the subscriptions that are waiting."""
        message = self._socket.recv_multipart()[0]
        if message[:1] == b"\1" and self.header is not None:
            if b"summary".startswith(message[1:]):
                self.send(b"summary", self.header)
            if b"allocation".startswith(message[1:]):
                self._send_allocation()
