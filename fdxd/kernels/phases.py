"""Each NT's own phase and delay. An NT's paths are a row downstream, and a column upstream."""

import cmath
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH, Lane, single
from fdxd.kernels.layout import Indices, positions
from fdxd.kernels.rows import (
    ByRow,
    Matrices,
    as_floats,
    conjugate_product,
    load,
    pair_total,
    pairs_of,
    require_shape,
    store,
)

ByNt = NDArray[np.complex64]  # (tones, NT)

NEWTON_STEPS = 2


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
    return conjugate_product(value, reference * (1 / variance[at[k], n]))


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

    It takes these `rows` of the estimate, which are the tones `at` those positions of the other two arrays.
    """
    require_shape((len(known), estimate.shape[1]), known, variance)
    if rows.shape != at.shape or rows.max() >= len(estimate) or at.max() >= len(known):
        raise ValueError("the estimate does not fit the channel")
    out = np.empty((len(at), estimate.shape[1]), np.complex64)
    given = as_floats(estimate), positions(rows), as_floats(known), positions(at), variance
    _correlate(given, is_downstream, out)
    return out


@inline
def fill_phase_ramp(phase_rad: float, slope_rad: float, tone: Any, out: Any) -> None:
    """Set `out` to exp(-j (phase + slope x tone)), with one multiplication for each tone."""
    factor = cmath.rect(1.0, -phase_rad - slope_rad * tone[0])
    step = 1 + 0j
    spacing = 0
    out[0] = factor
    for k in range(1, len(tone)):
        if tone[k] - tone[k - 1] != spacing:
            spacing = tone[k] - tone[k - 1]
            step = cmath.rect(1.0, -slope_rad * spacing)
        factor *= step
        out[k] = factor


@kernel
def _best_ramps(correlation: Any, known_at: Any, slopes_rad: Any, tone: Any, out: Any) -> None:
    ramp = np.empty(len(known_at), np.complex128)
    for nt, slope_rad in enumerate(slopes_rad):
        for step in range(NEWTON_STEPS + 1):
            fill_phase_ramp(0.0, slope_rad, known_at, ramp)
            summed = first_moment = second_moment = 0j
            for k, index in enumerate(known_at):
                derotated = correlation[k, nt] * ramp[k]
                summed += derotated
                first_moment += derotated * float(index)
                second_moment += derotated * float(index) ** 2
            if step < NEWTON_STEPS and summed:
                centre = first_moment / summed
                spread = (second_moment / summed).real - centre.real**2
                slope_rad += centre.imag / spread if spread > 0.01 else 0.0  # a single tone has no slope
        fill_phase_ramp(cmath.phase(summed), slope_rad, tone, out[:, nt])


def best_ramps(correlation: ByNt, known_at: Indices, slopes_rad: NDArray[np.float64], tone: Indices) -> ByNt:
    """Make the factors, on these tones, that take out the line through each NT's angles.

    The line maximises the sum of the derotated `correlation`, which is known at some tone indices. Newton's
    method finds it from these slopes.
    """
    require_shape((len(known_at), len(slopes_rad)), correlation)
    out = np.empty((len(tone), len(slopes_rad)), np.complex64)
    _best_ramps(correlation, positions(known_at), slopes_rad, positions(tone), out)
    return out
