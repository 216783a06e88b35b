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
_MESSAGES_AT_ONCE = 5000  # the most that a connection may send in a burst
_MESSAGES_PER_S = 1000  # and what it may go on sending
_USELESS_BYTES = 2**16  # over a connection's life, in whatever concerns no topic


@dataclass
class _Account:
    """What one connection has sent."""

    inode: int  # tells the connection from an earlier one, since descriptors are reused
    messages: float = 0.0  # how many it has sent, less those that time has made up for
    useless_bytes: int = 0  # in all its messages that concern no topic
    heard_s: float = 0.0  # when it last sent one, on the monotonic clock

    def add(self, message: bytes, now_s: float) -> None:
        made_up_for = (now_s - self.heard_s) * _MESSAGES_PER_S
        self.messages = max(self.messages - made_up_for, 0) + 1
        self.heard_s = now_s
        if not any(topic.startswith(message[1:]) for topic in _TOPICS):
            self.useless_bytes += len(message)

    @property
    def is_overdrawn(self) -> bool:
        return self.messages > _MESSAGES_AT_ONCE or self.useless_bytes > _USELESS_BYTES


class Floods:
    """Counts what each subscriber sends, and cuts off those that send too much."""

    def __init__(self, publisher: "zmq.Socket[bytes]") -> None:
        self._publisher = publisher  # the `allocations` socket
        self._accounts: dict[int, _Account] = {}  # by the connection's descriptor

    def note(self, descriptor: int, message: bytes) -> None:
        """Count a message against the connection that sent it."""
        with suppress(OSError):
            found = os.fstat(descriptor)
            account = self._accounts.get(descriptor)
            if account is None or account.inode != found.st_ino:
                account = _Account(found.st_ino)
                self._accounts[descriptor] = account
            account.add(message, time.monotonic())
            if account.is_overdrawn:
                del self._accounts[descriptor]
                if stat.S_ISSOCK(found.st_mode):
                    self._cut(descriptor)

    def _cut(self, descriptor: int) -> None:
        """Shut the connection down, if it is one of the publisher's.

        A flood's last messages may be read after its descriptor has gone to another socket's client.
        """
        endpoint = self._publisher.getsockopt_string(zmq.LAST_ENDPOINT)
        with socket.socket(fileno=os.dup(descriptor)) as connection:
            name = connection.getsockname()
            if endpoint == f"ipc://{name}" or (isinstance(name, tuple) and endpoint.endswith(f":{name[1]}")):
                connection.shutdown(socket.SHUT_RDWR)
                log.warning("flooding subscriber disconnected")
