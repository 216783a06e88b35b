"""Passes bytes between clients and a libzmq socket, so that libzmq never sees a client vanish.

libzmq aborts the process if a connection breaks while its receive queue is full, and a heartbeat waits behind
that queue (zeromq/libzmq #4364). A queue without a limit would let a flood fill memory. Through the relay a
hang-up arrives as the end of the stream, which libzmq meets only after it has read all the rest.
"""

import math
import os
import secrets
import select
import socket
import threading
import time
from contextlib import ExitStack, suppress
from queue import SimpleQueue

import structlog
import zmq

from fdxd.daemon.net.admission import Admission, Standing, most_connections
from fdxd.daemon.net.listener import has_hung_up, listen
from fdxd.daemon.net.wakeup import Wakeup

log = structlog.get_logger()

_CHUNK_BYTES = 2**18
_UNANSWERED_BYTES = 8 * 2**20  # libzmq gathers a request of any number of frames before it shows the first
_HANDSHAKE_BYTES = 600  # more than a publisher sends for CURVE's handshake, and less than with an update
_DESCRIPTORS_EACH = 6  # three for a link, and as many for one that has lost its place and is still closing
_RETRY_S = 0.05
_ACCEPTS_AT_ONCE = 64  # so that a crowd at the door does not stop the service of those inside
_CATCH_UP_S = 5.0  # the longest that a publisher waits for one that may only be flooding
_EDGES = select.EPOLLIN | select.EPOLLOUT | select.EPOLLET


class _Flow:
    """One direction of a link."""

    def __init__(self, source: socket.socket, sink: socket.socket) -> None:
        self._source = source  # is read from
        self._sink = sink  # is written to
        self._unsent = memoryview(b"")  # what has been read, and the sink has had no room for
        self.has_ended = False  # nothing more is read, and the sink has been told so
        self.is_broken = False  # the sink is gone, so what is read is dropped
        self.is_dry = True  # the source had nothing at the last try
        self.moved_bytes = 0  # passed on or dropped, in all

    def move(self) -> int:
        """Pass on up to a chunk, or drop it if the sink is gone. Returns its bytes."""
        if not self._unsent and not self.has_ended:
            self._fetch()
        if not self._unsent:
            return 0
        try:
            count = self._sink.send(self._unsent, socket.MSG_NOSIGNAL)
        except BlockingIOError:
            return 0
        except OSError:
            self.is_broken = True
            count = len(self._unsent)
        self._unsent = self._unsent[count:]
        self.moved_bytes += count
        return count

    def _fetch(self) -> None:
        """Read a chunk. The source's end, or an error, ends the flow."""
        try:
            self._unsent = memoryview(self._source.recv(_CHUNK_BYTES))
        except BlockingIOError:
            self.is_dry = True
            return
        except OSError, MemoryError:
            pass
        self.is_dry = not self._unsent
        if self.is_dry:
            self.end()

    def end(self) -> None:
        """Stop reading, and show the sink the end of the stream."""
        self.has_ended = True
        self._unsent = memoryview(b"")
        with suppress(OSError):
            self._sink.shutdown(socket.SHUT_WR)


class _Link:
    """A client's connection, and the one to libzmq that stands in for it."""

    def __init__(self, client: socket.socket, inner: socket.socket, is_publisher: bool) -> None:
        self.client = client  # the connection that was accepted
        self.inner = inner  # the connection to libzmq
        self._is_publisher = is_publisher  # it sends updates; otherwise requests
        self._inward = _Flow(client, inner)  # what the client sends
        self._outward = _Flow(inner, client)  # what libzmq answers
        self._allowance_bytes = math.inf if is_publisher else _UNANSWERED_BYTES  # between two replies
        self._left_bytes = self._allowance_bytes  # what it may still send before it takes a reply

    @property
    def is_over(self) -> bool:
        """Whether libzmq has closed its end. Closing ours any earlier could abort the process."""
        return self._outward.has_ended

    @property
    def is_behind(self) -> bool:
        """Whether the client may have sent more than has been read."""
        return not self._inward.is_dry

    @property
    def has_spoken(self) -> bool:
        return self._inward.moved_bytes > 0

    @property
    def standing(self) -> Standing:
        """A client of `control` is always idle: it loses nothing if it must connect again."""
        if self._is_publisher and self._inward.moved_bytes > _HANDSHAKE_BYTES:
            return Standing.WORKING
        return Standing.IDLE if self.has_spoken else Standing.GREETING

    def cut(self) -> None:
        """Hang up on the client. The link is over once libzmq has followed."""
        self._inward.end()
        with suppress(OSError):
            self.client.shutdown(socket.SHUT_RDWR)

    def move(self) -> bool:
        """Pass on a chunk each way, and cut off a client past its allowance. Says whether anything moved."""
        inward_bytes = self._inward.move()
        # A PONG to a publisher that has closed draws a reset, which discards what it has yet to deliver.
        may_answer = not self._is_publisher or self._inward.is_dry or self._inward.is_broken
        outward_bytes = self._outward.move() if may_answer else 0
        if outward_bytes:
            self._left_bytes = self._allowance_bytes
        else:
            self._left_bytes -= inward_bytes
        if self._left_bytes < 0 and not self._inward.has_ended:
            log.warning("client disconnected", error=f"it sent {_UNANSWERED_BYTES} bytes and took no reply")
            self.cut()
            return True
        return bool(inward_bytes or outward_bytes)


