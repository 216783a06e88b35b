"""One publisher's connection to the ipc `updates` socket, in ZeroMQ's wire protocol, ZMTP 3.0.

libzmq will not do here. It discards unread messages if a publisher hangs up while its queue is full, and
that queue counts messages, so no length of it suits both small updates and large ones. It also gathers any
number of frames before it shows the first. Read directly, what the daemon has not reached yet stays with the
kernel and the publisher, and outlasts the hang-up.
"""

import socket
import struct
from contextlib import suppress
from typing import Any

import numpy as np

from fdxd.daemon.memory import available_bytes
from fdxd.daemon.messages import MAX_FRAMES, TOO_MANY_FRAMES, Message
from fdxd.wire.update import TOPIC

_MORE, _LONG, _COMMAND = 1, 2, 4
_DONTWAIT, _WAITALL = int(socket.MSG_DONTWAIT), int(socket.MSG_WAITALL)
_GREETING = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0")
_READY = b"\x05READY\x0bSocket-Type\0\0\0\x03SUB"
_PUBLISHER_TYPES = (b"socket-type\0\0\0\x03pub", b"socket-type\0\0\0\x04xpub")
_CHUNK_BYTES = 8192  # few enough updates that other sockets soon get their turn
_LARGE_BYTES = 16 * 2**20  # from here on, asking how much memory is left takes no time beside the reading
_PATIENCE = struct.pack("ll", 0, 4000)  # a timeval: how long one read waits for the rest of a frame


class Connection:
    def __init__(self, peer: socket.socket, max_frame_bytes: int) -> None:
        self._peer, self._max_frame_bytes = peer, max_frame_bytes
        self._greeted = self._ready = False
        self._unparsed = b""
        self._frames: list[Any] = []
        self._refused = False  # the rest of this message is skipped
        self._skip_bytes = 0
        self._body: tuple[int, memoryview] | None = None  # a frame that is being filled, after its flags
        self._filled_bytes = 0
        peer.setblocking(True)
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _PATIENCE)
        self._send(_GREETING)

    def close(self) -> None:
        self._peer.close()

    def read(self, messages: list[Message]) -> None:
        """Append what one read completes. Raises `EOFError` at the end, and `OSError` if it is broken."""
        with suppress(BlockingIOError):
            flags = _DONTWAIT
            while True:
                if self._body is None:
                    if not (chunk := self._peer.recv(_CHUNK_BYTES, flags)):
                        raise EOFError
                    self._parse(self._unparsed + chunk, messages)
                if self._body is None:
                    return
                self._fill(*self._body, messages)
                if messages or self._body is not None:
                    return
                flags = 0  # the message's next frame is on its way, and waiting is quicker than polling

    def _fill(self, flags: int, body: memoryview, messages: list[Message]) -> None:
        # One call for the whole frame: after each, this thread may have to wait for the solver's GIL.
        if not (count := self._peer.recv_into(body[self._filled_bytes :], 0, _WAITALL)):
            raise EOFError
        self._filled_bytes += count
        if self._filled_bytes == len(body):
            self._body = None
            self._take(flags, body, messages)

    def _parse(self, data: bytes, messages: list[Message]) -> None:
        at, end = self._skip_bytes, len(data)
        if not self._greeted:
            if (
                data[0] != 0xFF
                or data[10:11] in (b"\0", b"\1", b"\2")
                or not b"NULL\0".startswith(data[12:17])
            ):
                raise ConnectionError("it does not speak ZMTP 3 without encryption")
            if end < len(_GREETING):
                self._unparsed = data
                return
            self._greeted, at = True, len(_GREETING)
            self._send_frame(_COMMAND, _READY)
        while at + 2 <= end:
            flags, size, start = data[at], data[at + 1], at + 2
            if flags & _LONG:
                if (start := at + 9) > end:
                    break
                size = int.from_bytes(data[at + 1 : start])
                if size > self._max_frame_bytes:
                    raise ConnectionError(f"a frame of {size} bytes is past daemon.max_lines and max_tones")
            at = start + size
            if self._refused:
                self._refused = bool(flags & (_MORE | _COMMAND))
            elif len(self._frames) == MAX_FRAMES:
                self._refuse(flags, TOO_MANY_FRAMES, messages)
            elif at <= end:
                self._take(flags, data[start:at], messages)
            elif (body := _room_for(size)) is None:
                self._refuse(flags, f"a frame of {size / 1e6:.0f} MB does not fit in memory", messages)
            else:
                body[: end - start] = data[start:]
                self._body, self._filled_bytes, at = (flags, body), end - start, end
        self._unparsed, self._skip_bytes = data[at:], max(at - end, 0)

    def _refuse(self, flags: int, cause: str, messages: list[Message]) -> None:
        messages.append(Message(self._frames, cause))
        self._frames, self._refused = [], bool(flags & _MORE)

    def _take(self, flags: int, frame: bytes | memoryview, messages: list[Message]) -> None:
        if flags & _COMMAND or not self._ready:
            return self._obey(bytes(frame))
        self._frames.append(frame)
        if not flags & _MORE:
            messages.append(Message(self._frames))
            self._frames = []

    def _obey(self, command: bytes) -> None:
        if not self._ready:
            if not command.startswith(b"\x05READY") or not any(
                t in command.lower() for t in _PUBLISHER_TYPES
            ):
                raise ConnectionError("it is neither a PUB nor an XPUB socket")
            self._ready = True
            self._send_frame(0, b"\1" + TOPIC)
        elif command.startswith(b"\x04PING"):
            self._send_frame(_COMMAND, b"\x04PONG" + command[7:23])

    def _send_frame(self, flags: int, body: bytes) -> None:
        self._send(bytes([flags, len(body)]) + body)

    def _send(self, data: bytes) -> None:
        with suppress(OSError):  # a publisher that has hung up may still have updates to be read
            self._peer.send(data, socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)


def _room_for(size_bytes: int) -> memoryview | None:
    with suppress(MemoryError):
        if size_bytes < _LARGE_BYTES or size_bytes < available_bytes():
            return np.empty(size_bytes, np.uint8).data
    return None
