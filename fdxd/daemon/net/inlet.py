"""The `updates` socket: read directly (`zmtp` says why), or by libzmq where it has CURVE."""

import select
import socket
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

import structlog
import zmq

from fdxd.daemon.net.admission import Admission, Standing, most_connections
from fdxd.daemon.net.frame_memory import FrameMemory
from fdxd.daemon.net.listener import listen
from fdxd.daemon.net.messages import Message, receive
from fdxd.daemon.net.zmtp import Connection

log = structlog.get_logger()

_IN_TRANSIT_BYTES = 16 * 2**20  # more than Linux buffers at both ends of a tcp connection, by default


class CurveInlet:
    """Reads updates through libzmq, which decrypts them."""

    def __init__(self, subscriber: zmq.Socket[bytes]) -> None:
        self.pollable = subscriber  # readable when there is something to `read`

    def read(self) -> list[Message] | None:
        """Receive the next messages; None if nothing is waiting."""
        message = receive(self.pollable)
        return None if message is None else [message]


@dataclass(eq=False)
class _Publisher:
    """A connection. If it replaces an older one, that must be read out first, or old values would win."""

    connection: Connection  # reads and parses its bytes
    host: str | None  # its address on tcp; None on ipc
    # Those that it may replace, each with the count of bytes that would show it to be still in use.
    elders: dict[_Publisher, int] = field(default_factory=dict)
    held: list[Message] = field(default_factory=list)  # its first messages, while it waits for them
    is_gone: bool = False  # its connection has ended and is closed; it may still hold messages
    is_working: bool = False  # it has begun to send an update

    def must_wait(self) -> bool:
        """Forget the elders that it no longer follows, and say whether any is left."""
        self.elders = {elder: limit for elder, limit in self.elders.items() if self._follows(elder, limit)}
        return bool(self.elders)

    def _follows(self, elder: _Publisher, limit_bytes: int) -> bool:
        """Say whether the elder may be this publisher's old connection, with messages yet to come."""
        if elder.is_gone:
            return bool(elder.held)
        if elder.connection.has_hung_up():
            return True
        if self.host is None or self.host != elder.host:
            return False
        # On tcp a hang-up waits behind the data, so only catching up tells that there was none.
        if elder.held:
            return True
        return elder.connection.received_bytes < limit_bytes and elder.connection.is_behind()


