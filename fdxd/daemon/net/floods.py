"""Bounds the memory that subscribers take by what they send.

libzmq queues all of it, and keeps each subscription in a tree with a node for each byte. So a connection that
sends far more than any subscriber needs to is cut. Its owner reconnects by itself.
"""

import time
from dataclasses import dataclass

import structlog

from fdxd.daemon.net.subscribers import Subscriber

log = structlog.get_logger()

_TOPICS = (b"allocation", b"changes", b"tables", b"summary", b"status", b"event")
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

    def __init__(self) -> None:
        self._accounts: dict[int, _Account] = {}  # by the connection's descriptor

    def note(self, subscriber: Subscriber, message: bytes) -> None:
        """Count a message against the connection that sent it."""
        account = self._accounts.get(subscriber.descriptor)
        if account is None or account.inode != subscriber.inode:
            account = _Account(subscriber.inode)
            self._accounts[subscriber.descriptor] = account
        account.add(message, time.monotonic())
        if account.is_overdrawn:
            del self._accounts[subscriber.descriptor]
            subscriber.cut()
            log.warning("flooding subscriber disconnected")
