"""What real receivers add to an estimate: each NT's own phase and delay, and the noise of an impulse.

Matrices are (tones, receiver, transmitter), as in messages. `at` says where each tone of an estimate lies
among those of the mean. An NT's paths are a row downstream, and a column upstream.
"""

import cmath
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.averaging import SAMPLED, ByRow, Flags, Matrices
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH, Lane, single, where
from fdxd.kernels.layout import Indices, positions
from fdxd.kernels.rows import load, quick_total, store
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.turning import ByNt, Turning
from fdxd.model.frozen import read_only

CHUNK = 32  # tones whose noise is measured together
_PADDED = CHUNK + WIDTH  # since second differences read beyond the last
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
def _fill_turns(tone: Any, slope: float, out: Any) -> None:
    """Set `out` to exp(-j slope (tone - first tone))."""
    turn = 1 + 0j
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
            _fill_turns(tone, slope, turns)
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
        out[0, nt] = phase - slope * tone[0]
        out[1, nt] = slope


def fitted_lines(correlation: ByNt, tone: Indices, slopes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Fit a line through the angles of each NT's `correlation`: (2, NT), its angle at tone 0 and its slope.

    `slopes` are first guesses, in radians for each tone index. Newton's method then maximises the magnitude
    of the turned correlation's sum, which weighs each angle by its magnitude.
    """
    tones, lines = correlation.shape
    if (len(tone), len(slopes)) != (tones, lines):
        raise ValueError("the tones or the slopes do not fit the correlation")
    out = np.empty((2, lines))
    share(_refine, lines, 4 * tones, np.ascontiguousarray(correlation.T), positions(tone), slopes, out)
    return out


@kernel
def _factors(tone: Any, phases: Any, slopes: Any, out: Any) -> None:
    turns = np.exp(-1j * phases)
    steps = np.ones_like(turns)
    before = spacing = 0
    for k in range(len(tone)):
        if tone[k] - before != spacing:
            spacing = tone[k] - before
            for nt in range(len(turns)):
                steps[nt] = cmath.rect(1.0, -slopes[nt] * spacing)
        before = tone[k]
        for nt in range(len(turns)):
            turns[nt] *= steps[nt]
            out[k, nt] = turns[nt]


def factors_against(lines: NDArray[np.float64], tone: Indices) -> ByNt:
    """The factors that take these `fitted_lines` out, on these tones."""
    out = np.empty((len(tone), lines.shape[1]), np.complex64)
    _factors(positions(tone), lines[0], lines[1], out)
    return out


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


class _Chunk(NamedTuple):
    """One path on a chunk's tones. The axis `part` has the real part, and then the imaginary."""

    difference: Any  # [part, tone]: the estimate less the mean
    mean: Any  # [part, tone]
    undelay: Any  # [NT, part, tone]: takes the NT's delay out
    is_inner: Any  # [tone]: 1 if a second difference begins there, and 0 for the last two


@partial(inline, allocates=True)
def _new_chunk(lines: int) -> _Chunk:
    is_inner = np.ones(CHUNK, np.float32)
    is_inner[-2:] = 0
    return _Chunk(
        difference=np.zeros((2, _PADDED), np.float32),
        mean=np.zeros((2, _PADDED), np.float32),
        undelay=np.zeros((lines, 2, CHUNK), np.float32),
        is_inner=is_inner,
    )


@inline
def _find_delays(chunk: _Chunk, mean: Any, at: Any) -> None:
    for nt in range(mean.shape[1]):
        product = 0j
        for k in range(1, CHUNK):
            product += mean[at[k], nt, nt] * mean[at[k - 1], nt, nt].conjugate()
        step = cmath.rect(1.0, -cmath.phase(product))
        turn = 1 + 0j
        for k in range(CHUNK):
            chunk.undelay[nt, 0, k] = turn.real
            chunk.undelay[nt, 1, k] = turn.imag
            turn *= step


@inline
def _undelay(path: Any, turn: Any) -> None:
    for i in range(0, CHUNK, WIDTH):
        real = load(path, i, WIDTH)
        imag = load(path, _PADDED + i, WIDTH)
        cosine = load(turn, i, WIDTH)
        sine = load(turn, CHUNK + i, WIDTH)
        store(path, i, WIDTH, real * cosine - imag * sine)
        store(path, _PADDED + i, WIDTH, real * sine + imag * cosine)


@inline
def _read_path(chunk: _Chunk, given: Any, turning: Turning, first: int, n: int, m: int) -> None:
    """Fill the chunk from the tones that begin at `first`, with the NT's delay taken out."""
    estimate, at, mean = given
    nt = n if turning.is_downstream else m
    for k in range(CHUNK):
        old = mean[at[first + k], n, m]
        new = estimate[first + k, n, m]
        if len(turning.factors):
            new *= turning.factors[first + k, nt]
        chunk.mean[0, k] = old.real
        chunk.mean[1, k] = old.imag
        chunk.difference[0, k] = new.real - old.real
        chunk.difference[1, k] = new.imag - old.imag
    _undelay(chunk.difference, chunk.undelay[nt])
    _undelay(chunk.mean, chunk.undelay[nt])


@inline
def _squares(path: Any, is_inner: Any, i: int) -> tuple[Lane, Lane]:
    """Of the second differences that begin at tone i and on, and of the values in their middles."""
    bends = values = single(0.0)
    for at in (i, _PADDED + i):
        middle = load(path, at + 1, WIDTH)
        bend = load(path, at, WIDTH) - 2.0 * middle + load(path, at + 2, WIDTH)
        bends += bend * bend
        values += middle * middle
    return bends * load(is_inner, i, WIDTH), values * load(is_inner, i, WIDTH)


@inline
def _squared_sum(path: Any) -> float:
    real = imag = single(0.0)
    for i in range(0, CHUNK, WIDTH):
        real += load(path, i, WIDTH)
        imag += load(path, _PADDED + i, WIDTH)
    return quick_total(real) ** 2 + quick_total(imag) ** 2


@inline
def _sampled_path(n: int, offset: int, chunk: int, lines: int) -> int:
    """The direct path first. Successive chunks go on through the others, so that a change of any is seen."""
    if not offset:
        return n
    return (n + 1 + (chunk * (SAMPLED - 1) + offset - 1) % (lines - 1)) % lines


@kernel
def _roughness(work: Work, given: Any, learnt: Any, turning: Turning, out: Any) -> None:
    estimate, at, mean = given
    tones, lines, _ = estimate.shape
    chunk = _new_chunk(lines)
    rough = np.zeros(CHUNK, np.float32)
    for index in claimed(work):
        first = min(index * CHUNK, tones - CHUNK)
        _find_delays(chunk, mean, at[first:])
        for n in range(lines):
            rough[:] = 0
            all_rough = difference = own_rough = gain = single(0.0)
            coherent = 0.0
            paths = 0
            for offset in range(lines):
                m = _sampled_path(n, offset, index, lines)
                if not learnt[first, m]:
                    continue
                _read_path(chunk, given, turning, first, n, m)
                coherent += _squared_sum(chunk.difference)
                for i in range(0, CHUNK, WIDTH):
                    bends, values = _squares(chunk.difference, chunk.is_inner, i)
                    store(rough, i, WIDTH, load(rough, i, WIDTH) + bends)
                    all_rough += bends
                    difference += values
                    bends, values = _squares(chunk.mean, chunk.is_inner, i)
                    own_rough += bends
                    gain += values
                paths += 1
                if paths == SAMPLED:
                    break
            level = quick_total(all_rough) / (CHUNK - 2)
            taking_part = single(0.0)
            for i in range(0, CHUNK, WIDTH):
                taking_part += where(load(rough, i, WIDTH) > level / 4, 1.0, 0.0)
            entries = max(paths, 1) * (CHUNK - 2)
            out[0, index, n] = quick_total(all_rough) / (6 * entries)
            out[1, index, n] = quick_total(taking_part) / (CHUNK - 2)
            out[2, index, n] = quick_total(difference) / entries
            out[3, index, n] = quick_total(own_rough) / (6 * entries)
            out[4, index, n] = quick_total(gain) / entries
            out[5, index, n] = coherent / (max(paths, 1) * CHUNK)


def roughness(estimate: Matrices, at: Indices, mean: Matrices, learnt: Flags, turning: Turning) -> ByRow:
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
    turning.require_fit(estimate)
    out = np.empty((6, -(-len(at) // CHUNK), mean.shape[1]))
    arguments = (_given(estimate), positions(at), _given(mean)), learnt, turning, out
    share(_roughness, out.shape[1], 16 * CHUNK * mean.shape[1], *arguments)
    return out
