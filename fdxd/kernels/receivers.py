"""What real receivers add to an estimate: each NT's own phase and delay, and the noise of an impulse.

Matrices are (tones, receiver, transmitter), as in messages. `at` says where each tone of an estimate lies
among those of the mean. An NT's paths are a row downstream, and a column upstream.
"""

import cmath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.averaging import SAMPLED, ByRow, Flags, Matrices
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.layout import Indices, positions
from fdxd.kernels.threads import Work, claimed, share
from fdxd.model.frozen import read_only

ByNt = NDArray[np.complex64]  # (tones, NT)

CHUNK = 32  # tones whose noise is measured together
_BLOCK = 16  # tones that a thread takes at a time
_REFINEMENTS = 2


def _given(matrices: Matrices) -> Matrices:
    """The one array type that the kernels are compiled for."""
    return read_only(np.require(matrices, np.complex64, ["C", "A"]))


def _require_fit(estimate: Matrices, at: Indices, mean: Matrices) -> None:
    """Kernels check no bounds themselves."""
    if estimate.shape != (len(at), *mean.shape[1:]) or not 0 <= at.min() <= at.max() < len(mean):
        raise ValueError("the estimate does not fit the mean")


@kernel
def _correlate(work: Work, estimate: Any, at: Any, mean: Any, weight: Any, by_row: bool, out: Any) -> None:
    lines = estimate.shape[1]
    products = np.empty(lines, np.complex64)
    for b in claimed(work):
        for k in range(b * _BLOCK, min((b + 1) * _BLOCK, len(at))):
            for n in range(lines):
                new = estimate[k, n]
                old = mean[at[k], n]
                for m in range(lines):
                    products[m] = new[m] * old[m].conjugate()
                if by_row:
                    out[k, n] = weight[k, n] * products.sum()
                else:
                    for m in range(lines):
                        out[k, m] += weight[k, n] * products[m]


