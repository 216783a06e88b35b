"""The downstream half of an iteration: beams, their powers, and the multipliers. Rates are in nats here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Filters, Spectrum, Vectors, mmse, quadratic
from fdxd.kernels.lanes import Lane
from fdxd.kernels.pointwise import pointwise
from fdxd.kernels.products import keep_squares
from fdxd.kernels.serving import load_beams, step_multipliers
from fdxd.problem.problem import PerLine, Problem
from fdxd.problem.sinr import TINY
from fdxd.problem.slices import Slices

Aim = Callable[[Spectrum], Filters]  # equation (46a): the beams for a diagonal of multipliers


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


def serve(
    problem: Problem,
    beams_for: Aim,
    noise: Spectrum,
    multipliers: Multipliers,
    passes: int,
    accuracy: float = 0.0,
    search: bool = True,
) -> Slices[Served]:
    """Function mDS of Algorithm 3: evaluate (46) and step the multipliers, up to `passes` times.

    It ends early once a step moves the price of the power in use by less than `accuracy` of the weights.
    Without `search`, lambda stays.
    """
    way, (level, diagonal), done = problem.down, multipliers, 0
    limits = (way.budget, *problem.level_bounds(way)) if search else None
    enough = accuracy * (problem.tones * sum(way.weights.tolist()) + TINY)
    while True:
        beams, diagonals, levels = (
            beams_for(diagonal),
            (diagonal, multipliers.diagonal),
            (level, multipliers.level),
        )
        loaded = load_beams(beams, noise, problem.weights_down, diagonals, way.gap, way.cap_sinr)
        level, diagonal, moved = step_multipliers(loaded[1:], diagonals, levels, way.mask, limits)
        done += 1
        if done >= passes or moved < enough:
            return Served(beams[0], loaded[0], beams[1], loaded[1], Multipliers(level, diagonal), done)
        del beams  # or the next ones could not reuse their memory
        yield
