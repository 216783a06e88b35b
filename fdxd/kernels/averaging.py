"""Folds a new estimate into the mean of a channel matrix, with a scalar Kalman filter for each tone and row.

These kernels work on one row of memory for each tone, as in messages, so that a frame is never copied.
Matrices are (tones, receiver, transmitter), and all else is (tones, receiver). `at` says where each tone of
the estimate lies among those of the mean.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.jit import inline, kernel, summing
from fdxd.kernels.layout import Indices, positions
from fdxd.kernels.threads import Work, claimed, share
from fdxd.model.frozen import read_only

Matrices = NDArray[np.complex64]
ByRow = NDArray[np.float64]
Flags = NDArray[np.bool_]

SAMPLED = 4  # entries of each row that are kept of the last estimate; all would double the memory
POOLS = (1, 5, 64, 512)  # neighbouring tones that are tested together for a change
SURPRISE = 4.5  # standard deviations; chance alone gets so far in 3 of a million tests
WIDE_POOL_CLIP = 8.0  # so that a large change on a few tones does not count against all their neighbours
_NARROW_POOLS = 2
_BLOCK = 16  # tones that a thread takes at a time


class Comparison(NamedTuple):
    """Means over a row's entries, of squared magnitudes."""

    gain: ByRow  # of the estimate
    innovation: ByRow  # of the estimate less the mean, over the entries that are learnt
    step: ByRow  # of the estimate less the one before, over those that are sampled too; NaN if none is


