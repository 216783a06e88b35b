"""One publisher's connection to the `updates` socket, in ZeroMQ's wire protocol, ZMTP 3.0 or 2.0.

libzmq will not do here. It discards unread messages if a publisher hangs up while its queue is full, and
that queue counts messages, so no length of it suits both small updates and large ones. It also gathers any
number of frames before it shows the first. Read directly, what the daemon has not reached yet stays with the
kernel and the publisher, and outlasts the hang-up.
"""

import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from fdxd.daemon.host.memory import available_bytes
from fdxd.daemon.net.listener import has_hung_up, is_readable
from fdxd.daemon.net.messages import MAX_FRAMES, TOO_MANY_FRAMES, Message
from fdxd.wire.update import TOPIC

_MORE, _LONG, _COMMAND = 1, 2, 4
_DONTWAIT, _WAITALL = int(socket.MSG_DONTWAIT), int(socket.MSG_WAITALL)
_SIGNATURE = b"\xff" + bytes(8) + b"\x7f\x03"  # with the version. The rest depends on the peer's.
_GREETING = (_SIGNATURE + b"\0NULL").ljust(64, b"\0")
_READY = b"\x05READY\x0bSocket-Type\0\0\0\x03SUB"
_PUBLISHER_TYPES = (b"socket-type\0\0\0\x03pub", b"socket-type\0\0\0\x04xpub")
_SUB_2, _PUBLISHER_TYPES_2 = b"\2", (1, 9)  # as ZMTP 2.0 numbers them
_NO_PUBLISHER = "it is neither a PUB nor an XPUB socket"
_MAX_COMMAND_BYTES = 2**16
_LARGEST_FRAMES = 6  # as much as a message may hold: five arrays of matrices, and all the rest
_CHUNK_BYTES = 8192  # few enough updates that other sockets soon get their turn
_LARGE_BYTES = 16 * 2**20  # once in so many, asking how much memory is left takes no time beside the reading
_PATIENCE = struct.pack("ll", 0, 4000)  # a timeval: how long one read waits for the rest of a frame
_STALL_S = 0.05  # a publisher that is silent for so long within a message has nothing more on its way


