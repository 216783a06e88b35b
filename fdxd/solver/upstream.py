"""The upstream half of an iteration: filters, prices and water-filling. Rates are in nats here."""

from typing import NamedTuple

import numpy as np

from fdxd.kernels import Filters, Spectrum, Vectors, mmse, overhear, transform, water_level
from fdxd.solver.problem import Direction, PerLine, Problem, column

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


def sensitivity_up(problem: Problem, filters: Filters, psd: Spectrum, cost: Spectrum) -> Spectrum:
    """Equation (35a) as Phi_n = sensitivity_n u_n u_n^H, for the unit filter u_n.

    At the cap more SINR is worth nothing, but less must be made up for with power, at `cost`. So the cap's
    multiplier takes the place of the weight.
    """
    at_cap = cost * (problem.gap + problem.cap_sinr) / np.maximum(filters.gain, 1e-10)
    can_reach_cap = filters.gain * problem.mask > problem.cap_sinr
    worth = np.where(can_reach_cap, np.minimum(problem.weights_up, at_cap), problem.weights_up)
    norm2 = filters.gain * (filters.gain / (filters.direct + TINY))
    return worth * psd * norm2 / (problem.gap + psd * filters.gain)


def fext_price(channels: Vectors, direction: Direction, filters: Vectors, sensitivity: Spectrum) -> Spectrum:
    """The first sum of (34) and (40a): what a unit of user n's PSD costs the users that it disturbs."""
    return overhear(channels, filters, sensitivity, direction.disturbers.T)


def fill_up(problem: Problem, gain: Spectrum, price: Spectrum, level: PerLine, search: bool = True) -> Filled:
    """Equation (36a) under mask and cap. With `search`, lambda moves from `level` to the solution of (42)."""
    per_sinr = 1 / (gain + TINY)
    floor, top = problem.gap * per_sinr, np.minimum(problem.mask, problem.cap_sinr * per_sinr)
    if search:
        bounds = problem.level_bounds(problem.up)
        level = water_level(problem.weights_up, price, floor, top, problem.up.budget, level, bounds)
    cost = column(level) + price
    psd = np.minimum(np.maximum(problem.weights_up / cost - floor, 0), top)
    return Filled(psd, cost, level)
