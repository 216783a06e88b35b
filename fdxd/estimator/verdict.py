"""Judges an estimate by its *innovation*: its difference from the channel that is being solved.

That should hold the estimate's noise and the error that is counted, and nothing else. So whatever the
estimator has got wrong shows up here. What is too much is either a change or this estimate's own noise. A
change is alike on neighbouring tones, or was there in the last estimate too. Noise is neither.
"""

from typing import NamedTuple

import numpy as np

from fdxd.estimator.spacing import Spacing
from fdxd.kernels.chance import chance_bound
from fdxd.kernels.innovation import PERIODOGRAM_POOLS, POOL, Comparison, block_edges
from fdxd.kernels.pools import (
    ByPool,
    Correlations,
    correlated_share,
    excess,
    independent_share,
    on_tones,
    pool_sums,
)
from fdxd.kernels.rows import ByRow, Flags

_DELAYS_OF_A_FIT = 16  # in a periodogram: the error that a fit leaves is spread over about so many
_IMPULSE_POOLS = 4  # in a row; noise on fewer may as well be a change of a few tones
_PLAIN_TO_A_FIT = 4.0  # times the least change that a pool shows: so large a step stands out of a residual


class Expectation(NamedTuple):
    """What an estimate should be like. Variances are those of one entry, (tones, receiver)."""

    noise: ByRow  # of its own error
    counted: ByRow  # of the error of the channel that is being solved
    is_smoothed: bool  # that channel
    repeating: ByPool  # the share of `noise` that is the same in each estimate
    correlation: ByPool  # of its error with that of the tone before
    spacing: Spacing  # of its tones
    entries: int  # in a sketch


class Verdict(NamedTuple):
    """What the innovation holds beyond that. Powers are those of one entry, (tones, receiver)."""

    change: ByRow  # by which the cable has moved
    noise: ByRow  # of this estimate, with what was expected
    is_surprising: Flags  # the row, or its pool, has too much power
    may_hide_a_step: Flags  # the row is beside a change of a few tones, and shows little itself
    has_impulse: bool


def _peaked_share(seen: Comparison, expected: Expectation, allowed: ByPool) -> ByPool:
    """Find the share of the innovation's power that lies at one delay, beyond chance.

    It sees a far weaker change than the correlation of neighbours does, if that is alike over many tones.
    """
    edges = block_edges(len(allowed), PERIODOGRAM_POOLS)
    tones = np.maximum(np.add.reduceat(pool_sums(~seen.is_copy), edges[:-1]), 1)
    correlation = abs(expected.correlation[(edges[:-1] + edges[1:]) // 2])
    of_noise = (1 + correlation) / (1 - correlation)  # at the delay where it is densest
    of_counted = POOL * np.add.reduceat(allowed, edges[:-1]) / _DELAYS_OF_A_FIT
    is_beyond_chance = seen.peak > tones * (of_noise + of_counted) * chance_bound(expected.entries)
    return np.where(is_beyond_chance, seen.peak / tones**2, 0).repeat(np.diff(edges), axis=0)


def _share_of_change(seen: Comparison, expected: Expectation, power: ByRow) -> ByPool:
    """Find the share of the innovation's `power` that other tones have too, or the last estimate."""
    rows = np.minimum(len(power) - POOL * np.arange(len(seen.across_tones)), POOL)[:, None]
    counted = pool_sums(expected.counted / power) / rows
    entries = np.full(counted.shape, float(expected.entries))
    across_tones = Correlations(
        sums=seen.across_tones,
        coefficients=expected.spacing.pairs(~seen.is_copy),
        usual=expected.correlation,
        allowed=counted * expected.is_smoothed,  # a fit's error is smooth, and a mean's as rough as noise
        entries=entries,
    )
    across_estimates = Correlations(
        # It may be negative by right, as the solved channel holds some of the last one's noise.
        sums=np.maximum(seen.across_estimates, 0).astype(complex),
        coefficients=pool_sums(seen.step >= 0),
        usual=np.zeros(counted.shape, complex),
        allowed=counted + expected.repeating * expected.noise[::POOL] / power[::POOL],
        entries=entries * independent_share(expected.correlation),
    )
    share = np.maximum(correlated_share(across_tones), correlated_share(across_estimates))
    return np.maximum(share, _peaked_share(seen, expected, across_tones.allowed))


def _in_long_runs(is_set: ByPool) -> ByPool:
    """Keep only the runs of `_IMPULSE_POOLS` or more."""
    starts = max(len(is_set) - _IMPULSE_POOLS + 1, 0)
    begins_one = np.all([is_set[offset : offset + starts] for offset in range(_IMPULSE_POOLS)], axis=0)
    is_kept = np.zeros_like(is_set)
    for offset in range(_IMPULSE_POOLS):
        is_kept[offset : offset + starts] |= begins_one
    return is_kept


def _unseen_beside(is_loud: ByPool, entries: int) -> ByPool:
    """Bound the change that may hide in the noise of any row, on and beside a short run of loud pools.

    A few tones show only a large change, and one that shows in a row has seldom left the others alone.
    """
    is_short = (is_loud & ~_in_long_runs(is_loud)).any(axis=1)
    is_near = np.convolve(is_short, np.ones(3))[1:-1] > 0
    return is_near[:, None] * (chance_bound(POOL * entries) - 1)


def judge(seen: Comparison, expected: Expectation, may_be_noise: Flags) -> Verdict:
    """Split what the innovation has too much. On rows that may not be noise, all of it is a change."""
    tones = len(seen.innovation)
    power = expected.noise + expected.counted
    found = excess(seen.innovation, power, expected.correlation, expected.entries)
    is_surprising = found.narrow > 0
    has_excess = is_surprising.any() or found.wide.any()
    too_much = np.maximum(found.narrow, on_tones(found.wide, tones)) if has_excess else found.narrow
    share = _share_of_change(seen, expected, power * (1 + too_much) if has_excess else power)
    if not (has_excess or share.any()):
        return Verdict(too_much, expected.noise, is_surprising, is_surprising, has_impulse=False)

    is_impulse = on_tones(_in_long_runs(found.is_loud & (share == 0)), tones) & may_be_noise
    share = on_tones(share, tones)
    is_noise = is_impulse | (may_be_noise & ~is_surprising & (share == 0))
    change = power * np.maximum(too_much, share) * ~is_noise
    unseen = expected.noise * on_tones(_unseen_beside(found.is_loud, expected.entries), tones) * ~is_impulse
    return Verdict(
        change=np.maximum(change, unseen),
        noise=expected.noise + power * too_much * is_noise,
        is_surprising=is_surprising,
        may_hide_a_step=change + expected.counted < _PLAIN_TO_A_FIT * unseen,
        has_impulse=bool(is_impulse.any()),
    )


def doubt_of(seen: Comparison, expected: Expectation, verdict: Verdict) -> ByRow:
    """Bound the error that an estimate may have beyond the noise that the verdict gives it.

    There is none where it agrees with the solved channel, with the estimate before, or with the tone before.
    """
    disagreement = np.fmin(seen.innovation, seen.step / 2)
    too_much = excess(disagreement, verdict.noise, expected.correlation, expected.entries).narrow
    coefficient = abs(seen.across_tones) / np.maximum(expected.spacing.pairs(~seen.is_copy), 1)
    rough_share = np.clip((1 - coefficient) / (1 - abs(expected.correlation)), 0, 1)
    return 2 * verdict.noise * too_much * on_tones(rough_share, len(too_much))  # all of a step may be its own