def correlate(estimate: Matrices, at: Indices, mean: Matrices, weight: ByRow, is_downstream: bool) -> ByNt:
    """Sum the estimate times the mean's conjugate over each NT's paths, each row by its `weight`."""
    _require_fit(estimate, at, mean)
    if weight.shape != estimate.shape[:2]:
        raise ValueError("the weights do not fit the estimate")
    out = np.zeros(weight.shape, np.complex64)
    arguments = _given(estimate), positions(at), _given(mean), weight.astype(np.float32), is_downstream, out
    share(_correlate, -(-len(at) // _BLOCK), 4 * mean.shape[1] ** 2, *arguments)
    return out


@inline
def _fill_turns(tone: Any, phase: float, slope: float, out: Any) -> None:
    """Set `out` to exp(-j (phase + slope (tone - first tone)))."""
    turn = cmath.rect(1.0, -phase)
    step = 1 + 0j
    spacing = 0
    out[0] = turn
    for k in range(1, len(tone)):
        if tone[k] - tone[k - 1] != spacing:
            spacing = tone[k] - tone[k - 1]
            step = cmath.rect(1.0, -slope * spacing)
        turn *= step
        out[k] = turn


@kernel
def _refine(work: Work, series: Any, tone: Any, slopes: Any, out: Any) -> None:
    turns = np.empty(len(tone), np.complex128)
    for nt in claimed(work):
        values = series[nt]
        slope = slopes[nt]
        phase = 0.0
        for refinement in range(_REFINEMENTS + 1):
            _fill_turns(tone, 0.0, slope, turns)
            summed = first_moment = second_moment = 0j
            for k in range(len(tone)):
                value = values[k] * turns[k]
                offset = tone[k] - tone[0]
                summed += value
                first_moment += value * offset
                second_moment += value * (offset * offset)
            if not abs(summed) > 0:
                break
            phase = cmath.phase(summed)
            centre = first_moment / summed
            spread = (second_moment / summed).real - centre.real**2
            if refinement < _REFINEMENTS and spread > 0.01:  # a single tone has no slope
                slope += centre.imag / spread
        _fill_turns(tone, phase, slope, out[nt])


def refined_turns(correlation: ByNt, tone: Indices, slopes: NDArray[np.float64]) -> ByNt:
    """Fit a line through the angles of each NT's `correlation`, and return the factors that take it out.

    `slopes` are first guesses, in radians for each tone index. Newton's method then maximises the magnitude
    of the turned correlation's sum, which weighs each angle by its magnitude.
    """
    tones, lines = correlation.shape
    if (len(tone), len(slopes)) != (tones, lines):
        raise ValueError("the tones or the slopes do not fit the correlation")
    out = np.empty((lines, tones), np.complex64)
    share(_refine, lines, 4 * tones, np.ascontiguousarray(correlation.T), positions(tone), slopes, out)
    return np.ascontiguousarray(out.T)


@kernel
def _turned(work: Work, estimate: Any, turns: Any, by_row: bool, out: Any) -> None:
    tones, lines = turns.shape
    for b in claimed(work):
        for k in range(b * _BLOCK, min((b + 1) * _BLOCK, tones)):
            for n in range(lines):
                row = estimate[k, n]
                new = out[k, n]
                if by_row:
                    turn = turns[k, n]
                    for m in range(lines):
                        new[m] = row[m] * turn
                else:
                    for m in range(lines):
                        new[m] = row[m] * turns[k, m]


def turned(estimate: Matrices, turns: ByNt, is_downstream: bool) -> Matrices:
    """Multiply each NT's paths by its factor on each tone, in a new array."""
    if turns.shape != estimate.shape[:2]:
        raise ValueError("the factors do not fit the estimate")
    out = np.empty(estimate.shape, np.complex64)
    arguments = _given(estimate), np.ascontiguousarray(turns, np.complex64), is_downstream, out
    share(_turned, -(-len(turns) // _BLOCK), 4 * turns.shape[1] ** 2, *arguments)
    return out


@inline
def _square(value: Any) -> float:
    return value.real * value.real + value.imag * value.imag


@inline
def _path_roughness(new: Any, old: Any, turn: Any, out: Any, sums: Any) -> None:
    """Add the second differences of estimate less mean to `out`, and the other figures to `sums`."""
    back = turn.conjugate()
    coherent = np.complex64(0)
    for k in range(len(new)):
        coherent = coherent * turn + (new[k] - old[k])
    sums[3] += _square(coherent)
    for k in range(1, len(new) - 1):
        of_new = new[k - 1] * turn - np.float32(2) * new[k] + new[k + 1] * back
        of_old = old[k - 1] * turn - np.float32(2) * old[k] + old[k + 1] * back
        out[k - 1] += _square(of_new - of_old)
        sums[0] += _square(new[k] - old[k])
        sums[1] += _square(of_old)
        sums[2] += _square(old[k])


@kernel
def _roughness(work: Work, estimate: Any, at: Any, mean: Any, learnt: Any, by_row: bool, out: Any) -> None:
    tones, lines, _ = estimate.shape
    old = np.empty(CHUNK, np.complex64)
    turns = np.empty(lines, np.complex64)
    rough = np.empty(CHUNK - 2)
    sums = np.empty(4)
    for chunk in claimed(work):
        first = min(chunk * CHUNK, tones - CHUNK)
        for nt in range(lines):
            product = 0j
            for k in range(first + 1, first + CHUNK):
                product += mean[at[k], nt, nt] * mean[at[k - 1], nt, nt].conjugate()
            turns[nt] = cmath.rect(1.0, cmath.phase(product))
        for n in range(lines):
            rough[:] = 0
            sums[:] = 0
            paths = 0
            for offset in range(lines):
                m = (n + offset) % lines
                if paths < SAMPLED and learnt[first, m]:
                    for k in range(CHUNK):
                        old[k] = mean[at[first + k], n, m]
                    new = estimate[first : first + CHUNK, n, m]
                    _path_roughness(new, old, turns[n if by_row else m], rough, sums)
                    paths += 1
            entries = max(paths, 1) * len(rough)
            level = rough.sum() / len(rough)
            out[0, chunk, n] = rough.sum() / (6 * entries)
            out[1, chunk, n] = (rough > level / 4).sum() / len(rough)
            out[2, chunk, n] = sums[0] / entries
            out[3, chunk, n] = sums[1] / (6 * entries)
            out[4, chunk, n] = sums[2] / entries
            out[5, chunk, n] = sums[3] / (max(paths, 1) * CHUNK)


def roughness(estimate: Matrices, at: Indices, mean: Matrices, learnt: Flags, is_downstream: bool) -> ByRow:
    """Measure how an estimate differs from the mean, for each `CHUNK` of its tones and each row.

    It reads a few paths of the row, takes out their NT's delay, and returns (6, chunk, receiver):
    the variance of white noise that would make the difference as rough as it is; the share of the tones that
    have a part in that; the difference's mean square; the mean's own roughness; its power gain; and the
    squared sum of the difference over the chunk's tones, divided by their number.
    The last chunk overlaps the one before. `learnt` is (tones, transmitter), as for `compare`.
    """
    _require_fit(estimate, at, mean)
    if len(at) < CHUNK or learnt.shape != estimate.shape[:2]:
        raise ValueError("there are too few tones, or the flags do not fit them")
    out = np.empty((6, -(-len(at) // CHUNK), mean.shape[1]))
    arguments = _given(estimate), positions(at), _given(mean), learnt, is_downstream, out
    share(_roughness, out.shape[1], 16 * CHUNK * mean.shape[1], *arguments)
    return out