@inline
def _first_sampled(position: int, lines: int, sampled: int) -> int:
    """Successive tones sample successive entries, so that every transmitter is seen."""
    return min(position % -(-lines // sampled) * sampled, lines - sampled)


@summing
def _energies(new: Any, old: Any, counts: Any) -> tuple[float, float]:
    energy = distance = np.float32(0)
    for i in range(len(counts)):
        difference = new[i] - old[i]
        energy += new[i] * new[i]
        distance += counts[i] * difference * difference
    return energy, distance


@kernel
def _compare(work: Work, estimate: Any, at: Any, mean: Any, sample: Any, learnt: Any, out: Any) -> None:
    lines, sampled = estimate.shape[1], sample.shape[2] // 2
    counts = np.empty(2 * lines, np.float32)
    for b in claimed(work):
        for k in range(b * _BLOCK, min((b + 1) * _BLOCK, len(at))):
            for i in range(lines):
                counts[2 * i] = counts[2 * i + 1] = learnt[k, i]
            first = 2 * _first_sampled(at[k], lines, sampled)
            per_entry, per_sampled = 2 / max(counts.sum(), 1), 2 / counts[first : first + 2 * sampled].sum()
            for n in range(lines):
                energy, distance = _energies(estimate[k, n], mean[at[k], n], counts)
                step = np.float32(0)
                for i in range(2 * sampled):
                    step += counts[first + i] * (estimate[k, n, first + i] - sample[at[k], n, i]) ** 2
                out[0, k, n], out[1, k, n] = energy / lines, distance * per_entry
                out[2, k, n] = step * per_sampled


def _parts(matrices: Matrices) -> NDArray[np.float32]:
    return matrices.view(np.float32)


def _share_tones(compiled: Any, estimate: Matrices, at: Indices, mean: Matrices, *arguments: Any) -> None:
    """Kernels check no bounds themselves."""
    if estimate.shape != (len(at), *mean.shape[1:]) or not 0 <= at.min() <= at.max() < len(mean):
        raise ValueError("the estimate does not fit the mean")
    blocks, cost = -(-len(at) // _BLOCK), 4 * mean.shape[1] ** 2
    share(compiled, blocks, cost, read_only(_parts(estimate)), positions(at), *arguments)


def compare(estimate: Matrices, at: Indices, mean: Matrices, sample: Matrices, learnt: Flags) -> Comparison:
    """Measure an estimate against the mean and the `sample` of the one before.

    `learnt` is (tones of the estimate, transmitter): the entries that the mean knows anything of.
    """
    out = np.empty((3, *learnt.shape))
    _share_tones(_compare, estimate, at, mean, read_only(_parts(mean)), _parts(sample), learnt, out)
    return Comparison(*out)


@inline
def _threshold(entries: float) -> float:
    """What a mean of so many unit exponentials exceeds only by `SURPRISE`, after Wilson and Hilferty."""
    return (1 - 1 / (9 * entries) + SURPRISE / (3 * math.sqrt(entries))) ** 3


@kernel
def _excess(surprise: Any, entries: Any, out: Any) -> None:
    tones, lines = surprise.shape
    pooled = np.empty(lines)
    out[:] = 0
    for number in range(len(POOLS)):
        pool, clip = POOLS[number], 1e9 if number < _NARROW_POOLS else WIDE_POOL_CLIP
        pooled[:], count, last_count, bar = 0.0, 0.0, 0.0, np.inf
        for k in range(-pool, tones):
            enters, leaves = k + pool // 2, k + pool // 2 - pool
            if 0 <= enters < tones:
                count += entries[enters]
                for n in range(lines):
                    pooled[n] += entries[enters] * min(surprise[enters, n], clip)
            if leaves >= 0:
                count -= entries[leaves]
                for n in range(lines):
                    pooled[n] -= entries[leaves] * min(surprise[leaves, n], clip)
            if k < 0 or count == 0:
                continue
            if count != last_count:
                last_count, bar = count, _threshold(count) * count
            per_entry = 1 / count
            for n in range(lines):
                out[k, n] = max(out[k, n], pooled[n] * per_entry - 1 if pooled[n] > bar else 0.0)


def excess(surprise: ByRow, entries: NDArray[np.float64]) -> ByRow:
    """How far `surprise` is above one, where any of the `POOLS` shows that this is no chance; else zero.

    `surprise` is the innovation over what a still channel would give: a mean over each tone's `entries`.
    """
    if entries.shape != surprise.shape[:1]:
        raise ValueError("the entries do not fit the tones")
    _excess(surprise, entries, out := np.empty(surprise.shape))
    return out


@kernel
def _blend(work: Work, estimate: Any, at: Any, mean: Any, weight: Any, learnt: Any) -> None:
    lines = estimate.shape[1]
    least = np.empty(2 * lines, np.float32)
    for b in claimed(work):
        for k in range(b * _BLOCK, min((b + 1) * _BLOCK, len(at))):
            for i in range(lines):
                least[2 * i] = least[2 * i + 1] = not learnt[k, i]
            for n in range(lines):
                _blend_row(estimate[k, n], mean[at[k], n], np.float32(weight[k, n]), least)


@inline
def _blend_row(new: Any, mean: Any, weight: np.float32, least: Any) -> None:
    for i in range(len(least)):
        taken = max(weight, least[i])
        mean[i] = (np.float32(1) - taken) * mean[i] + taken * new[i]  # exact at both ends


def blend(estimate: Matrices, at: Indices, mean: Matrices, weight: ByRow, learnt: Flags) -> None:
    """Move each row of `mean` by its `weight` towards the estimate, and all the way where not `learnt`."""
    _share_tones(_blend, estimate, at, mean, _parts(mean), weight, learnt)


@kernel
def _keep_sample(work: Work, estimate: Any, at: Any, sample: Any) -> None:
    lines, sampled = estimate.shape[1], sample.shape[2] // 2
    for b in claimed(work):
        for k in range(b * _BLOCK, min((b + 1) * _BLOCK, len(at))):
            first = 2 * _first_sampled(at[k], lines, sampled)
            for n in range(lines):
                for i in range(2 * sampled):
                    sample[at[k], n, i] = estimate[k, n, first + i]


def empty_sample(tones: int, lines: int) -> Matrices:
    return np.zeros((tones, lines, min(lines, SAMPLED)), np.complex64)


def keep_sample(estimate: Matrices, at: Indices, mean: Matrices, sample: Matrices) -> None:
    """Overwrite these tones of `sample`, for the next `compare`."""
    _share_tones(_keep_sample, estimate, at, mean, _parts(sample))