class Connection:
    def __init__(
        self, peer: socket.socket, max_frame_bytes: int, expect: Callable[[int], None] = lambda _: None
    ) -> None:
        """`expect` is told the size of each frame that takes more than one read."""
        self._peer, self._max_frame_bytes, self._expect = peer, max_frame_bytes, expect
        self._is_tcp = peer.family != socket.AF_UNIX
        self.received_bytes, self._heard_s = 0, 0.0
        self._version = 0  # as the peer's greeting numbers it: 1 is ZMTP 2.0
        self._greeted = self._ready = False
        self._unparsed = b""
        self._frames: list[Any] = []
        self._skipping = False  # the rest of this message
        self._skip_bytes = 0
        self._body: tuple[int, memoryview] | None = None  # a frame that is being filled, after its flags
        self._filled_bytes = 0
        self._pong = b""  # that is owed
        peer.setblocking(True)
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _PATIENCE)
        self._send(_SIGNATURE)

    def fileno(self) -> int:
        return self._peer.fileno()

    def close(self) -> None:
        self._peer.close()
        self._frames, self._body = [], None

    def has_hung_up(self) -> bool:
        return has_hung_up(self._peer)

    def is_behind(self) -> bool:
        """Whether there is more to read. Within a message, it waits a moment for the rest."""
        wait_s = self._heard_s + _STALL_S - time.monotonic() if self._is_within_message() else 0
        return is_readable(self._peer, wait_s)

    def _is_within_message(self) -> bool:
        return bool(self._frames or self._body or self._unparsed or self._skipping or self._skip_bytes)

    def read(self, messages: list[Message]) -> None:
        """Append what one read completes. Raises `EOFError` at the end, and `OSError` if it is broken."""
        with suppress(BlockingIOError):
            self._read(messages)
        # On tcp, a PONG to a publisher that has closed draws a reset, which discards what it has yet to
        # deliver. Its hang-up waits behind that, so the PONG waits until all has been read.
        if self._pong and not (self._is_tcp and (self._is_within_message() or is_readable(self._peer))):
            self._send_frame(_COMMAND, self._pong)
            self._pong = b""

    def _read(self, messages: list[Message]) -> None:
        flags = _DONTWAIT
        while True:
            if self._body is None:
                self._count(len(chunk := self._peer.recv(_CHUNK_BYTES, flags)))
                self._parse(self._unparsed + chunk, messages)
            if self._body is None:
                return
            self._fill(*self._body, messages)
            if messages or self._body is not None or not self._frames:
                return
            flags = 0  # the message's next frame is on its way, and waiting is quicker than polling

    def _count(self, size_bytes: int) -> None:
        if not size_bytes:
            if self._ready and self._is_within_message():
                raise ConnectionError("it hung up in the middle of a message, which is dropped")
            raise EOFError
        self.received_bytes += size_bytes
        self._heard_s = time.monotonic()

    def _fill(self, flags: int, body: memoryview, messages: list[Message]) -> None:
        # One call for the whole frame: after each, this thread may have to wait for the solver's GIL.
        self._count(count := self._peer.recv_into(body[self._filled_bytes :], 0, _WAITALL))
        self._filled_bytes += count
        if self._filled_bytes == len(body):
            self._body = None
            self._take(flags, body, messages)

    def _greet(self, data: bytes) -> int:
        """Answer as much of the greeting as `data` holds. Returns its length if that is all of it, else 0."""
        if data[0] != 0xFF or data[10:11] == b"\0":
            raise ConnectionError("it speaks neither ZMTP 3 nor ZMTP 2")
        if len(data) < len(_SIGNATURE):
            return 0
        if not self._version:
            self._version = data[10]
            self._send(_GREETING[len(_SIGNATURE) :] if self._version >= 3 else _SUB_2 + b"\0\0")
        if self._version < 3:
            if len(data) > 11 and data[11] not in _PUBLISHER_TYPES_2:
                raise ConnectionError(_NO_PUBLISHER)
            return 12 if len(data) > 11 else 0
        if not b"NULL\0".startswith(data[12:17]):
            raise ConnectionError("it asks for encryption or a password, and this socket has neither")
        if len(data) < len(_GREETING):
            return 0
        self._send_frame(_COMMAND, _READY)
        return len(_GREETING)

    def _parse(self, data: bytes, messages: list[Message]) -> None:
        at, end = self._skip_bytes, len(data)
        if not self._greeted:
            if not (at := self._greet(data)):
                self._unparsed = data
                return
            self._greeted = True
        while at + 2 <= end:
            flags, size, start = data[at], data[at + 1], at + 2
            if flags & _LONG:
                if (start := at + 9) > end:
                    break
                self._require_size(flags, size := int.from_bytes(data[at + 1 : start]))
            at = start + size
            is_data = self._ready and not flags & _COMMAND  # a heartbeat may come between any two frames
            if is_data and self._skipping:
                self._skipping = bool(flags & _MORE)
            elif is_data and (cause := self._objection(size)):
                self._refuse(flags, cause, messages)
            elif at <= end:
                self._take(flags, data[start:at], messages)
            elif (body := _room_for(size)) is None:
                self._refuse(flags, _no_room(size), messages)
            else:
                self._expect(size)
                body[: end - start] = data[start:]
                self._body, self._filled_bytes, at = (flags, body), end - start, end
        self._unparsed, self._skip_bytes = data[at:], max(at - end, 0)

    def _require_size(self, flags: int, size: int) -> None:
        if size > self._max_frame_bytes:
            raise ConnectionError(f"a frame of {size} bytes is past daemon.max_lines and max_tones")
        if size > _MAX_COMMAND_BYTES and (flags & _COMMAND or not self._ready):
            raise ConnectionError(f"a command of {size} bytes is above the limit of {_MAX_COMMAND_BYTES}")

    def _objection(self, size: int) -> str:
        """Why the message cannot have one more frame of this size, if it cannot."""
        if len(self._frames) == MAX_FRAMES:
            return TOO_MANY_FRAMES
        if size < 256:
            return ""
        total = size + sum(map(len, self._frames))
        if total > _LARGEST_FRAMES * self._max_frame_bytes:
            return f"a message of {total} bytes or more is past daemon.max_lines and max_tones"
        is_large = total // _LARGE_BYTES > (total - size) // _LARGE_BYTES
        return _no_room(size) if is_large and size >= available_bytes() else ""

    def _refuse(self, flags: int, cause: str, messages: list[Message]) -> None:
        messages.append(Message(self._frames, cause))
        self._frames, self._skipping = [], bool(flags & _MORE)

    def _take(self, flags: int, frame: bytes | memoryview, messages: list[Message]) -> None:
        if flags & _COMMAND or not self._ready:
            return self._obey(bytes(frame))
        if not self._frames and frame[: len(TOPIC)] != TOPIC:  # not every publisher filters by subscription
            self._skipping = bool(flags & _MORE)
            return
        self._frames.append(frame)
        if not flags & _MORE:
            messages.append(Message(self._frames))
            self._frames = []

    def _obey(self, command: bytes) -> None:
        if not self._ready:  # in ZMTP 2.0 this frame is an identity, which is of no use here
            is_publisher = any(kind in command.lower() for kind in _PUBLISHER_TYPES)
            if self._version >= 3 and not (command.startswith(b"\x05READY") and is_publisher):
                raise ConnectionError(_NO_PUBLISHER)
            self._ready = True
            self._send_frame(0, b"\1" + TOPIC)
        elif command.startswith(b"\x04PING"):
            self._pong = b"\x04PONG" + command[7:23]

    def _send_frame(self, flags: int, body: bytes) -> None:
        self._send(bytes([flags, len(body)]) + body)

    def _send(self, data: bytes) -> None:
        with suppress(OSError):  # a publisher that has hung up may still have updates to be read
            self._peer.send(data, socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)


def _no_room(size_bytes: int) -> str:
    return f"a frame of {size_bytes / 1e6:.0f} MB does not fit in memory"


def _room_for(size_bytes: int) -> memoryview | None:
    with suppress(MemoryError):
        return np.empty(size_bytes, np.uint8).data
    return None
