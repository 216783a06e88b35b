"""Bounds the memory that stuck subscribers hold.

ZeroMQ counts messages for each subscriber, not bytes in all. Subscribers that got stuck at different times
each hold different allocations, so past a budget the connections that are not draining are cut. Their
owners reconnect by themselves, and get the latest allocation when they next read.
"""

import os
import select
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from weakref import WeakValueDictionary

import structlog
from numpy.typing import NDArray

log = structlog.get_logger()

_BUDGET_BYTES = 96 * 2**20
_BUDGET_ALLOCATIONS = 6  # where that is more
_STRIKES = 4  # a healthy subscriber's buffer is full now and then too


class Laggards:
    def __init__(self) -> None:
        self._held: WeakValueDictionary[int, Any] = WeakValueDictionary()
        self._connections: dict[int, int] = {}  # inodes by descriptor, since descriptors are reused
        self._strikes: dict[int, int] = {}

    def watch(self, descriptor: int) -> None:
        with suppress(OSError):
            self._connections[descriptor] = os.fstat(descriptor).st_ino

    def before_sending(self, arrays: Sequence[NDArray[Any]], whole_bytes: int) -> None:
        """ZeroMQ keeps these arrays alive until every subscriber has been sent it."""
        self._held.update({id(array): array for array in arrays})
        held_bytes = sum(array.nbytes for array in self._held.values())
        if held_bytes <= max(_BUDGET_BYTES, _BUDGET_ALLOCATIONS * whole_bytes):
            self._strikes.clear()
            return
        for descriptor in list(self._connections):
            try:
                self._cut_if_stuck(descriptor)
            except OSError:
                self._connections.pop(descriptor, None)

    def _cut_if_stuck(self, descriptor: int) -> None:
        if os.fstat(descriptor).st_ino != self._connections[descriptor]:
            raise ConnectionAbortedError
        poller = select.poll()
        poller.register(descriptor, select.POLLOUT)
        self._strikes[descriptor] = 0 if poller.poll(0) else self._strikes.get(descriptor, 0) + 1
        if self._strikes[descriptor] >= _STRIKES:
            with socket.socket(fileno=os.dup(descriptor)) as connection:
                if os.fstat(connection.fileno()).st_ino == self._connections.pop(descriptor):
                    connection.shutdown(socket.SHUT_RDWR)
                    log.warning("stuck subscriber disconnected")
