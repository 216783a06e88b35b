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

from fdxd.daemon.host.memory import available_bytes
from fdxd.daemon.net.frame_memory import FrameMemory
from fdxd.daemon.net.listener import has_hung_up, is_readable
from fdxd.daemon.net.messages import MAX_FRAMES, TOO_MANY_FRAMES, Message
from fdxd.wire.update import TOPIC

# A frame's flags.
_MORE = 1  # another frame of the message follows
_LONG = 2  # its size takes eight bytes, not one
_COMMAND = 4  # it belongs to the protocol, not to a message

# As plain numbers, since the enums are slow.
_DONTWAIT = int(socket.MSG_DONTWAIT)
_WAITALL = int(socket.MSG_WAITALL)

_SIGNATURE = b"\xff" + bytes(8) + b"\x7f\x03"  # with the version. The rest depends on the peer's.
_GREETING = (_SIGNATURE + b"\0NULL").ljust(64, b"\0")
_READY = b"\x05READY\x0bSocket-Type\0\0\0\x03SUB"
_PUBLISHER_TYPES = (b"socket-type\0\0\0\x03pub", b"socket-type\0\0\0\x04xpub")
_SUB_2 = b"\2"  # as ZMTP 2.0 numbers the socket types
_PUBLISHER_TYPES_2 = (1, 9)  # likewise
_GREETING_2_BYTES = 12  # the signature with the version, and the socket type
_NO_PUBLISHER = "it is neither a PUB nor an XPUB socket"
_MAX_COMMAND_BYTES = 2**16
_LARGEST_FRAMES = 6  # as much as a message may hold: five arrays of matrices, and all the rest
_CHUNK_BYTES = 8192  # few enough updates that other sockets soon get their turn
_LARGE_BYTES = 16 * 2**20  # once in so many, asking how much memory is left takes no time beside the reading
_PATIENCE = struct.pack("ll", 0, 4000)  # a timeval: how long one read waits for the rest of a frame
_STALL_S = 0.05  # a publisher that is silent for so long within a message has nothing more on its way


