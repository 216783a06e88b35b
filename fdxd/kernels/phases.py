"""Each NT's own phase and delay. An NT's paths are a row downstream, and a column upstream."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.fourier import FREQUENCIES, MOST_POINTS, transform_in_place
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH, Lane, double, real_scratch, single, where
from fdxd.kernels.layout import Indices, positions
from fdxd.kernels.rows import (
    ByRow,
    Matrices,
    as_floats,
    conjugate_product,
    load,
    pair_total,
    pairs_of,
    require_positions,
    require_shape,
    store,
    swapped,
)

ByNt = NDArray[np.complex64]  # (tones, NT)

NEWTON_STEPS = 2
# The tones are summed in so many bins. With all of G.fast's, a delay of up to 0.6 us is then found, and the
# peak of their padded spectrum is so near that Newton's method goes on from it.
_BINS = MOST_POINTS // 4


class Rotation(NamedTuple):
    """What each NT's paths are to be multiplied by."""

    factors: ByNt  # on each tone; a single tone stands for all
    is_downstream: bool


def no_rotation(lines: int, is_downstream: bool) -> Rotation:
    return Rotation(np.ones((1, lines), np.complex64), is_downstream)


@inline
def factor_pairs(rotation: Rotation, k: int, n: int, i: int) -> Lane:
    """Give the factors for row n of tone k, from its `i`th float on."""
    tones, lines = rotation.factors.shape
    k = min(k, tones - 1)
    if rotation.is_downstream:
        return pairs_of(rotation.factors[k, n])
    return load(rotation.factors, 2 * k * lines + i, 2 * lines - i)


@inline
def _weighted_product(given: Any, k: int, n: int, i: int) -> Lane:
    """Multiply row n of the estimate by the conjugate of what is known, from its `i`th float on."""
    estimate, rows, known, at, variance = given
    _, lines, floats = estimate.shape
    value = load(estimate, (rows[k] * lines + n) * floats + i, floats - i)
    reference = load(known, (at[k] * lines + n) * floats + i, floats - i)
    return conjugate_product(value, reference * (1 / variance[k, n]))


@kernel
def _correlate(given: Any, is_downstream: bool, out: Any) -> None:
    tones, lines = out.shape
    for k in range(tones):
        if is_downstream:
            for n in range(lines):
                summed = single(0.0)
                for i in range(0, 2 * lines, WIDTH):
                    summed += _weighted_product(given, k, n, i)
                out[k, n] = pair_total(summed)
        else:
            for i in range(0, 2 * lines, WIDTH):
                summed = single(0.0)
                for n in range(lines):
                    summed += _weighted_product(given, k, n, i)
                store(out, 2 * k * lines + i, 2 * lines - i, summed)


def correlate(
    estimate: Matrices, rows: Indices, known: Matrices, at: Indices, variance: ByRow, is_downstream: bool
) -> ByNt:
    """Sum the estimate times the conjugate of what is known over each NT's paths, each over its `variance`.

    It takes these `rows` of the estimate, which are the tones `at` those positions of `known`.
    `variance` is (those tones, receiver).
    """
    require_shape((len(at), known.shape[1]), variance)
    require_shape(at.shape, rows)
    require_shape(known.shape[1:], estimate[0])
    require_positions(rows, estimate)
    require_positions(at, known)
    out = np.empty((len(at), estimate.shape[1]), np.complex64)
    given = as_floats(estimate), positions(rows), as_floats(known), positions(at), variance
    _correlate(given, is_downstream, out)
    return out


class Ramps(NamedTuple):
    """A line through each NT's angles, and the working memory to follow it. All are (NT,)."""

    phase_rad: NDArray[np.float64]  # at tone index 0
    slope_rad: NDArray[np.float64]  # for each tone index
    factor: NDArray[np.complex128]  # on the tone that has been reached
    step: NDArray[np.complex128]  # from there to the next


def new_ramps(lines: int) -> Ramps:
    return Ramps(np.zeros(lines), np.zeros(lines), np.empty(lines, complex), np.empty(lines, complex))


