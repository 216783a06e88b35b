"""The `allocations` socket: its topics, and the latest allocation for each newcomer."""

import os
import socket
from collections.abc import Collection
from contextlib import suppress

import zmq

from fdxd.daemon.net.floods import Floods
from fdxd.daemon.net.laggards import Laggards
from fdxd.daemon.net.wakeup import Wakeup
from fdxd.model.allocation import Allocation
from fdxd.problem.frozen_allocation import FrozenAllocation
from fdxd.wire.codec import Header, encode, encode_own

_ALLOCATION_TOPICS = (b"allocation", b"changes", b"summary")
_EVENTS, _POLLIN, _MORE = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.SNDMORE)  # the enums are slow
_COPIED_BYTES = 400_000  # copying less is quicker than having ZeroMQ report when it has sent it
_GREETINGS_AT_ONCE = 256
_SEND_BUFFER_BYTES = 2**21


def _widen(descriptor: int) -> None:
    """An allocation is megabytes, and an ipc socket starts with a buffer of 200 kB. With tcp it grows."""
    with suppress(OSError), socket.socket(fileno=os.dup(descriptor)) as connection:
        if connection.family == socket.AF_UNIX:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)


def _sender(frame: zmq.Frame) -> int | None:
    """The descriptor of its connection. A notice that ZeroMQ itself makes has none."""
    with suppress(zmq.ZMQError):
        return int(frame.get(zmq.SRCFD))
    return None


class Outlet:
    """Sends each edition, and builds a whole allocation only on demand. One thread at a time uses it."""

    def __init__(self, socket: "zmq.Socket[bytes]", wakeup: Wakeup) -> None:
        """Call `greet` when `fileno` is readable, and on a `wakeup`."""
        self._socket, self._wakeup = socket, wakeup
        self.header: Header = {}
        self.allocation: FrozenAllocation | None = None
        self.tones_rewritten = 0
        self._laggards, self._floods = Laggards(), Floods(self._socket)
        self._prefixes: set[bytes] = set()  # of our topics, that someone subscribes to

    def fileno(self) -> int:
        return int(self._socket.getsockopt(zmq.FD))

    def _is_called(self) -> bool:
        return bool(int(self._socket.getsockopt(_EVENTS)) & _POLLIN)

    def _pass_on_calls(self) -> None:
        """Any use of the socket may swallow the signal that `fileno` was to give."""
        if self._is_called():
            self._wakeup.set()

    def send(self, topic: bytes, header: Header) -> None:
        self._socket.send_multipart([topic, *encode(header)])
        self._pass_on_calls()

    def _is_wanted(self, topic: bytes, prefixes: Collection[bytes]) -> bool:
        """A program that subscribes to everything may be older than `changes`, so that needs its name."""
        return topic in prefixes if topic == b"changes" else topic.startswith(tuple(prefixes))

    def publish(self, header: Header, edition: FrozenAllocation) -> None:
        if self._is_called():
            self.greet()  # a newcomer to `changes` must have its base first
        base_seq, changed = (
            self.header.get("seq"),
            edition.differences_from(self.allocation) if self.allocation else None,
        )
        self.header, self.allocation = header, edition
        self.tones_rewritten += edition.shape[0] if changed is None else len(changed)
        if self._is_wanted(b"changes", self._prefixes):
            based = header | {"base_seq": None if changed is None else base_seq}
            self._send_arrays(
                b"changes", based, edition.whole() if changed is None else edition.rows(changed)
            )
        if self._is_wanted(b"summary", self._prefixes):
            self.send(b"summary", header)
        if self._is_wanted(b"allocation", self._prefixes):
            self._send_arrays(b"allocation", header, edition.whole())
        self._pass_on_calls()

    def _send_arrays(self, topic: bytes, header: Header, allocation: Allocation) -> None:
        assert self.allocation is not None
        frames, (tones, lines) = encode_own(header, vars(allocation)), self.allocation.shape
        tone_bytes = 16 * lines * (lines + 1)
        if not (copy := len(allocation.tone) * tone_bytes <= _COPIED_BYTES):  # nothing writes to the arrays
            self._laggards.before_sending(frames[1:], whole_bytes=tones * tone_bytes)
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
                if (descriptor := _sender(frame)) is not None:
                    self._floods.note(descriptor, frame.bytes)
                if frame.bytes[:1] == b"\0":  # sent when the last subscriber to a prefix leaves
                    self._prefixes.discard(frame.bytes[1:])
                elif frame.bytes[:1] == b"\1":
                    prefixes.append(prefix := frame.bytes[1:])
                    if any(topic.startswith(prefix) for topic in _ALLOCATION_TOPICS):
                        self._prefixes.add(prefix)
                    if descriptor is not None:
                        self._laggards.watch(descriptor)
                        _widen(descriptor)
        if self.allocation is not None:
            self._send_latest(self.allocation, prefixes)
        self._pass_on_calls()

    def _send_latest(self, edition: FrozenAllocation, prefixes: Collection[bytes]) -> None:
        if self._is_wanted(b"summary", prefixes):
            self.send(b"summary", self.header)
        if self._is_wanted(b"allocation", prefixes):
            self._send_arrays(b"allocation", self.header, edition.whole())
        if self._is_wanted(b"changes", prefixes):
            self._send_arrays(b"changes", self.header | {"base_seq": None}, edition.whole())
