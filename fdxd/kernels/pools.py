"""Tests of an innovation's power and correlations, on one tone and on 8, 64 and 512.

A *pool* is eight successive tones of an estimate, and a *block* is several pools. Arrays are
(tones, receiver) or (pools, receiver).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.chance import chance_bound, inlined_chance_bound
from fdxd.kernels.innovation import POOL, Comparison, block_edges
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.rows import ByRow, require_shape

ByPool = NDArray[Any]  # (pools, receiver)

_BLOCK_POOLS = (1, 8, 64)  # at most
_JUMP = 100.0  # a gain that moves by this factor is no scatter, even if such steps are all that is seen
_LEAST_UNCORRELATED = 1e-3  # of the power; a short pool's coefficient may be one by chance


def independent_share(correlation: Any) -> Any:
    """Say what share of some tones count as independent in a sum of products, if neighbours correlate so."""
    power = correlation.real**2 + correlation.imag**2
    return (1 - power) / (1 + power)


inlined_independent_share = inline(independent_share)


def pool_means(by_row: ByRow) -> ByPool:
    """Average over each pool. The last may be short."""
    starts = np.arange(0, len(by_row), POOL)
    return np.add.reduceat(by_row, starts) / np.minimum(len(by_row) - starts, POOL)[:, None]


def on_tones(by_pool: ByPool, tones: int) -> NDArray[Any]:
    return by_pool.repeat(POOL, axis=0)[:tones]


_inlined_block_edges = inline(block_edges, allocates=True)


class Excess(NamedTuple):
    """By how much a power exceeds what was expected, over that. It is zero where that is chance."""

    narrow: ByRow  # on a tone, or on its pool
    wide: ByPool  # on a block, apart from the pools that are loud
    is_loud: ByPool  # as a whole
    counted: ByPool  # the share of what was expected that is no noise


@kernel
def _excess(
    power: Any, noise: Any, counted: Any, correlation: Any, entries: int, pooled: Any, out: Any
) -> None:
    tones, lines = power.shape
    bound = inlined_chance_bound(entries)
    for k in range(tones):
        per_tone = 1 / min(tones - k // POOL * POOL, POOL)
        for n in range(lines):
            per_expected = 1 / (noise[k, n] + counted[k, n])
            level = power[k, n] * per_expected
            out.counted[k // POOL, n] += counted[k, n] * per_expected * per_tone
            out.narrow[k, n] = level - 1 if level > bound else 0.0
            pooled[k // POOL, n] += min(level, bound)  # what stands out on one tone counts for no more
    for most_pools in _BLOCK_POOLS:
        edges = _inlined_block_edges(len(pooled), most_pools)
        for first, end in zip(edges[:-1], edges[1:]):  # noqa: B905, RUF007
            rows = min(end * POOL, tones) - first * POOL
            for n in range(lines):
                summed = share = 0.0
                for pool in range(first, end):
                    summed += pooled[pool, n]
                    share += inlined_independent_share(correlation[pool, n])
                independent = max(rows * share / (end - first), 1.0)
                if summed <= rows or summed <= rows * inlined_chance_bound(entries * independent):
                    continue
                if most_pools > 1:
                    for pool in range(first, end):
                        out.wide[pool, n] = max(out.wide[pool, n], summed / rows - 1)
                    continue
                out.is_loud[first, n] = True
                pooled[first, n] = rows
                for k in range(first * POOL, first * POOL + rows):
                    out.narrow[k, n] = out.narrow[k, n] or summed / rows - 1


def excess(power: ByRow, noise: ByRow, counted: ByRow, correlation: ByPool, entries: int) -> Excess:
    """Test a mean of so many `entries` against the noise, of this `correlation`, plus what is `counted`."""
    pools = -(-len(power) // POOL), power.shape[1]
    require_shape(power.shape, noise, counted)
    require_shape(pools, correlation)
    out = Excess(np.empty(power.shape), np.zeros(pools), np.zeros(pools, bool), np.zeros(pools))
    _excess(power, noise, counted, correlation, entries, np.zeros(pools), out)
    return out


@inline
def _power(value: complex) -> float:
    return value.real**2 + value.imag**2


@inline
def _share_of_block(given: Any, first: int, end: int, n: int) -> float:
    sums, usual_by_pool, allowed_by_pool, entries = given
    count = allowed = freedom = 0.0
    coefficient = usual = 0j
    for pool in range(first, end):
        weight = sums[1, pool, n].real
        count += weight
        coefficient += sums[0, pool, n]
        usual += weight * usual_by_pool[pool, n]
        allowed += weight * allowed_by_pool[pool, n]
        freedom += weight * entries[pool, n]
    bound = inlined_chance_bound(1)
    if freedom * _power(coefficient) <= bound * (count**2 - _power(coefficient)):
        return 0.0  # as it mostly is, even if nothing were allowed for
    coefficient /= count
    usual /= count
    # An impulse may be whiter than the usual noise, so anything between the two is noise.
    usual *= min(max((coefficient * usual.conjugate()).real / (_power(usual) + 1e-30), 0.0), 1.0)
    deviation = abs(coefficient - usual)
    ratio = max(deviation - allowed / count, 0.0) ** 2 / max(1 - _power(coefficient), _LEAST_UNCORRELATED)
    return min(deviation / (1 - abs(usual)), 1.0) if (freedom - 1) * math.log1p(ratio) > bound else 0.0


@kernel
def _correlated_share(given: Any, out: Any) -> None:
    for most_pools in _BLOCK_POOLS:
        edges = _inlined_block_edges(len(out), most_pools)
        for first, end in zip(edges[:-1], edges[1:]):  # noqa: B905, RUF007
            for n in range(out.shape[1]):
                share = _share_of_block(given, first, end, n)
                for pool in range(first, end if share else first):
                    out[pool, n] = max(out[pool, n], share)


def correlated_share(sums: ByPool, usual: ByPool, allowed: ByPool, entries: ByPool) -> ByPool:
    """Find the share of the power that correlates more than noise does; zero if `allowed`, or chance.

    `sums` are as in `Comparison`, and `usual` is the noise's coefficient. Each is worth so many `entries`.
    """
    require_shape(usual.shape, *sums, allowed, entries)
    out = np.zeros(usual.shape)
    _correlated_share((sums, usual, allowed, entries), out)
    return out


@kernel
def _usual_steps(seen: Any, stated: Any, before: Any, bound: float, pooled: Any, out: Any) -> None:
    stated_before, gain_before = before
    ratio_sums, rows = out
    tones, lines = stated.shape
    for k in range(tones):
        for n in range(lines):
            pooled[k // POOL, n] += seen.step[k, n] / (stated[k, n] + stated_before[k, n]) / POOL
    for k in range(tones):
        pool = k // POOL
        for n in range(lines):
            ratio = seen.step[k, n] / (stated[k, n] + stated_before[k, n])
            gain = seen.gain[k, n]
            is_usual = (gain < _JUMP * gain_before[k, n]) & (gain_before[k, n] < _JUMP * gain)
            # If only the estimate before was far off, its own step has told of that.
            is_usual &= seen.step[k, n] <= bound * max(seen.innovation[k, n], stated[k, n])
            if is_usual and ratio > bound:  # a few bad tones say nothing of their band
                around = np.fmin(pooled[pool - 1, n], pooled[(pool + 1) % len(pooled), n])
                is_usual = ratio <= bound * around
            if is_usual:
                ratio_sums[pool, n] += ratio
                rows[pool, n] += 1


def usual_steps(
    seen: Comparison, stated: ByRow, stated_before: ByRow, gain_before: ByRow, entries: int
) -> tuple[ByPool, ByPool]:
    """Sum each pool's steps over what the stated variances explain, and count them.

    Those that are plainly more than scatter are left out.
    """
    require_shape(seen.step.shape, stated, stated_before, gain_before)
    pooled, ratio_sums, rows = np.zeros((3, *seen.across_tones.shape[1:]))
    bound = 2 * chance_bound(entries)
    _usual_steps(seen, stated, (stated_before, gain_before), bound, pooled, (ratio_sums, rows))
    return ratio_sums, rows
