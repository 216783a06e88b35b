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
    require_fit,
    require_shape,
    store,
)

ByNt = NDArray[np.complex64]  # (tones, NT)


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
def _phase_ramps(phases_rad: Any, slopes_rad: Any, tone: Any, out: Any) -> None:
    for nt in range(len(phases_rad)):
        fill_phase_ramp(phases_rad[nt], slopes_rad[nt], tone, out[:, nt])


def phase_ramps(phases_rad: NDArray[np.float64], slopes_rad: NDArray[np.float64], tone: Indices) -> ByNt:
    """Make the factors that take out each NT's phase at tone 0, and its slope for each tone index."""
    if phases_rad.shape != slopes_rad.shape or not len(tone):
        raise ValueError("the phases, the slopes and the tones do not fit each other")
    out = np.empty((len(tone), len(phases_rad)), np.complex64)
    _phase_ramps(np.array(phases_rad, float), np.array(slopes_rad, float), positions(tone), out)
    return out


@kernel
def _correlate(given: Any, rows: Any, known: Any, at: Any, weight: Any, by_row: bool, out: Any) -> None:
    _, lines, floats = given.shape
    for k in range(len(rows)):
        for n in range(lines):
            summed = single(0.0)
            for i in range(0, floats, WIDTH):
                new = load(given, (rows[k] * lines + n) * floats + i, floats - i)
                old = load(known, (at[k] * lines + n) * floats + i, floats - i)
                product = conjugate_product(new, old * weight[k, n])
                if by_row:
                    summed += product
                else:
                    store(out, k * floats + i, floats - i, load(out, k * floats + i, floats - i) + product)
            if by_row:
                out[k, n] = pair_total(summed)


def correlate(
    estimate: Matrices, rows: Indices, known: Matrices, at: Indices, weight: ByRow, is_downstream: bool
) -> ByNt:
    """Sum `estimate[rows]` times the conjugate of `known[at]` over each NT's paths, with weights by row."""
    require_fit(estimate[: len(rows)], rows, estimate)
    require_fit(estimate[: len(rows)], at, known)
    require_shape((len(rows), known.shape[1]), weight)
    out = np.zeros(weight.shape, np.complex64)
    matrices = as_floats(estimate), positions(rows), as_floats(known), positions(at)
    _correlate(*matrices, weight.astype(np.float32), is_downstream, out)
    return out
