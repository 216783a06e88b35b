"""Bounds the memory that stuck subscribers hold.

ZeroMQ counts messages for each subscriber, not bytes in all. Subscribers that got stuck at different times
each hold different allocations, so past a budget the connections that are not draining are cut. Their
owners reconnect by themselves, and get the latest allocation when they next read.
"""

import select
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import structlog
from numpy.typing import NDArray

from fdxd.daemon.net.subscribers import Subscriber

log = structlog.get_logger()

_BUDGET_BYTES = 96 * 2**20  # that subscribers may hold between them
_BUDGET_ALLOCATIONS = 6  # where that is more
_STRIKES = 4  # a healthy subscriber's buffer is full now and then too


class Laggards:
    """Counts the bytes that ZeroMQ has yet to send, and cuts off the subscribers that do not take them."""

    def __init__(self) -> None:
        self._held: WeakValueDictionary[int, Any] = WeakValueDictionary()  # sent arrays still alive, by id
        self._connections: dict[int, Subscriber] = {}  # by descriptor
        self._strikes: dict[int, int] = {}  # by descriptor, the looks in a row that found its buffer full

    def watch(self, subscriber: Subscriber) -> None:
        self._connections[subscriber.descriptor] = subscriber

    def before_sending(self, arrays: Sequence[NDArray[Any]], whole_bytes: int) -> None:
        """Count arrays that ZeroMQ will keep until all have been sent them, and enforce the budget.

        `whole_bytes` is the size of a whole allocation.
        """
        self._held.update({id(array): array for array in arrays})
        held_bytes = sum(array.nbytes for array in self._held.values())
        if held_bytes <= max(_BUDGET_BYTES, _BUDGET_ALLOCATIONS * whole_bytes):
            self._strikes.clear()
            return
        for subscriber in list(self._connections.values()):
            if not subscriber.is_connected:
                del self._connections[subscriber.descriptor]
            elif self._is_stuck(subscriber.descriptor):
                del self._connections[subscriber.descriptor]
                subscriber.cut()
                log.warning("stuck subscriber disconnected")

    def _is_stuck(self, descriptor: int) -> bool:
        poller = select.poll()
        poller.register(descriptor, select.POLLOUT)
        has_room = poller.poll(0)
        self._strikes[descriptor] = 0 if has_room else self._strikes.get(descriptor, 0) + 1
        return self._strikes[descriptor] >= _STRIKES
