"""The upstream half of an iteration: prices and water-filling. Rates are in nats here."""

from typing import NamedTuple

from fdxd.kernels import Filters, Spectrum
from fdxd.kernels.lanes import Lane, where
from fdxd.kernels.pointwise import pointwise
from fdxd.kernels.waterfill import fill
from fdxd.problem.problem import PerLine, Problem
from fdxd.problem.sinr import TINY


class Filled(NamedTuple):
    psd: Spectrum
    cost: Spectrum  # of a unit of PSD: lambda plus the price
    level: PerLine  # lambda, each line's multiplier of its total power


@pointwise()
def _sensitivity(
    gain: Lane, direct: Lane, psd: Lane, cost: Lane, weight: Lane, mask: Lane, gap: float, cap_sinr: float
) -> Lane:
    at_cap = cost * (gap + cap_sinr) / max(gain, 1e-10)
    worth = where(gain * mask > cap_sinr, min(weight, at_cap), weight)
    sinr = psd * gain
    return worth * (sinr / (gap + sinr)) * (gain / (direct + TINY))  # in this order, nothing overflows


def sensitivity_up(problem: Problem, filters: Filters, psd: Spectrum, cost: Spectrum) -> Spectrum:
    """Equation (35a) as Phi_n = sensitivity_n u_n u_n^H, for the unit filter u_n.

    At the cap more SINR is worth nothing, but less must be made up for with power, at `cost`. So the cap's
    multiplier takes the place of the weight.
    """
    limits = problem.weights_up, problem.up.mask, problem.up.gap, problem.up.cap_sinr
    return _sensitivity(filters.gain, filters.direct, psd, cost, *limits)


def fill_up(problem: Problem, gain: Spectrum, price: Spectrum, level: PerLine, search: bool = True) -> Filled:
    """Equation (36a) under mask and cap. With `search`, lambda moves from `level` to the solution of (42)."""
    way = problem.up
    limits = (way.budget, *problem.level_bounds(way)) if search else None
    return Filled(*fill(problem.weights_up, gain, price, (way.mask, way.gap, way.cap_sinr), level, limits))