class DirectInlet:
    """Reads updates from plain sockets, and keeps a publisher's in order when it reconnects."""

    def __init__(self, stack: ExitStack, endpoint: str, max_frame_bytes: int) -> None:
        self._listening = stack.enter_context(ExitStack())  # closes the listener
        self._endpoint = endpoint  # where `bind` listens
        self._max_frame_bytes = max_frame_bytes  # a publisher that announces a larger frame is cut off
        self._epoll = stack.enter_context(select.epoll())  # the listener, and each publisher not waiting
        self._publishers: dict[int, _Publisher] = {}  # those that are connected, by descriptor
        self._waiting: list[_Publisher] = []  # those whose messages are held for an elder, oldest first
        self._admission: Admission[_Publisher] = Admission("updates", most_connections())  # bounds them
        self._memory = FrameMemory()  # for all publishers' large frames
        self._is_listening = False  # the listener is polled; not while there is no descriptor to accept with
        self.pollable = self._epoll.fileno()  # readable when there is something to `read`
        # Is told the size of each frame that takes more than one read.
        self.expect: Callable[[int], None] = lambda size_bytes: None
        stack.callback(self._hang_up)

    def bind(self) -> None:
        """Listen at the endpoint, in place of any earlier listener."""
        listener = listen(self._endpoint)
        self._listening.close()  # which also takes the earlier one out of the epoll
        self._listener = self._listening.enter_context(listener)  # accepts new publishers
        self._is_listening = False
        self.tidy()

    def tidy(self) -> None:
        """Close the connections whose handshake is overdue, and listen again. Call it now and then."""
        self._memory.tidy()
        for publisher in self._admission.overdue():
            self._close(publisher)
        if not self._is_listening:
            self._epoll.register(self._listener, select.EPOLLIN)
            self._is_listening = True

    def read(self) -> list[Message] | None:
        """Read once, and return the messages now complete; None if nothing waits. Publishers take turns."""
        ready = self._epoll.poll(0, 1)
        if not ready:
            return None
        descriptor, _ = ready[0]
        publisher = self._publishers.get(descriptor)
        if publisher is None:
            self._accept()
            return self._release()  # an elder may have been closed for the newcomer
        messages = self._read(publisher)
        if messages and publisher.elders:
            self._hold(publisher, messages)
            messages = []
        if self._waiting:
            messages += self._release()
        return messages

    def _hold(self, publisher: _Publisher, messages: list[Message]) -> None:
        """Keep a publisher's first messages back, and read no more from it, until its elders are done."""
        publisher.held = messages
        self._waiting.append(publisher)
        if not publisher.is_gone:
            self._epoll.unregister(publisher.connection)

    def _release(self) -> list[Message]:
        """Let the publishers go on that need wait no longer, and return what they held."""
        messages: list[Message] = []
        while True:
            free = next((each for each in self._waiting if not each.must_wait()), None)
            if free is None:
                return messages
            self._waiting.remove(free)
            messages += free.held
            free.held = []
            if not free.is_gone:
                self._epoll.register(free.connection, select.EPOLLIN)

    def _read(self, publisher: _Publisher) -> list[Message]:
        connection = publisher.connection
        messages: list[Message] = []
        try:
            connection.read(messages)
        except (EOFError, OSError, MemoryError) as error:
            if not isinstance(error, EOFError | ConnectionResetError):
                log.warning("publisher disconnected", error=str(error) or type(error).__name__)
            self._close(publisher)
            if not messages:
                publisher.elders.clear()
        if connection.is_ready and not publisher.is_working:
            publisher.is_working = bool(messages) or connection.is_within_message()
            self._admission.note(publisher, Standing.WORKING if publisher.is_working else Standing.IDLE)
        return messages

    def _close(self, publisher: _Publisher) -> None:
        self._admission.remove(publisher)
        self._epoll.unregister(publisher.connection)
        del self._publishers[publisher.connection.fileno()]
        publisher.connection.close()
        publisher.is_gone = True

    def _accept(self) -> None:
        try:
            peer, address = self._listener.accept()
        except BlockingIOError, ConnectionAbortedError:  # it has gone again
            return
        except OSError as error:  # the listener would stay readable, and the daemon would spin
            log.warning("publisher not accepted", error=str(error))
            self._epoll.unregister(self._listener)
            self._is_listening = False
            return
        host = None if peer.family == socket.AF_UNIX else address[0]
        elders = {
            elder: elder.connection.received_bytes + _IN_TRANSIT_BYTES
            for elder in (*self._publishers.values(), *self._waiting)
            if elder.connection.is_ready  # the others have not been asked for updates yet
        }
        try:
            newcomer = _Publisher(
                Connection(peer, self._max_frame_bytes, self.expect, self._memory), host, elders
            )
            self._epoll.register(peer, select.EPOLLIN)
        except OSError:
            peer.close()
            return
        self._publishers[peer.fileno()] = newcomer
        self._make_room_for(newcomer)

    def _make_room_for(self, newcomer: _Publisher) -> None:
        leaver = self._admission.admit(newcomer)
        if leaver is not None and leaver.connection.is_ready and leaver.connection.is_behind():
            # Its first update may be waiting to be read, so it stays and the newcomer goes.
            self._admission.remove(newcomer)
            self._admission.admit(leaver)
            self._admission.note(leaver, Standing.IDLE)
            leaver = newcomer
        if leaver is not None:
            self._close(leaver)

    def _hang_up(self) -> None:
        for publisher in self._publishers.values():
            publisher.connection.close()
