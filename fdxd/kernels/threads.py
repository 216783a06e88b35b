"""Shares a kernel's blocks of tones between the calling thread and sleeping helpers.

Each thread starts on a region of its own and then steals from the others. So the caller never waits for a
helper that a socket thread has pushed off its core, and no thread spins between kernels.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, impl_ret_borrowed, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model

from fdxd.kernels.helpers import cores, offer

# Every region's (next block, end), and this thread's own region; or no regions, and all the blocks there are.
Work = tuple[Any, int]


_MAX_THREADS = 64
_NO_REGIONS = np.zeros((0, 16), np.int64)
_MIN_COST_PER_THREAD = 40_000  # in complex lane operations, about 0.1 ms: less does not repay a wake-up
_threads: ContextVar[int] = ContextVar("threads", default=0)


class using_threads:
    """Kernels called inside this context use up to `count` threads; 0 is one for each core."""

    def __init__(self, count: int) -> None:
        self._count = count

    def __enter__(self) -> None:
        self._token = _threads.set(self._count)

    def __exit__(self, *_: object) -> None:
        _threads.reset(self._token)


@lru_cache(1024)
def _regions(blocks: int, threads: int) -> Any:
    regions = np.zeros((threads, 16), np.int64)  # two cache lines apart
    edges = np.arange(threads + 1) * blocks // threads
    regions[:, 0], regions[:, 1] = edges[:-1], edges[1:]
    return regions


def most_threads() -> int:
    """Count the threads that `share` may use here, so that each can be given its scratch beforehand."""
    return min(_threads.get() or len(cores()), _MAX_THREADS)


def share(compiled: Any, blocks: int, cost_per_block: int, *arguments: Any, own: Sequence[Any] = ()) -> None:
    """Call `compiled(work, *arguments)` on several threads; it takes its blocks from `claimed(work)`.

    With `own`, there is a thread for each of those at most, and it gets that as its last argument.
    """
    if (worthwhile := blocks * cost_per_block // _MIN_COST_PER_THREAD) < 2:
        return compiled((_NO_REGIONS, blocks), *arguments, *own[:1])
    threads = max(1, min(len(own) or most_threads(), blocks, worthwhile))
    regions = _regions(blocks, threads).copy()
    offers = [
        offer(region, compiled, ((regions, region), *arguments, *own[region : region + 1]))
        for region in range(1, threads)
    ]
    try:
        compiled((regions, 0), *arguments, *own[:1])
    finally:
        for offered in offers:
            offered.finish()


def side_by_side[T](first: Callable[[], T], second: Callable[[], T], cost: int) -> tuple[T, T]:
    """Both results, each from one thread, for work that is only partly in kernels. `cost` is that of each."""
    if cost < _MIN_COST_PER_THREAD or most_threads() != 2:
        return first(), second()
    results: list[T] = []

    def run(function: Callable[[], T]) -> None:
        with using_threads(1):
            results.append(function())

    offered = offer(1, run, (second,))
    try:
        with using_threads(1):
            result = first()
    finally:
        was_taken_up = offered.finish()
    return result, results[0] if was_taken_up else second()


@intrinsic
def _fetch_and_increment(_: Any, counter: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", address, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), lower


def _claim(work: Work, taken: int) -> int:
    """The next block that no thread has taken, or -1. This one has `taken` so many."""
    regions, own = work
    if not len(regions):
        return taken if taken < own else -1
    for offset in range(len(regions)):
        region = regions[(own + offset) % len(regions)]
        if region[0] < region[1]:
            block = _fetch_and_increment(region)
            if block < region[1]:
                return block
    return -1


class _ClaimsType(types.SimpleIteratorType):
    def __init__(self, work: Any) -> None:
        self.work = work
        super().__init__(f"claims({work})", types.int64)


@register_model(_ClaimsType)
class _ClaimsModel(models.StructModel):
    def __init__(self, manager: Any, kind: _ClaimsType) -> None:
        super().__init__(manager, kind, [("work", kind.work), ("taken", types.EphemeralPointer(types.int64))])


@lower_builtin("iternext", _ClaimsType)
@iternext_impl(RefType.UNTRACKED)
def _next_claim(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    claims = context.make_helper(builder, signature.args[0], values[0])
    taken, claim = builder.load(claims.taken), types.int64(signature.args[0].work, types.int64)
    block = context.compile_internal(builder, _claim, claim, [claims.work, taken])
    builder.store(builder.add(taken, taken.type(1)), claims.taken)
    result.set_valid(builder.icmp_signed(">=", block, block.type(0)))
    result.yield_(block)


@intrinsic
def claimed(_: Any, work: Any) -> Any:
    """In a kernel: iterates over the blocks that this thread wins."""
    claims = _ClaimsType(work)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        made = context.make_helper(builder, claims)
        made.work, made.taken = (
            values[0],
            cgutils.alloca_once_value(builder, context.get_constant(types.int64, 0)),
        )
        return impl_ret_borrowed(context, builder, claims, made._getvalue())

    return claims(work), lower
