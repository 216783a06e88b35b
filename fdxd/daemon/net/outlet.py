"""The `allocations` socket: its topics, and the latest allocation for each newcomer."""

import socket
from collections.abc import Collection
from contextlib import suppress

import zmq

from fdxd.daemon.net.floods import Floods
from fdxd.daemon.net.laggards import Laggards
from fdxd.daemon.net.rewrites import Rewrites
from fdxd.daemon.net.subscribers import Subscriber, Subscribers, borrowed, subscriber_at
from fdxd.daemon.net.wakeup import Wakeup
from fdxd.model.tables import Tables
from fdxd.problem.frozen_tables import FrozenTables
from fdxd.wire.codec import Arrays, Header, encode, encode_own

_ALLOCATION_TOPICS = (b"allocation", b"changes", b"summary", b"tables")
_BY_NAME_ONLY = (b"changes", b"tables")  # a program that subscribes to everything may be older than these
# As plain numbers, since the enums are slow.
_EVENTS = int(zmq.EVENTS)
_POLLIN = int(zmq.POLLIN)
_MORE = int(zmq.SNDMORE)
# The first byte of what a subscriber sends. The rest is a prefix of topics.
_SUBSCRIBE = b"\1"
_UNSUBSCRIBE = b"\0"  # is passed on only when the last subscriber to the prefix leaves
_COPIED_BYTES = 400_000  # copying less is quicker than having ZeroMQ report when it has sent it
_GREETINGS_AT_ONCE = 256
_SEND_BUFFER_BYTES = 2**21


def _widen(descriptor: int) -> None:
    """Enlarge an ipc connection's send buffer from 200 kB, as an allocation is megabytes. Tcp's grows."""
    with suppress(OSError), borrowed(descriptor) as connection:
        if connection.family == socket.AF_UNIX:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)


def _sender(frame: zmq.Frame, publisher: zmq.Socket[bytes]) -> Subscriber | None:
    """Find the frame's connection, if it is still there. A notice that ZeroMQ itself makes has none."""
    with suppress(zmq.ZMQError):
        return subscriber_at(int(frame.get(zmq.SRCFD)), publisher)
    return None


