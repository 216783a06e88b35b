"""A scalar Kalman filter for each tone and row of a channel matrix, with a test for changes.

An estimate's error has two parts. The *scatter* is new in each estimate, and averages away. The rest of the
stated variance repeats, and stays. Variances are those of one entry, and arrays are (tones, receiver).
A `ratio` is the measured scatter over the stated variance; NaN where nothing has been measured.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.averaging import ByRow, Comparison, Flags
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.layout import Indices

POOLS = (1, 5, 64, 512)  # neighbouring tones that are tested together for a change
CLIPS = (1e9, 1e9, 8.0, 8.0)  # so that a large change on a few tones does not count against a whole band
SURPRISE = 4.5  # standard deviations; chance alone gets so far in 3 of a million tests
_JUMP = 100.0  # a gain that moves by this factor is no scatter, even if such steps are all that is seen
MOST_VARIANCE = 1e12  # that a channel may have


class Rows(NamedTuple):
    """What is known of each row."""

    gain: ByRow  # the mean power gain in the last estimate
    stated: ByRow  # its variance, as stated when it came
    scattered: ByRow  # the mean's variance, if the errors were as stated and independent
    repeated: ByRow  # and if they were as stated and all the same
    counted: ByRow  # what the solver counts


def _require_alike(*arrays: NDArray[Any]) -> None:
    if any(array.shape != arrays[0].shape for array in arrays):
        raise ValueError("the rows differ in shape")


@inline
def _is_copy(old: Any, seen: Any, k: int, n: int) -> bool:
    """The same row again is no new evidence."""
    return (seen.gain[k, n] == old.gain[k, n]) & (not seen.step[k, n] > 0)


@kernel
def _gather_ratios(old: Any, seen: Any, stated: Any, learnt: Any, band: Any, gathered: Any) -> None:
    for k in range(len(band)):
        for n in range(stated.shape[1]):
            is_alike = seen.gain[k, n] < _JUMP * old.gain[k, n] and old.gain[k, n] < _JUMP * seen.gain[k, n]
            if learnt[k, n] and is_alike and seen.step[k, n] >= 0 and not _is_copy(old, seen, k, n):
                gathered[0, band[k], n] += seen.step[k, n] / (stated[k, n] + old.stated[k, n])
                gathered[1, band[k], n] += 1


def gather_ratios(
    old: Rows, seen: Comparison, stated: ByRow, learnt: Flags, band: Indices, gathered: ByRow
) -> None:
    """Add each new row's step over its stated variance to `gathered[0, band]`, and 1 to `gathered[1]`."""
    _require_alike(*old, *seen, stated, learnt)
    if (
        len(band) != len(stated)
        or gathered.shape[::2] != (2, stated.shape[1])
        or band.max() >= gathered.shape[1]
    ):
        raise ValueError("the bands do not fit the rows")
    _gather_ratios(old, seen, stated, learnt, band, gathered)


@inline
def _threshold(entries: float) -> float:
    """What a mean of so many unit exponentials exceeds only by `SURPRISE`, after Wilson and Hilferty."""
    return (1 - 1 / (9 * entries) + SURPRISE / (3 * math.sqrt(entries))) ** 3