@inline
def fill_factors(ramps: Ramps, tone: Indices, out: Any) -> None:
    """Set `out` (tones, NT) to exp(-j (phase + slope x tone)), with one multiplication for each entry."""
    phase_rad, slope_rad, factor, step = ramps
    for nt in range(len(factor)):
        factor[nt] = cmath.rect(1.0, -phase_rad[nt] - slope_rad[nt] * tone[0])
        out[0, nt] = factor[nt]
    spacing = -1
    for k in range(1, len(tone)):
        if tone[k] - tone[k - 1] != spacing:
            spacing = tone[k] - tone[k - 1]
            for nt in range(len(factor)):
                step[nt] = cmath.rect(1.0, -slope_rad[nt] * spacing)
        for nt in range(len(factor)):
            factor[nt] *= step[nt]
            out[k, nt] = factor[nt]


@inline
def _tones_of_a_bin(offset: Indices) -> int:
    """Choose bins that cover these tone indices, and that a comb fills evenly."""
    spacing = 0
    for index in offset:
        spacing = math.gcd(spacing, index)
    spacing = max(spacing, 1)
    return spacing * -(-(offset[-1] // spacing + 1) // _BINS)


@kernel
def _find_rough_slopes(correlation: Any, offset: Any, slope_rad: Any) -> None:
    """Find each NT's turn for each tone index, by the peak of its correlation's spectrum."""
    floats = 2 * len(slope_rad)
    bin_tones = _tones_of_a_bin(offset)
    series = real_scratch(1, MOST_POINTS, np.float32)[0]
    found = np.empty(floats, np.float32)
    for i in range(0, floats, WIDTH):
        for place in range(MOST_POINTS):
            series[place] = single(0.0)
        for k, index in enumerate(offset):
            series[index // bin_tones] += load(correlation, k * floats + i, floats - i)
        transform_in_place(series, MOST_POINTS)
        peak = double(0.0)  # the squares may be too large for single precision
        frequency = single(0.0)
        for place in range(MOST_POINTS):
            one, other = double(series[place]), double(swapped(series[place]))
            power = one * one + other * other
            frequency = where(power > peak, FREQUENCIES[place], frequency)
            peak = max(peak, power)
        store(found, i, floats - i, frequency)
    for nt in range(len(slope_rad)):
        slope_rad[nt] = 2 * math.pi * found[2 * nt] / bin_tones


@kernel
def _refine(correlation: Any, offset: Any, ramps: Any) -> None:
    """Move each line to where the sum of the derotated correlation is largest, by Newton's method."""
    factors = np.empty(correlation.shape, np.complex128)
    for step in range(NEWTON_STEPS + 1):
        fill_factors(ramps, offset, factors)
        for nt in range(len(ramps.slope_rad)):
            summed = first_moment = second_moment = 0j
            for k, index in enumerate(offset):
                derotated = correlation[k, nt] * factors[k, nt]
                summed += derotated
                first_moment += derotated * float(index)
                second_moment += derotated * float(index) ** 2
            if step == NEWTON_STEPS:
                ramps.phase_rad[nt] = cmath.phase(summed)
            elif summed:
                centre = first_moment / summed
                spread = (second_moment / summed).real - centre.real**2
                ramps.slope_rad[nt] += centre.imag / spread if spread > 0.01 else 0.0  # one tone has none


_fill_factors = kernel(fill_factors.py_func)


def best_factors(correlation: ByNt, known_at: Indices, tone: Indices) -> ByNt:
    """Make the factors, on these tones, that take out the line through each NT's angles.

    The `correlation` is known at some tone indices, which increase from 0 or more.
    """
    require_shape(known_at.shape, correlation)
    if not 0 <= known_at.min() <= known_at.max() <= known_at[-1]:
        raise ValueError("the tones do not fit the bins")
    known_at = positions(known_at)
    ramps = new_ramps(correlation.shape[1])
    _find_rough_slopes(as_floats(correlation), known_at, ramps.slope_rad)
    _refine(correlation, known_at, ramps)
    out = np.empty((len(tone), correlation.shape[1]), np.complex64)
    _fill_factors(ramps, positions(tone), out)
    return out
