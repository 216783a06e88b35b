"""The `updates` socket: read directly over ipc (`zmtp` says why), and by libzmq over tcp."""

import select
import socket
from contextlib import ExitStack, suppress
from pathlib import Path

import structlog
import zmq

from fdxd.daemon.messages import Message, receive
from fdxd.daemon.zmtp import Connection

log = structlog.get_logger()


class TcpInlet:
    def __init__(self, subscriber: "zmq.Socket[bytes]") -> None:
        self.pollable = subscriber

    def read(self) -> list[Message] | None:
        """The next messages, or None if nothing is waiting."""
        message = receive(self.pollable)
        return None if message is None else [message]


class IpcInlet:
    def __init__(self, stack: ExitStack, path: Path, max_frame_bytes: int) -> None:
        self._path, self._max_frame_bytes = path, max_frame_bytes
        self._listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        self._epoll = stack.enter_context(select.epoll())
        self._connections: dict[int, Connection] = {}
        self.pollable = self._epoll.fileno()
        stack.callback(self._hang_up)

    def bind(self) -> None:
        self._path.unlink(missing_ok=True)
        self._listener.bind(str(self._path))
        self._listener.listen()
        self._listener.setblocking(False)
        self._epoll.register(self._listener, select.EPOLLIN)

    def read(self) -> list[Message] | None:
        """The messages that one read completes, or None if nothing is waiting. Publishers take turns."""
        if not (ready := self._epoll.poll(0, 1)):
            return None
        descriptor = ready[0][0]
        messages: list[Message] = []
        if descriptor not in self._connections:
            self._accept()
            return messages
        try:
            self._connections[descriptor].read(messages)
        except (EOFError, OSError, MemoryError) as error:
            if not isinstance(error, EOFError | ConnectionResetError):
                log.warning("publisher disconnected", error=str(error) or type(error).__name__)
            self._epoll.unregister(descriptor)
            self._connections.pop(descriptor).close()
        return messages

    def _accept(self) -> None:
        with suppress(OSError):  # it has gone again, or must wait for a descriptor to come free
            peer = self._listener.accept()[0]
            connection = Connection(peer, self._max_frame_bytes)
            self._epoll.register(peer, select.EPOLLIN)
            self._connections[peer.fileno()] = connection

    def _hang_up(self) -> None:
        for connection in self._connections.values():
            connection.close()