@inline
def _pool(surprise: Any, entries: Any, size: int, clip: float, pooled: Any, excess: Any) -> None:
    """Raise `excess` to how far the mean `surprise` of `size` tones is above one, if that is no chance."""
    tones, lines = surprise.shape
    count, last_count, bar = 0.0, 0.0, np.inf
    for n in range(lines):
        pooled[n] = 0.0
    for k in range(-(size // 2), tones):
        enters, leaves = min(k + size // 2, tones - 1), max(k + size // 2 - size, 0)
        more = entries[enters] * (k + size // 2 < tones)
        less = entries[leaves] * (k + size // 2 >= size)
        count += more - less
        if count != last_count:
            last_count, bar = count, _threshold(count) * count if count else np.inf
        exceeds = False
        for n in range(lines):
            pooled[n] += more * min(surprise[enters, n], clip) - less * min(surprise[leaves, n], clip)
            exceeds |= pooled[n] > bar
        for n in range(lines if exceeds and k >= 0 else 0):
            excess[k, n] = max(excess[k, n], pooled[n] / count - 1 if pooled[n] > bar else 0.0)


@inline
def _with_newcomers(scattered: float, stated: float, share: float) -> float:
    """A `share` of the row's entries belong to lines that have returned, and are those of one estimate."""
    return scattered + share * max(stated - scattered, 0.0)


@inline
def _counted(scattered: float, repeated: float, ratio: float, restated: float) -> float:
    """`restated` is the variance stated now, over that stated with the last estimate.

    A larger one is believed, but a smaller one only while nothing has been measured.
    """
    measured = max(restated, 1.0) * (ratio * scattered + max(1 - ratio, 0.0) * repeated)
    return min(restated * repeated if math.isnan(ratio) else measured, MOST_VARIANCE)


@inline
def _newcomers(learnt: Any, active: Any) -> float:
    new = count = 0
    for n in range(len(active)):
        new, count = new + (active[n] and not learnt[n]), count + active[n]
    return new / max(count, 1)


@kernel
def _recount(old: Any, stated: Any, ratio: Any, learnt: Any, active: Any, out: Any) -> None:
    for k in range(len(out)):
        share = _newcomers(learnt[k], active)
        for n in range(len(active)):
            scattered = _with_newcomers(old.scattered[k, n], old.stated[k, n], share)
            out[k, n] = _counted(scattered, old.repeated[k, n], ratio[k, n], stated[k, n] / old.stated[k, n])


def recount(old: Rows, stated: ByRow, ratio: ByRow, learnt: Flags, active: Flags) -> ByRow:
    """The variance to count if the same estimates now have this stated one, and these lines are active."""
    _require_alike(*old, stated, ratio, learnt)
    _require_alike(active, stated[0])
    _recount(old, stated, ratio, learnt, active, counted := np.empty(stated.shape))
    return counted


@kernel
def _weigh(old: Any, seen: Any, given: Any, active: Any, most: int, out: Any) -> None:
    (stated, ratio, learnt), (tones, lines) = given, out.shape[1:]
    surprise, excess, entries = np.empty((tones, lines)), np.zeros((tones, lines)), np.zeros(tones)
    for k in range(tones):
        for n in range(lines):
            expected = (old.scattered[k, n] + stated[k, n]) * (
                1.0 if math.isnan(ratio[k, n]) else ratio[k, n]
            )
            surprise[k, n] = seen.innovation[k, n] / expected if learnt[k, n] else 0.0
            entries[k] += learnt[k, n]
    for number in range(len(POOLS)):
        _pool(surprise, entries, POOLS[number], CLIPS[number], np.empty(lines), excess)
    for k in range(tones):
        share = _newcomers(learnt[k], active)
        for n in range(lines):
            now, then, scattered, repeated = (
                stated[k, n],
                old.stated[k, n],
                old.scattered[k, n],
                old.repeated[k, n],
            )
            if learnt[k, n] and _is_copy(old, seen, k, n) and not (excess[k, n] > 0 and surprise[k, n] > 1):
                weight, restated = 0.0, now / then
            else:  # a change of the channel is added to the mean's variance, so that the mean jumps
                prior = max(scattered + excess[k, n] * (scattered + now), min(then, now) * (1 / (most - 1)))
                weight, restated, then = prior / (prior + now) if learnt[k, n] else 1.0, 1.0, now
                scattered, repeated = weight * now, (1 - weight) * repeated + weight * now
            scattered = _with_newcomers(scattered, then, share)
            out[0, k, n], out[1, k, n], out[2, k, n], out[3, k, n] = weight, then, scattered, repeated
            out[4, k, n] = _counted(scattered, repeated, ratio[k, n], restated)


def weigh(
    old: Rows, seen: Comparison, stated: ByRow, ratio: ByRow, learnt: Flags, active: Flags, most: int
) -> tuple[ByRow, Rows]:
    """The weight of each row of a new estimate, and the rows after it. About `most` are averaged."""
    _require_alike(*old, *seen, stated, ratio, learnt)
    _require_alike(active, stated[0])
    _weigh(old, seen, (stated, ratio, learnt), active, most, out := np.empty((5, *stated.shape)))
    return out[0], Rows(seen.gain, *out[1:])
