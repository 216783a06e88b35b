"""The downstream half of an iteration: beams, their powers, and the multipliers. Rates are in nats here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Filters, Spectrum, Vectors, mmse, quadratic, water_level
from fdxd.kernels.lanes import Lane, where
from fdxd.kernels.pointwise import pointwise
from fdxd.kernels.products import keep_squares, wire_psds
from fdxd.link.problem import PerLine, Problem
from fdxd.link.sinr import TINY

Aim = Callable[[Spectrum], Filters]  # equation (46a): the beams for a diagonal of multipliers

_MAX_STEP = 4.0  # a multiplier rises by this factor at most in one pass, and falls by it in one iteration


class Multipliers(NamedTuple):
    level: PerLine  # lambda, for each line's total power
    diagonal: Spectrum  # lambda plus the mask's multiplier, for each line and tone


class Served(NamedTuple):
    beams: Vectors
    psd: Spectrum
    gain: Spectrum  # h^H t in (46b)
    wire: Spectrum
    multipliers: Multipliers  # one Newton step further than those that gave the beams
    passes: int


def aim(problem: Problem, sensitivity: Spectrum, extra: tuple[Vectors, Spectrum] | None = None) -> Aim:
    """Equation (46a) with A from (40b): a beam is priced by those it disturbs, who were encoded before it."""
    down, order, spilt = problem.paths.down, problem.down.dual_order, spill_price(problem, sensitivity)
    if spilt is None:
        return lambda diagonal: mmse(down, sensitivity, diagonal, order, extra)
    return lambda diagonal: mmse(down, sensitivity, diagonal + spilt, order, extra)


def spill_price(problem: Problem, sensitivity: Spectrum) -> NDArray[np.float32] | None:
    """For each tone, what a unit of PSD on any wire costs all users through the estimate's errors."""
    variance = problem.paths.error_down
    return None if variance is None else np.einsum("nk,nk->k", sensitivity, variance)


def hold(problem: Problem, beams: Vectors, price: Spectrum | float) -> Aim:
    """In place of (46a), these unit beams whatever the multipliers. `price` is t^H A t for each."""
    direct = problem.crosstalk_down(beams).direct
    keep_squares(beams)
    floor: Spectrum = np.asarray(price + TINY, np.float32)
    return lambda diagonal: Filters(beams, direct / (floor + quadratic(beams, diagonal)), direct)


@pointwise()
def _phi(signal: Lane, noise: Lane, gain: Lane, weight: Lane, gap: float, cap_sinr: float) -> Lane:
    return min(weight * (signal / (gap * noise + signal)) / noise, cap_sinr / (gain + TINY))


def sensitivity_down(problem: Problem, signal: Spectrum, noise: Spectrum, gain: Spectrum) -> Spectrum:
    """Equation (41), phi; `noise` is psi.

    A user at the cap answers interference with more power, which costs cap_sinr / gain whatever psi is.
    """
    return _phi(signal, noise, gain, problem.weights_down, problem.down.gap, problem.down.cap_sinr)


@pointwise(outputs=2)
def _power(gain: Lane, direct: Lane, noise: Lane, weight: Lane, gap: float, cap_sinr: float) -> Any:
    """Equation (46b) under the cap; and the term of that PSD which goes as one over the multipliers."""
    floor = noise / (gain + TINY)
    at_cap = min(floor, 1e15) * (gap + cap_sinr)
    worth = min(at_cap, weight)
    spend = max(worth - gap * floor, 0.0)  # t^H (A + Lambda) t times the power
    psd_per_spend = gain / (direct + TINY)
    return spend * psd_per_spend, where(spend > 0.0, where(worth < at_cap, worth * psd_per_spend, 0.0), 0.0)


@pointwise(outputs=2)
def _model(wire: Lane, slope: Lane, diagonal: Lane, at_start: Lane) -> tuple[Lane, Lane]:
    """c and b of `newton_step`.

    Users at the cap answer a multiplier only in the next iteration, through their prices. Unless that answer
    is foreseen, here as the multiplier to the power -4, it overshoots and the iteration oscillates.
    """
    capped, squared = max(wire - slope, 0.0), (at_start / diagonal) * (at_start / diagonal)
    foreseen = capped * squared * squared
    wire, slope = wire - capped + foreseen, slope + 4.0 * foreseen
    return slope * diagonal, slope - wire


@pointwise(outputs=2)
def _next_diagonal(
    height: Lane, floor: Lane, diagonal: Lane, at_start: Lane, mask: Lane, wire: Lane, level: float
) -> tuple[Lane, Lane]:
    at_mask = height / max(mask + floor, height / (diagonal * _MAX_STEP) + TINY)
    moved = max(max(at_mask, level), at_start / _MAX_STEP)
    return moved, max(moved - diagonal, diagonal - moved) * wire


def newton_step(
    problem: Problem, start: Multipliers, now: Multipliers, wire: Spectrum, slope: Spectrum, search: bool
) -> tuple[Multipliers, float]:
    """One step on problem (44) and on the mask's multipliers, in an iteration that began at `start`.

    Each line's PSD on each tone is modelled as c / d - b in its own multiplier d, with `slope` = c / d.
    That makes (44) one water-filling for each line. Without `search`, lambda stays. The number returned is
    how far the step moved the price of the power in use, as a share of the weights.
    """
    level, diagonal = now
    height, floor = _model(wire, slope, diagonal, start.diagonal)
    if search:
        low, high = problem.level_bounds(problem.down)
        bounds = np.minimum(np.maximum([start.level / _MAX_STEP, level * _MAX_STEP], low), high)
        level = water_level(
            height, 0.0, floor, problem.down.mask, problem.down.budget, level, (bounds[0], bounds[1])
        )
    diagonal, moved = _next_diagonal(height, floor, diagonal, start.diagonal, problem.down.mask, wire, level)
    return Multipliers(level, diagonal), float(moved.sum()) / (
        problem.tones * problem.down.weights.sum() + TINY
    )


def serve(
    problem: Problem,
    beams_for: Aim,
    noise: Spectrum,
    multipliers: Multipliers,
    passes: int,
    accuracy: float = 0.0,
    search: bool = True,
) -> Served:
    """Function mDS of Algorithm 3: evaluate (46) and step the multipliers, up to `passes` times."""
    start, done = multipliers, 0
    while True:
        beams, gain, direct = beams_for(multipliers.diagonal)
        psd, elastic = _power(
            gain, direct, noise, problem.weights_down, problem.down.gap, problem.down.cap_sinr
        )
        wire, slope = wire_psds(beams, psd, elastic)
        multipliers, misfit = newton_step(problem, start, multipliers, wire, slope, search)
        done += 1
        if done >= passes or misfit < accuracy:
            return Served(beams, psd, gain, wire, multipliers, done)