class Relay:
    """Listens at `endpoint` for a ROUTER or a SUB, in a thread. Close it after that socket's context."""

    def __init__(self, endpoint: str, served: zmq.Socket[bytes]) -> None:
        self._endpoint = endpoint  # where clients connect
        self._served = served  # libzmq's socket
        self._has_publishers = served.type == zmq.SUB  # its clients send updates; otherwise requests
        self._name = f"fdxd-{secrets.token_hex(16)}"  # the abstract ipc address that libzmq listens at
        self._links: dict[int, _Link] = {}  # by both descriptors
        name = "updates" if self._has_publishers else "control"
        self._admission = Admission[_Link](name, most_connections(_DESCRIPTORS_EACH))  # bounds them
        self._ended_s = 0.0  # when a link that was used last ended, on the monotonic clock
        # For the thread to listen with from now on; None ends it.
        self._listeners: SimpleQueue[socket.socket | None] = SimpleQueue()
        self._wakeup = Wakeup()  # is set after each of those
        self._thread: threading.Thread | None = None  # moves the bytes; None before `bind`

    def bind(self) -> None:
        """Listen at the endpoint, in place of any earlier listener."""
        self._hand_over(listen(self._endpoint))
        if self._thread is None:
            # An abstract name leaves no file behind, but has no permissions either.
            self._served.setsockopt(zmq.IPC_FILTER_PID, os.getpid())
            self._served.bind(f"ipc://@{self._name}")
            self._thread = threading.Thread(target=self._run, name="relay", daemon=True)
            self._thread.start()

    def close(self) -> None:
        self._hand_over(None)
        if self._thread:
            self._thread.join()

    def _hand_over(self, listener: socket.socket | None) -> None:
        self._listeners.put(listener)
        self._wakeup.set()

    def _run(self) -> None:
        with select.epoll() as epoll:
            epoll.register(self._wakeup.fileno(), select.EPOLLIN)
            for listener in iter(self._listeners.get, None):
                with listener:
                    self._relay_until_woken(listener, epoll)
            for link in set(self._links.values()):
                self._drop(link)

    def _relay_until_woken(self, listener: socket.socket, epoll: select.epoll) -> None:
        epoll.register(listener, select.EPOLLIN | select.EPOLLET)
        busy = set(self._links.values())  # those that may have more to move: epoll signals only edges
        called_s: float | None = None  # since when a client may be waiting to be accepted
        while True:
            self._wakeup.clear()
            is_last_round = not self._listeners.empty()
            wait_s: float | None = None
            if busy or is_last_round:
                wait_s = 0
            elif called_s is not None:
                wait_s = _RETRY_S
            ready = dict(epoll.poll(wait_s))
            busy.update(self._links[each] for each in ready if each in self._links)
            busy = {link for link in busy if self._serve(link)}
            if is_last_round:
                return
            if called_s is None and listener.fileno() in ready:
                called_s = time.monotonic()
            if called_s is None or self._must_wait(called_s):
                continue
            has_accepted_all = self._accept_all(listener, epoll)
            if has_accepted_all:
                called_s = None

    def _serve(self, link: _Link) -> bool:
        """Move a link's bytes, and drop it if it is over. Says whether it may have more to move."""
        has_moved = link.move()
        if link.is_over:
            self._drop(link)
        elif has_moved:
            self._admission.note(link, link.standing)
        return has_moved and not link.is_over

    def _drop(self, link: _Link) -> None:
        self._admission.remove(link)
        if link.has_spoken:
            self._ended_s = time.monotonic()
        for end in (link.client, link.inner):
            self._links.pop(end.fileno(), None)
            end.close()

    def _must_wait(self, called_s: float) -> bool:
        """Say whether new clients must wait to be accepted.

        A publisher's old connection is read first, or libzmq would take it in turns with the new one.
        """
        if not self._has_publishers:
            return False
        links = self._links.values()
        now_s = time.monotonic()
        if any(has_hung_up(link.client) for link in links):
            return True
        # A hang-up shows only after the data before it, and libzmq's queue outlasts the connection.
        is_unsure = now_s < self._ended_s + _RETRY_S or any(link.is_behind for link in links)
        return is_unsure and now_s < called_s + _CATCH_UP_S

    def _accept_all(self, listener: socket.socket, epoll: select.epoll) -> bool:
        """Accept the clients that are waiting. Returns False if some must wait a little longer."""
        for _ in range(_ACCEPTS_AT_ONCE):
            try:
                self._accept(listener, epoll)
            except BlockingIOError:
                return True
            except OSError, MemoryError:
                return False
        return False

    def _accept(self, listener: socket.socket, epoll: select.epoll) -> None:
        with ExitStack() as undo:
            inner = undo.enter_context(socket.socket(socket.AF_UNIX))
            client = undo.enter_context(listener.accept()[0])
            link = _Link(client, inner, self._has_publishers)
            leaver = self._admission.admit(link)
            if leaver is link:
                return
            if leaver is not None:
                leaver.cut()
            undo.callback(self._admission.remove, link)
            inner.connect(f"\0{self._name}")
            for end in (client, inner):
                end.setblocking(False)
                epoll.register(end, _EDGES)
            self._links |= {client.fileno(): link, inner.fileno(): link}
            undo.pop_all()