class Connection:
    """Answers a publisher's greeting, subscribes to updates, and cuts its stream into messages."""

    def __init__(
        self,
        peer: socket.socket,
        max_frame_bytes: int,
        expect: Callable[[int], None] = lambda _: None,
        memory: FrameMemory | None = None,
    ) -> None:
        """`expect` is told the size of each frame that takes more than one read."""
        self._peer = peer  # the connected socket
        self._max_frame_bytes = max_frame_bytes  # a larger frame ends the connection
        self._expect = expect  # is told a large frame's size in bytes, before it has arrived
        self._memory = memory or FrameMemory()  # for the frames that take more than one read
        self._is_tcp = peer.family != socket.AF_UNIX  # otherwise ipc
        self.received_bytes = 0  # since it connected
        self._heard_s = 0.0  # when the last bytes came, on the monotonic clock
        self._version = 0  # as the peer's greeting numbers it: 1 is ZMTP 2.0, and 0 is not yet known
        self._greeted = False  # the peer's whole greeting has been read
        self._ready = False  # so has its first frame, and the subscription has been sent
        self._unparsed = b""  # the start of the greeting or of a frame's head, whose rest has yet to come
        self._frames: list[Any] = []  # the complete frames of the message that is being read
        self._skipping = False  # the remaining frames of this message are dropped
        self._skip_bytes = 0  # of a dropped frame, that have yet to come
        self._body: tuple[int, memoryview] | None = None  # the flags and the memory of a frame being filled
        self._filled_bytes = 0  # of that frame
        self._pong = b""  # the answer to a heartbeat, while it is owed
        peer.setblocking(True)
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _PATIENCE)
        self._send(_SIGNATURE)

    def fileno(self) -> int:
        return self._peer.fileno()

    @property
    def is_ready(self) -> bool:
        """Whether its handshake is over."""
        return self._ready

    def close(self) -> None:
        self._peer.close()
        self._frames = []
        self._body = None

    def has_hung_up(self) -> bool:
        return has_hung_up(self._peer)

    def is_behind(self) -> bool:
        """Say whether there is more to read. Within a message, it waits a moment for the rest."""
        wait_s = self._heard_s + _STALL_S - time.monotonic() if self.is_within_message() else 0
        return is_readable(self._peer, wait_s)

    def is_within_message(self) -> bool:
        return bool(self._frames or self._body or self._unparsed or self._skipping or self._skip_bytes)

    def read(self, messages: list[Message]) -> None:
        """Append what one read completes. Raises `EOFError` at the end, and `OSError` if it is broken."""
        with suppress(BlockingIOError):
            self._read(messages)
        if not self._pong:
            return
        # On tcp, a PONG to a publisher that has closed draws a reset, which discards what it has yet to
        # deliver. Its hang-up waits behind that, so the PONG waits until all has been read.
        if self._is_tcp and (self.is_within_message() or is_readable(self._peer)):
            return
        self._send_frame(_COMMAND, self._pong)
        self._pong = b""

    def _read(self, messages: list[Message]) -> None:
        flags = _DONTWAIT
        while True:
            if self._body is None:
                chunk = self._peer.recv(_CHUNK_BYTES, flags)
                self._count(len(chunk))
                self._parse(self._unparsed + chunk, messages)
            if self._body is None:
                return
            self._fill(*self._body, messages)
            if messages or self._body is not None or not self._frames:
                return
            flags = 0  # the message's next frame is on its way, and waiting is quicker than polling

    def _count(self, size_bytes: int) -> None:
        """Note the bytes that a read gave. None at all is the end of the stream, which raises."""
        if not size_bytes:
            if self._ready and self.is_within_message():
                raise ConnectionError("it hung up in the middle of a message, which is dropped")
            raise EOFError
        self.received_bytes += size_bytes
        self._heard_s = time.monotonic()

    def _fill(self, flags: int, body: memoryview, messages: list[Message]) -> None:
        """Read the rest of a frame straight into its memory."""
        # One call for the whole frame: after each, this thread may have to wait for the solver's GIL.
        count = self._peer.recv_into(body[self._filled_bytes :], 0, _WAITALL)
        self._count(count)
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
            if len(data) < _GREETING_2_BYTES:
                return 0
            if data[11] not in _PUBLISHER_TYPES_2:
                raise ConnectionError(_NO_PUBLISHER)
            return _GREETING_2_BYTES
        if not b"NULL\0".startswith(data[12:17]):
            raise ConnectionError("it asks for encryption or a password, and this socket has neither")
        if len(data) < len(_GREETING):
            return 0
        self._send_frame(_COMMAND, _READY)
        return len(_GREETING)

    def _parse(self, data: bytes, messages: list[Message]) -> None:
        """Take each frame in `data`, and note where the next read goes on."""
        at = self._skip_bytes  # where the next frame's head begins, which may be past the end
        end = len(data)
        if not self._greeted:
            at = self._greet(data)
            if not at:
                self._unparsed = data
                return
            self._greeted = True
        while at + 2 <= end:
            flags = data[at]
            if flags & _LONG:
                start = at + 9
                if start > end:
                    break
                size = int.from_bytes(data[at + 1 : start])
                self._require_size(flags, size)
            else:
                start = at + 2
                size = data[at + 1]
            at = start + size
            if self._ready and not flags & _COMMAND:  # a heartbeat may come between any two frames
                if self._skipping:
                    self._skipping = bool(flags & _MORE)
                    continue
                cause = self._objection(size)
                if cause:
                    self._refuse(flags, cause, messages)
                    continue
            if at <= end:
                self._take(flags, data[start:at], messages)
                continue
            body = self._memory.for_frame(size)
            if body is None:
                self._refuse(flags, _no_room(size), messages)
                continue
            self._expect(size)
            self._filled_bytes = end - start
            body[: self._filled_bytes] = data[start:]
            self._body = flags, body
            at = end
        self._unparsed = data[at:]
        self._skip_bytes = max(at - end, 0)

    def _require_size(self, flags: int, size: int) -> None:
        if size > self._max_frame_bytes:
            raise ConnectionError(f"a frame of {size} bytes is past daemon.max_lines and max_tones")
        if size > _MAX_COMMAND_BYTES and (flags & _COMMAND or not self._ready):
            raise ConnectionError(f"a command of {size} bytes is above the limit of {_MAX_COMMAND_BYTES}")

    def _objection(self, size: int) -> str:
        """Say why the message cannot have one more frame of this size; empty if it can."""
        if len(self._frames) == MAX_FRAMES:
            return TOO_MANY_FRAMES
        if size < 256:
            return ""
        total = size + sum(map(len, self._frames))
        if total > _LARGEST_FRAMES * self._max_frame_bytes:
            return f"a message of {total} bytes or more is past daemon.max_lines and max_tones"
        is_large = total // _LARGE_BYTES > (total - size) // _LARGE_BYTES
        if is_large and size >= available_bytes():
            return _no_room(size)
        return ""

    def _refuse(self, flags: int, cause: str, messages: list[Message]) -> None:
        """Report the message that is being read as refused, and drop the rest of it."""
        messages.append(Message(self._frames, cause))
        self._frames = []
        self._skipping = bool(flags & _MORE)

    def _take(self, flags: int, frame: bytes | memoryview, messages: list[Message]) -> None:
        """Obey a complete frame if it is a command, or else add it to its message."""
        if flags & _COMMAND or not self._ready:
            self._obey(bytes(frame))
            return
        if not self._frames and frame[: len(TOPIC)] != TOPIC:  # not every publisher filters by subscription
            self._skipping = bool(flags & _MORE)
            return
        self._frames.append(frame)
        if not flags & _MORE:
            messages.append(Message(self._frames))
            self._frames = []

    def _obey(self, command: bytes) -> None:
        """End the handshake, or note a heartbeat. Other commands are ignored."""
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
