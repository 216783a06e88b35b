"""Compares a new estimate of a channel matrix with the mean of the earlier ones, and blends it in.

These kernels work on one row of memory for each tone, as in messages, so that a frame is never copied.
Matrices are (tones, receiver, transmitter), and all else is (tones, receiver). `at` says where each tone of
the estimate lies among those of the mean.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH, Lane, single
from fdxd.kernels.layout import Indices, positions
from fdxd.kernels.rows import load, quick_total, store
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.turning import Turning, new_turned, turn_tone, unturned
from fdxd.model.frozen import read_only

Matrices = NDArray[np.complex64]
ByRow = NDArray[np.float64]
Flags = NDArray[np.bool_]

SAMPLED = 4  # entries of each row that are kept of the last estimate; all would double the memory
_BLOCK = 16  # tones that a thread takes at a time
_AS_IT_IS = unturned(is_downstream=False)


class Comparison(NamedTuple):
    """Means over a row's entries, of squared magnitudes."""

    gain: ByRow  # of the estimate
    innovation: ByRow  # of the estimate less the mean, over the entries that are learnt
    step: ByRow  # of the estimate less the one before, over those that are sampled too; NaN if none is


@inline
def _first_sampled(position: int, lines: int, sampled: int) -> int:
    """Successive tones sample successive entries, so that every transmitter is seen."""
    return min(position % -(-lines // sampled) * sampled, lines - sampled)


@inline
def _spread(flags: Any, is_set: float, is_clear: float, out: Any) -> None:
    """A number for both parts of each entry in a row."""
    for i in range(len(flags)):
        out[2 * i] = out[2 * i + 1] = is_set if flags[i] else is_clear


@inline
def _squares(arrays: Any, new: int, old: int, at: int, count: int) -> tuple[Lane, Lane]:
    """Of the estimate's floats from `new` on, and of their counted distance from those at `old`."""
    estimate, other, counts = arrays
    value = load(estimate, new, count)
    difference = value - load(other, old, count)
    return value * value, difference * difference * load(counts, at, WIDTH)


@kernel
def _compare(
    work: Work, given: Any, at: Any, turning: Turning, mean: Any, sample: Any, learnt: Any, out: Any
) -> None:
    _, lines, floats = given.shape
    sampled = sample.shape[2]
    counts = np.zeros(floats + WIDTH, np.float32)
    whole = floats // WIDTH * WIDTH
    turned = new_turned(lines)
    is_turned = len(turning.factors) > 0
    estimate = turned.tone if is_turned else given
    for b in claimed(work):
        for k in range(b * _BLOCK, min((b + 1) * _BLOCK, len(at))):
            if is_turned:
                turn_tone(given, k, turning, turned)
            place = 0 if is_turned else k
            _spread(learnt[k], 1.0, 0.0, counts)
            first = 2 * _first_sampled(at[k], lines, sampled // 2)
            per_entry = 2 / max(counts.sum(), 1)
            per_sampled = 2 / quick_total(load(counts, first, sampled))
            for n in range(lines):
                new = (place * lines + n) * floats
                row = at[k] * lines + n
                energy = distance = single(0.0)
                for i in range(0, whole, WIDTH):
                    own, apart = _squares((estimate, mean, counts), new + i, row * floats + i, i, WIDTH)
                    energy += own
                    distance += apart
                own, apart = _squares(
                    (estimate, mean, counts), new + whole, row * floats + whole, whole, floats - whole
                )
                step = _squares((estimate, sample, counts), new + first, row * sampled, first, sampled)[1]
                out[0, k, n] = quick_total(energy + own) * (1 / lines)
                out[1, k, n] = quick_total(distance + apart) * per_entry
                out[2, k, n] = quick_total(step) * per_sampled


def _parts(matrices: Matrices) -> NDArray[np.float32]:
    return matrices.view(np.float32)


def _share_tones(compiled: Any, estimate: Matrices, at: Indices, mean: Matrices, *arguments: Any) -> None:
    """Kernels check no bounds themselves."""
    if estimate.shape != (len(at), *mean.shape[1:]) or not 0 <= at.min() <= at.max() < len(mean):
        raise ValueError("the estimate does not fit the mean")
    blocks, cost = -(-len(at) // _BLOCK), 4 * mean.shape[1] ** 2
    share(compiled, blocks, cost, read_only(_parts(estimate)), positions(at), *arguments)


def compare(
    estimate: Matrices,
    at: Indices,
    mean: Matrices,
    sample: Matrices,
    learnt: Flags,
    turning: Turning = _AS_IT_IS,
) -> Comparison:
    """Measure an estimate against the mean and the `sample` of the one before.

    `learnt` is (tones of the estimate, transmitter): the entries that the mean knows anything of.
    """
    turning.require_fit(estimate)
    out = np.empty((3, *learnt.shape))
    _share_tones(_compare, estimate, at, mean, turning, read_only(_parts(mean)), _parts(sample), learnt, out)
    return Comparison(*out)


@inline
def _sample_tone(estimate: Any, k: int, position: int, sample: Any) -> None:
    (_, lines, floats), sampled = estimate.shape, sample.shape[2]
    first = 2 * _first_sampled(position, lines, sampled // 2)
    for n in range(lines):
        lanes, row = load(estimate, (k * lines + n) * floats + first, sampled), position * lines + n
        if sampled == 2 * SAMPLED:  # a count that is known when it is compiled needs no mask
            store(sample, row * sampled, 2 * SAMPLED, lanes)
        else:
            store(sample, row * sampled, sampled, lanes)


@inline
def _blended(arrays: Any, new: int, old: int, at: int, count: int, weight: float) -> Lane:
    estimate, mean, least = arrays
    taken = max(load(least, at, WIDTH), weight)
    return (1.0 - taken) * load(mean, old + at, count) + taken * load(
        estimate, new + at, count
    )  # exact at both ends


@kernel
def _blend(
    work: Work, given: Any, at: Any, turning: Turning, mean: Any, weight: Any, learnt: Any, sample: Any
) -> None:
    _, lines, floats = given.shape
    least = np.zeros(floats + WIDTH, np.float32)
    last = max(floats - WIDTH, 0)
    turned = new_turned(lines)
    is_turned = len(turning.factors) > 0
    estimate = turned.tone if is_turned else given
    arrays = estimate, mean, least
    for b in claimed(work):
        for k in range(b * _BLOCK, min((b + 1) * _BLOCK, len(at))):
            if is_turned:
                turn_tone(given, k, turning, turned)
            place = 0 if is_turned else k
            _spread(learnt[k], 0.0, 1.0, least)
            for n in range(lines):
                new = (place * lines + n) * floats
                old = (at[k] * lines + n) * floats
                lanes = _blended(arrays, new, old, last, floats - last, weight[k, n])
                for i in range(0, last, WIDTH):
                    store(mean, old + i, WIDTH, _blended(arrays, new, old, i, WIDTH, weight[k, n]))
                if floats >= WIDTH:  # whole lanes are stored far more quickly, so the last may overlap
                    store(mean, old + last, WIDTH, lanes)
                else:
                    store(mean, old, floats, lanes)
            _sample_tone(estimate, place, at[k], sample)


def blend(
    estimate: Matrices,
    at: Indices,
    mean: Matrices,
    weight: ByRow,
    learnt: Flags,
    sample: Matrices,
    turning: Turning = _AS_IT_IS,
) -> None:
    """Move each row of `mean` by its `weight` towards the estimate, and all the way where not `learnt`.

    It does `keep_sample` too, while the rows are in the cache.
    """
    turning.require_fit(estimate)
    _share_tones(_blend, estimate, at, mean, turning, _parts(mean), weight, learnt, _parts(sample))


@kernel
def _keep_sample(work: Work, estimate: Any, at: Any, sample: Any) -> None:
    for b in claimed(work):
        for k in range(b * _BLOCK, min((b + 1) * _BLOCK, len(at))):
            _sample_tone(estimate, k, at[k], sample)


def empty_sample(tones: int, lines: int) -> Matrices:
    return np.zeros((tones, lines, min(lines, SAMPLED)), np.complex64)


def keep_sample(estimate: Matrices, at: Indices, mean: Matrices, sample: Matrices) -> None:
    """Overwrite these tones of `sample`, for the next `compare`."""
    _share_tones(_keep_sample, estimate, at, mean, _parts(sample))
