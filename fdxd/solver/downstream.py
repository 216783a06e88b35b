"""The downstream half of an iteration: beams, their powers, and the multipliers. Rates are in nats here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdxd.kernels import Filters, Spectrum, Vectors, couple, mmse, overhear, water_level, wire_psd
from fdxd.solver.problem import PerLine, Problem, column
from fdxd.solver.upstream import TINY

Aim = Callable[[Spectrum], Filters]  # equation (46a): the beams for a diagonal of multipliers

_MAX_STEP = 4.0  # a multiplier rises by this factor at most in one pass, and falls by it in one iteration
_CAPPED_RESPONSE = 4  # capped users' PSD on a line is taken to go as its multiplier to minus this power


class Multipliers(NamedTuple):
    level: PerLine  # lambda, for each line's total power
    diagonal: Spectrum  # lambda plus the mask's multiplier, for each line and tone


class Served(NamedTuple):
    beams: Vectors
    psd: Spectrum
    signal: Spectrum  # at each NT
    gain: Spectrum  # h^H t in (46b)
    wire: Spectrum
    multipliers: Multipliers  # one Newton step further than those that gave the beams
    passes: int


def aim(problem: Problem, sensitivity: Spectrum, extra: tuple[Vectors, Spectrum] | None = None) -> Aim:
    """Equation (46a) with A from (40b): a beam is priced by those it disturbs, who were encoded before it."""
    return lambda diagonal: mmse(problem.paths.down, sensitivity, diagonal, problem.down.dual_order, extra)


def fext_down(problem: Problem, beams: Vectors, psd: Spectrum) -> Spectrum:
    """The first sum in the denominator of (10)."""
    return overhear(problem.paths.down, beams, psd, problem.down.disturbers)


def outside_noise(problem: Problem, psd_up: Spectrum) -> Spectrum:
    """The rest of that denominator: NEXT and noise."""
    return couple(problem.paths.next, psd_up) + problem.paths.noise_down


def sensitivity_down(problem: Problem, signal: Spectrum, noise: Spectrum, gain: Spectrum) -> Spectrum:
    """Equation (41), phi; `noise` is psi.

    A user at the cap answers interference with more power, which costs cap_sinr / gain whatever psi is.
    """
    uncapped = problem.weights_down * (signal / (problem.gap * noise + signal)) / noise
    return np.minimum(uncapped, problem.cap_sinr / (gain + TINY))


def newton_step(
    problem: Problem, start: Multipliers, now: Multipliers, wire: Spectrum, slope: Spectrum, search: bool
) -> Multipliers:
    """One step on problem (44) and on the mask's multipliers, in an iteration that began at `start`.

    Each line's PSD on each tone is modelled as c / d - b in its own multiplier d, with `slope` = c / d.
    That makes (44) one water-filling for each line. Without `search`, lambda stays.
    """
    level, diagonal = now
    # Users at the cap answer a multiplier only in the next iteration, through their prices. Unless that
    # answer is foreseen, the multiplier overshoots and the iteration oscillates.
    capped = np.maximum(wire - slope, 0)
    foreseen = capped * (start.diagonal / diagonal) ** _CAPPED_RESPONSE
    wire, slope = wire - capped + foreseen, slope + _CAPPED_RESPONSE * foreseen
    height, floor = slope * diagonal, slope - wire
    if search:
        limits = problem.level_bounds(problem.down)
        bounds = np.clip(start.level / _MAX_STEP, *limits), np.clip(level * _MAX_STEP, *limits)
        level = water_level(height, 0.0, floor, problem.mask, problem.down.budget, level, bounds)
    at_mask = height / np.maximum(problem.mask + floor, slope / _MAX_STEP + TINY)
    return Multipliers(level, np.maximum(np.maximum(at_mask, column(level)), start.diagonal / _MAX_STEP))


def misfit(problem: Problem, before: Multipliers, after: Multipliers, wire: Spectrum) -> float:
    """How far a step moved the price of the power in use, as a share of the weights."""
    moved = (abs(after.diagonal - before.diagonal) * wire).sum()
    return float(moved) / (problem.tones * problem.down.weights.sum() + TINY)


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
        per_gain = 1 / (gain + TINY)
        floor = noise * per_gain
        at_cap = np.minimum(floor, 1e15) * (problem.gap + problem.cap_sinr)
        worth = np.minimum(problem.weights_down, at_cap)
        spend = np.maximum(worth - problem.gap * floor, 0)  # (46b), as t^H (A + Lambda) t times the power
        psd_per_spend = gain / (direct + TINY)
        psd = spend * psd_per_spend
        wire = wire_psd(beams, psd)
        elastic = (spend > 0) & (worth < at_cap)
        slope = wire_psd(beams, worth * psd_per_spend * elastic)
        before, multipliers = multipliers, newton_step(problem, start, multipliers, wire, slope, search)
        done += 1
        if done >= passes or misfit(problem, before, multipliers, wire) < accuracy:
            return Served(beams, psd, psd * direct, gain, wire, multipliers, done)