class Outlet:
    """Sends each allocation, and gathers it whole only on demand. One thread at a time uses it."""

    def __init__(self, socket: zmq.Socket[bytes], subscribers: Subscribers, wakeup: Wakeup) -> None:
        """Call `greet` when `fileno` is readable, and on a `wakeup`."""
        self._socket = socket  # an XPUB, which shows each subscription
        self._wakeup = wakeup  # is set when subscriptions wait that `fileno` may not signal
        self.header: Header = {}  # of the latest allocation; empty before the first
        self.rewrites = Rewrites()  # has the latest tables, which each newcomer gets
        self.sent_bytes = 0  # of arrays, for the latest allocation
        self._laggards = Laggards()  # cuts off subscribers that do not read
        self._subscribers = subscribers  # bounds their number
        self._floods = Floods()  # cuts off subscribers that send too much
        self._prefixes: set[bytes] = set()  # of the allocation topics, that someone subscribes to

    @property
    def tables(self) -> FrozenTables | None:
        return self.rewrites.tables

    def fileno(self) -> int:
        return int(self._socket.getsockopt(zmq.FD))

    def _is_called(self) -> bool:
        """Say whether a subscription is waiting."""
        return bool(int(self._socket.getsockopt(_EVENTS)) & _POLLIN)

    def _pass_on_calls(self) -> None:
        """Ask for `greet` if need be: any use of the socket may swallow the signal of `fileno`."""
        if self._is_called():
            self._wakeup.set()

    def send(self, topic: bytes, header: Header) -> None:
        """Send a message that has no arrays."""
        self._socket.send_multipart([topic, *encode(header)])
        self._pass_on_calls()

    def _is_wanted(self, topic: bytes, prefixes: Collection[bytes]) -> bool:
        """Say whether any of these subscriptions asks for the topic."""
        if topic in _BY_NAME_ONLY:
            return topic in prefixes
        return topic.startswith(tuple(prefixes))

    def publish(self, header: Header, tables: FrozenTables) -> None:
        """Make these the latest tables, and send them on each topic that has a subscriber."""
        if self._is_called():
            self.greet()  # a newcomer to `changes` or `tables` must have its base first
        base_seq = self.header.get("seq")
        self.rewrites.note(header["seq"], tables)
        self.header = header
        self.sent_bytes = 0
        self._send_latest(self._prefixes, base_seq)
        self._pass_on_calls()

    def tables_since(self, seq: int | None) -> tuple[Header, Arrays]:
        """The latest tables on the tones rewritten after this allocation; on all, if it is no base."""
        header, rows = self._rows_since(seq, self.rewrites.same_arrays_from)
        return header, rows.arrays()

    def _rows_since(self, seq: int | None, first_base: int) -> tuple[Header, Tables]:
        assert self.tables is not None
        if seq is None or seq < first_base:
            return self.header | {"base_seq": None}, self.tables.whole()
        return self.header | {"base_seq": seq}, self.tables.rows(self.rewrites.after(seq))

    def _send_latest(self, prefixes: Collection[bytes], base_seq: int | None) -> None:
        """Send the latest allocation on the topics that these subscriptions ask for."""
        assert self.tables is not None
        if self._is_wanted(b"tables", prefixes):
            self._send_arrays(b"tables", *self.tables_since(base_seq))
        if self._is_wanted(b"changes", prefixes):
            header, rows = self._rows_since(base_seq, self.rewrites.same_tones_from)
            self._send_arrays(b"changes", header, rows.allocation.arrays())
        if self._is_wanted(b"summary", prefixes):
            self.send(b"summary", self.header)
        if self._is_wanted(b"allocation", prefixes):
            self._send_arrays(b"allocation", self.header, self.tables.whole().allocation.arrays())

    def _send_arrays(self, topic: bytes, header: Header, arrays: Arrays) -> None:
        """Send some or all tones of the latest tables. Nothing writes to them, so none need be copied."""
        assert self.tables is not None
        frames = encode_own(header, arrays)
        size_bytes = sum([array.nbytes for array in arrays.values()])
        self.sent_bytes += size_bytes
        copy = size_bytes <= _COPIED_BYTES
        if not copy:
            whole_bytes = size_bytes * self.tables.shape[0] // len(arrays["tone"])
            self._laggards.before_sending(frames[1:], whole_bytes)
        self._socket.send(topic, _MORE)
        try:
            for frame in frames[:-1]:
                self._socket.send(frame, _MORE, copy)
            self._socket.send(frames[-1], 0, copy)
        except BaseException:
            self._socket.send(b"")  # or the next message would be taken for the rest of this one
            raise

    def greet(self) -> None:
        """Serve the subscriptions that are waiting, a crowd of them with one message."""
        prefixes = []
        with suppress(zmq.Again):
            for _ in range(_GREETINGS_AT_ONCE):
                frame = self._socket.recv(zmq.NOBLOCK, copy=False)
                message = frame.bytes
                sender = _sender(frame, self._socket)
                if sender:
                    self._floods.note(sender, message)
                kind, prefix = message[:1], message[1:]
                if kind == _UNSUBSCRIBE:
                    self._prefixes.discard(prefix)
                elif kind == _SUBSCRIBE:
                    prefixes.append(prefix)
                    if any(topic.startswith(prefix) for topic in _ALLOCATION_TOPICS):
                        self._prefixes.add(prefix)
                    if sender:
                        self._subscribers.note_subscription(sender)
                        self._laggards.watch(sender)
                        _widen(sender.descriptor)
        if self.tables is not None:
            self._send_latest(prefixes, None)
        self._pass_on_calls()
