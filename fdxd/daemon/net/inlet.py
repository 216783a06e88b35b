"""The `updates` socket: read directly (`zmtp` says why), or by libzmq where it has CURVE."""

import select
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

import structlog
import zmq

from fdxd.daemon.net.listener import listen
from fdxd.daemon.net.messages import Message, receive
from fdxd.daemon.net.zmtp import Connection

log = structlog.get_logger()

_IN_TRANSIT_BYTES = 16 * 2**20  # more than Linux buffers at both ends of a tcp connection, by default


class CurveInlet:
    def __init__(self, subscriber: "zmq.Socket[bytes]") -> None:
        self.pollable = subscriber

    def read(self) -> list[Message] | None:
        """The next messages, or None if nothing is waiting."""
        message = receive(self.pollable)
        return None if message is None else [message]


@dataclass(eq=False)
class _Publisher:
    """A connection. If it replaces an older one, that must be read out first, or old values would win."""

    connection: Connection
    host: str | None  # on tcp
    # Those that it may replace, each with the count of bytes that would show it to be still in use.
    elders: "dict[_Publisher, int]" = field(default_factory=dict)
    held: list[Message] = field(default_factory=list)  # its first messages, while it waits for them
    is_gone: bool = False

    def must_wait(self) -> bool:
        self.elders = {elder: limit for elder, limit in self.elders.items() if self._follows(elder, limit)}
        return bool(self.elders)

    def _follows(self, elder: "_Publisher", limit_bytes: int) -> bool:
        if elder.is_gone:
            return bool(elder.held)
        if elder.connection.has_hung_up():
            return True
        if self.host is None or self.host != elder.host:
            return False
        # On tcp a hang-up waits behind the data, so only catching up tells that there was none.
        return bool(elder.held) or (
            elder.connection.received_bytes < limit_bytes and elder.connection.is_behind()
        )


class DirectInlet:
    def __init__(self, stack: ExitStack, endpoint: str, max_frame_bytes: int) -> None:
        self._stack, self._endpoint, self._max_frame_bytes = stack, endpoint, max_frame_bytes
        self._epoll = stack.enter_context(select.epoll())
        self._publishers: dict[int, _Publisher] = {}  # by descriptor
        self._waiting: list[_Publisher] = []
        self.pollable = self._epoll.fileno()
        self.expect: Callable[[int], None] = lambda size_bytes: None  # see `Connection`
        stack.callback(self._hang_up)

    def bind(self) -> None:
        self._listener = self._stack.enter_context(listen(self._endpoint))
        self._epoll.register(self._listener, select.EPOLLIN)

    def read(self) -> list[Message] | None:
        """The messages that one read completes, or None if nothing is waiting. Publishers take turns."""
        if not (ready := self._epoll.poll(0, 1)):
            return None
        if (publisher := self._publishers.get(ready[0][0])) is None:
            self._accept()
            return []
        messages = self._read(publisher)
        if messages and publisher.elders:
            publisher.held, messages = messages, []
            self._waiting.append(publisher)
            if not publisher.is_gone:
                self._epoll.unregister(publisher.connection)
        while free := next((each for each in self._waiting if not each.must_wait()), None):
            self._waiting.remove(free)
            messages, free.held = messages + free.held, []
            if not free.is_gone:
                self._epoll.register(free.connection, select.EPOLLIN)
        return messages

    def _read(self, publisher: _Publisher) -> list[Message]:
        connection = publisher.connection
        messages: list[Message] = []
        try:
            connection.read(messages)
        except (EOFError, OSError, MemoryError) as error:
            if not isinstance(error, EOFError | ConnectionResetError):
                log.warning("publisher disconnected", error=str(error) or type(error).__name__)
            self._epoll.unregister(connection)
            del self._publishers[connection.fileno()]
            connection.close()
            publisher.is_gone = True
            if not messages:
                publisher.elders.clear()
        return messages

    def _accept(self) -> None:
        with suppress(OSError):  # it has gone again, or must wait for a descriptor to come free
            peer, address = self._listener.accept()
            host = None if peer.family == socket.AF_UNIX else address[0]
            elders = {
                elder: elder.connection.received_bytes + _IN_TRANSIT_BYTES
                for elder in (*self._publishers.values(), *self._waiting)
            }
            publisher = _Publisher(Connection(peer, self._max_frame_bytes, self.expect), host, elders)
            self._epoll.register(peer, select.EPOLLIN)
            self._publishers[peer.fileno()] = publisher

    def _hang_up(self) -> None:
        for publisher in self._publishers.values():
            publisher.connection.close()
