"""Judges an estimate by its *innovation*: its difference from the channel that is being solved.

That should hold the estimate's noise and the error that is counted, and nothing else. So whatever the
estimator has got wrong shows up here. What is too much is either a change or this estimate's own noise. A
change is alike on neighbouring tones, or was there in the last estimate too. Noise is neither.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdxd.kernels.chance import chance_bound
from fdxd.kernels.innovation import PERIODOGRAM_POOLS, POOL, Comparison, block_edges
from fdxd.kernels.kalman import Verdict
from fdxd.kernels.pools import ByPool, correlated_share, excess, independent_share, on_tones, pool_means
from fdxd.kernels.rows import ByRow, Flags

_DELAYS_OF_A_FIT = 16  # in a periodogram: the error that a fit leaves is spread over about so many
_IMPULSE_POOLS = 4  # in a row; noise on fewer may as well be a change of a few tones
_PLAIN_PEAK = 1.25  # times the bound for chance, since a false alarm here would renew every row
_PLAIN_TO_A_FIT = 4.0  # times the least change that a pool shows: so large a step stands out of a residual


class Expectation(NamedTuple):
    """What an estimate should be like. Variances are those of one entry, (tones, receiver)."""

    noise: ByRow  # of its own error
    counted: ByRow  # of the error of the channel that is being solved
    is_smoothed: bool  # that channel
    is_suspect: bool  # the cable has changed on other tones, since these were last estimated
    repeating: ByPool  # the share of `noise` that is the same in each estimate
    correlation: ByPool  # of its error with that of the tone before
    entries: int  # in a sketch
    tone_step: int  # from one of its tones to the next


class _Peaks(NamedTuple):
    """The periodogram's test. It sees a far weaker change than neighbours do, if that is on many tones."""

    share: ByPool  # of the innovation's power that lies at one delay
    is_beyond_chance: ByPool
    is_of_the_cable: bool  # some is plainly, and on more than a few tones


