"""The upstream half of an iteration: filters, prices and water-filling. Rates are in nats here."""

from typing import NamedTuple

import numpy as np

from fdxd.kernels import (
    Filters,
    Spectrum,
    Vectors,
    crosstalk,
    mmse,
    quadratic,
    transform,
    water_level,
    wire_psd,
)
from fdxd.kernels.crosstalk import ROUNDING
from fdxd.kernels.lanes import Lane, where
from fdxd.kernels.pointwise import pointwise
from fdxd.link.problem import PerLine, Problem

TINY = 1e-20  # stands in for a gain of zero in a denominator


class Filled(NamedTuple):
    psd: Spectrum
    cost: Spectrum  # of a unit of PSD: lambda plus the price
    level: PerLine  # lambda, each line's multiplier of its total power


def listen(problem: Problem, psd_up: Spectrum, downstream: tuple[Vectors, Spectrum] | None = None) -> Filters:
    """Equations (5) and (6), with correlated noise and the echo of these beams and PSDs in Psi."""
    paths, extra = problem.paths, None
    if paths.noise_columns is not None:
        extra = paths.noise_columns, np.ones_like(psd_up)
    if paths.echo is not None and downstream is not None:
        beams, psd_down = downstream
        echoes = transform(paths.echo, beams)
        extra = (extra[0].joined(echoes), np.vstack([extra[1], psd_down])) if extra else (echoes, psd_down)
    return mmse(paths.up, psd_up, paths.noise_up, problem.up.order, extra)


@pointwise()
def _sensitivity(
    gain: Lane, direct: Lane, psd: Lane, cost: Lane, weight: Lane, mask: Lane, gap: float, cap_sinr: float
) -> Lane:
    at_cap = cost * (gap + cap_sinr) / max(gain, 1e-10)
    worth = where(gain * mask > cap_sinr, min(weight, at_cap), weight)
    norm2 = gain * (gain / (direct + TINY))
    return worth * psd * norm2 / (gap + psd * gain)


def sensitivity_up(problem: Problem, filters: Filters, psd: Spectrum, cost: Spectrum) -> Spectrum:
    """Equation (35a) as Phi_n = sensitivity_n u_n u_n^H, for the unit filter u_n.

    At the cap more SINR is worth nothing, but less must be made up for with power, at `cost`. So the cap's
    multiplier takes the place of the weight.
    """
    limits = problem.weights_up, problem.mask, problem.gap, problem.cap_sinr
    return _sensitivity(filters.gain, filters.direct, psd, cost, *limits)


def disturbance_up(
    problem: Problem, filters: Vectors, psd_up: Spectrum, beams: Vectors, psd_down: Spectrum
) -> tuple[Spectrum, Spectrum]:
    """Equation (4) for any filters: a lower bound on its numerator and an upper bound on its denominator."""
    paths = problem.paths
    signal, noise = problem.crosstalk_up(filters).bounds(psd_up, at_filters=True)
    noise += paths.noise_through(filters)
    if paths.noise_columns is not None:
        noise += crosstalk(paths.noise_columns, filters, True).bounds(1.0, at_filters=True)[1]
    if paths.echo is not None:
        heard = crosstalk(transform(paths.echo, beams), filters, True).bounds(psd_down, at_filters=True)[1]
        # E t can be a null as well, so the rounding of E needs a bound of its own.
        size = quadratic(paths.echo, 1.0).sum(axis=0) * wire_psd(beams, psd_down).sum(axis=0)
        noise += (np.sqrt(heard) + 1.1 * ROUNDING * np.sqrt(size * quadratic(filters, 1.0))) ** 2
    return signal, noise


@pointwise(outputs=2)
def floor_and_top(gain: Lane, mask: Lane, gap: float, cap_sinr: float) -> tuple[Lane, Lane]:
    """The bounds of the water in (36a): where it begins, and how deep mask and cap let it be."""
    per_sinr = 1.0 / (gain + TINY)
    return gap * per_sinr, min(cap_sinr * per_sinr, mask)


@pointwise(outputs=2)
def _pour(weight: Lane, price: Lane, floor: Lane, top: Lane, level: float) -> tuple[Lane, Lane]:
    cost = level + price
    return min(max(weight / cost - floor, 0.0), top), cost


def fill_up(problem: Problem, gain: Spectrum, price: Spectrum, level: PerLine, search: bool = True) -> Filled:
    """Equation (36a) under mask and cap. With `search`, lambda moves from `level` to the solution of (42)."""
    floor, top = floor_and_top(gain, problem.mask, problem.gap, problem.cap_sinr)
    if search:
        bounds = problem.level_bounds(problem.up)
        level = water_level(problem.weights_up, price, floor, top, problem.up.budget, level, bounds)
    psd, cost = _pour(problem.weights_up, price, floor, top, level)
    return Filled(psd, cost, level)
