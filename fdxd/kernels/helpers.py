"""Sleeping threads that take up a call if they wake in time."""

import ctypes
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from queue import SimpleQueue
from typing import Any

_current_core = getattr(ctypes.PyDLL(None), "sched_getcpu", lambda: -1)


@cache
def cores() -> frozenset[int]:
    """Those that this process may use."""
    return frozenset(
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )


class Offer:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._function, self._arguments = function, arguments
        self._taken = threading.Lock()
        self._done = False
        self._error: Exception | None = None

    def take_up(self) -> None:
        if self._taken.acquire(blocking=False):
            try:
                self._function(*self._arguments)
                self._done = True
            except Exception as error:
                self._error = error
            finally:
                self._taken.release()

    def finish(self) -> bool:
        """Wait for the call if it has begun, and withdraw it otherwise. Returns whether it was made."""
        self._taken.acquire()
        self._arguments = ()
        if self._error is not None:
            raise self._error
        return self._done


class _Helper(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="fdxd-kernel", daemon=True)
        self.offers: SimpleQueue[Offer] = SimpleQueue()
        self._avoided = -1
        self.start()

    def run(self) -> None:
        while True:
            self.offers.get().take_up()

    def avoid(self, core: int) -> None:
        """Linux often wakes a thread on its waker's core, where a helper would only take turns with it."""
        if core != self._avoided and (others := cores() - {core}):
            self._avoided = core
            with suppress(OSError):
                os.sched_setaffinity(self.native_id or 0, others)


@cache
def _helper(_number: int) -> _Helper:
    return _Helper()


os.register_at_fork(after_in_child=_helper.cache_clear)


def offer(number: int, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Offer:
    """Ask the helper with this number to make the call. The caller must `finish` the offer."""
    helper, offered = _helper(number), Offer(function, arguments)
    helper.avoid(_current_core())
    helper.offers.put(offered)
    return offered