def _peaks(seen: Comparison, expected: Expectation, allowed: ByPool) -> _Peaks:
    edges = block_edges(len(allowed), PERIODOGRAM_POOLS)
    tones = np.maximum(seen.fresh_tones, 1)
    correlation = abs(expected.correlation[(edges[:-1] + edges[1:]) // 2])
    of_noise = (1 + correlation) / (1 - correlation)  # at the delay where it is densest
    of_counted = POOL * np.add.reduceat(allowed, edges[:-1]) / _DELAYS_OF_A_FIT
    level = seen.peak / (tones * (of_noise + of_counted) * chance_bound(expected.entries))
    return _Peaks(
        share=(seen.peak / tones**2).repeat(np.diff(edges), axis=0),
        is_beyond_chance=(level > 1).repeat(np.diff(edges), axis=0),
        is_of_the_cable=bool(np.any((level > _PLAIN_PEAK) & (tones >= _IMPULSE_POOLS * POOL))),
    )


def _correlated_share(seen: Comparison, expected: Expectation, counted: ByPool, noise: ByPool) -> ByPool:
    """Find the share of the innovation's power that the next tone has too, or the last estimate.

    `counted` and `noise` are the shares that were expected.
    """
    entries = np.full(counted.shape, float(expected.entries))
    of_a_fit = counted * expected.is_smoothed  # a fit's error is smooth, and a mean's as rough as noise
    across_tones = correlated_share(seen.across_tones, expected.correlation, of_a_fit, entries)
    lasting = counted + expected.repeating * noise
    entries *= independent_share(expected.correlation)
    across_estimates = correlated_share(seen.across_estimates, 0 * expected.correlation, lasting, entries)
    return np.maximum(across_tones, across_estimates)


def _in_long_runs(is_set: ByPool, tone_step: int) -> ByPool:
    """Keep only the runs that span as many tones as `_IMPULSE_POOLS` do. One pool of a comb is no run."""
    pools = max(-(-_IMPULSE_POOLS // tone_step), 2)
    starts = max(len(is_set) - pools + 1, 0)
    begins_one = np.all([is_set[offset : offset + starts] for offset in range(pools)], axis=0)
    is_kept = np.zeros_like(is_set)
    for offset in range(pools):
        is_kept[offset : offset + starts] |= begins_one
    return is_kept


def _unseen_beside(is_loud: ByPool, expected: Expectation) -> ByPool:
    """Bound the change that may hide in the noise of any row, on and beside a short run of loud pools.

    A few tones show only a large change, and one that shows in a row has seldom left the others alone.
    """
    is_short = (is_loud & ~_in_long_runs(is_loud, expected.tone_step)).any(axis=1)
    is_near = np.convolve(is_short, np.ones(3))[1:-1] > 0
    return is_near[:, None] * (chance_bound(POOL * expected.entries) - 1)


def _doubt(seen: Comparison, expected: Expectation, noise: ByRow) -> ByRow:
    """Bound the error that an estimate may have beyond the `noise` that the verdict gives it.

    There is none where it agrees with the solved channel, with the estimate before, or with the tone before.
    """
    disagreement = np.fmin(seen.innovation, seen.step / 2)
    too_much = excess(disagreement, noise, 0 * noise, expected.correlation, expected.entries).narrow
    coefficient = abs(seen.across_tones[0]) / np.maximum(seen.across_tones[1].real, 1)
    rough_share = np.clip((1 - coefficient) / (1 - abs(expected.correlation)), 0, 1)
    return 2 * noise * too_much * on_tones(rough_share, len(too_much))  # all of a step may be its own


def judge(seen: Comparison, expected: Expectation, may_be_noise: Callable[[], Flags]) -> Verdict:
    """Split what the innovation has too much. On rows that may not be noise, all of it is a change."""
    tones = len(seen.innovation)
    found = excess(seen.innovation, expected.noise, expected.counted, expected.correlation, expected.entries)
    is_surprising = found.narrow > 0
    has_excess = is_surprising.any() or found.wide.any()
    too_much = np.maximum(found.narrow, on_tones(found.wide, tones)) if has_excess else found.narrow
    as_expected = pool_means(1 / (1 + too_much)) if has_excess else 1
    counted = found.counted * as_expected
    peaks = _peaks(seen, expected, counted * expected.is_smoothed)
    share = _correlated_share(seen, expected, counted, as_expected - counted)
    share = np.maximum(share, peaks.share * peaks.is_beyond_chance)
    may_hide_an_impulse = (expected.counted > 2 * expected.noise).any()
    if not (has_excess or share.any() or may_hide_an_impulse or expected.is_suspect):
        return Verdict(too_much, expected.noise, expected.noise, too_much, is_surprising, is_surprising)

    power = expected.noise + expected.counted
    is_allowed = may_be_noise()
    is_impulse = on_tones(_in_long_runs(found.is_loud & (share == 0), expected.tone_step), tones) & is_allowed
    share = on_tones(share, tones)
    is_noise = is_impulse | (is_allowed & ~is_surprising & (share == 0))
    change = power * np.maximum(too_much, share) * ~is_noise
    noise = expected.noise + power * too_much * is_noise
    unseen = expected.noise * on_tones(_unseen_beside(found.is_loud, expected), tones) * ~is_impulse
    # A cable seldom changes in one row or band alone. So then each peak counts, even if it could be chance.
    hidden = power * on_tones(peaks.share, tones) * (peaks.is_of_the_cable or expected.is_suspect)
    return Verdict(
        change=np.maximum(np.maximum(change, unseen), hidden),
        usual_noise=expected.noise,
        noise=noise,
        doubt=_doubt(seen, expected, noise) * expected.is_smoothed,
        is_surprising=is_surprising,
        may_hide_a_step=change + expected.counted < _PLAIN_TO_A_FIT * unseen,
        has_impulse=bool(is_impulse.any()),
        is_of_the_cable=peaks.is_of_the_cable,
    )
