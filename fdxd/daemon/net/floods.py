"""Bounds the memory that subscribers take by what they send.

libzmq queues all of it, and keeps each subscription in a tree with a node for each byte. So a connection that
sends far more than any subscriber needs to is cut. Its owner reconnects by itself.
"""

import os
import socket
import stat
import time
from contextlib import suppress
from dataclasses import dataclass

import structlog
import zmq

log = structlog.get_logger()

_TOPICS = (b"allocation", b"changes", b"summary", b"status", b"event")
_MESSAGES_AT_ONCE, _MESSAGES_PER_S = 5000, 1000
_USELESS_BYTES = 2**16  # over a connection's life, in whatever concerns no topic


@dataclass
class _Account:
    inode: int  # since descriptors are reused
    messages: float = 0.0  # less those that time has made up for
    useless_bytes: int = 0
    heard_s: float = 0.0


class Floods:
    def __init__(self, publisher: "zmq.Socket[bytes]") -> None:
        self._publisher = publisher
        self._accounts: dict[int, _Account] = {}

    def note(self, descriptor: int, message: bytes) -> None:
        with suppress(OSError):
            found, now_s = os.fstat(descriptor), time.monotonic()
            account = self._accounts.get(descriptor)
            if account is None or account.inode != found.st_ino:
                account = self._accounts[descriptor] = _Account(found.st_ino)
            account.messages = max(account.messages - (now_s - account.heard_s) * _MESSAGES_PER_S, 0) + 1
            account.heard_s = now_s
            if not any(topic.startswith(message[1:]) for topic in _TOPICS):
                account.useless_bytes += len(message)
            if account.messages > _MESSAGES_AT_ONCE or account.useless_bytes > _USELESS_BYTES:
                del self._accounts[descriptor]
                if stat.S_ISSOCK(found.st_mode):
                    self._cut(descriptor)

    def _cut(self, descriptor: int) -> None:
        """A flood's last messages may be read after its descriptor has gone to another socket's client."""
        endpoint = self._publisher.getsockopt_string(zmq.LAST_ENDPOINT)
        with socket.socket(fileno=os.dup(descriptor)) as connection:
            name = connection.getsockname()
            if endpoint == f"ipc://{name}" or (isinstance(name, tuple) and endpoint.endswith(f":{name[1]}")):
                connection.shutdown(socket.SHUT_RDWR)
                log.warning("flooding subscriber disconnected")
