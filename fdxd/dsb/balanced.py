"""The balanced update: Algorithm 3 with its slowest part repeated many times in each iteration.

What converges slowly is how the two directions divide each tone, which they learn of only through NEXT. That
exchange needs no new beam or filter, so it is run almost to its end first. The fixed points are the same.
"""

import numpy as np

from fdxd.dsb.downstream import Multipliers, aim, sensitivity_down, serve
from fdxd.dsb.iterate import Iterate
from fdxd.dsb.upstream import fill_up
from fdxd.kernels import Spectrum, couple, water_level
from fdxd.kernels.duplex import Vessel, balance
from fdxd.kernels.pointwise import pointwise
from fdxd.kernels.waterfill import vessel
from fdxd.problem.problem import Problem, column
from fdxd.problem.slices import Slices, finished

_SWEEPS = (2, 4, 6, 8)  # between searches for the upstream lambda, which moves most at first
_floor_and_top = pointwise(outputs=2)(vessel)


def expected_gain(problem: Problem, state: Iterate) -> Spectrum:
    """h^H t of (46b). Until that has been evaluated, the start's beams stand in; they disturb nobody."""
    if state.gain_down.any():
        return state.gain_down
    return problem.crosstalk_down(state.beams).direct / state.diagonal


def balanced_step(
    problem: Problem, state: Iterate, passes: int, accuracy: float, step: float = 1.0, search: bool = True
) -> int:
    """Move `state` by one outer iteration, and return the passes taken. Without `search`, lambda stays."""
    return finished(balanced_slices(problem, state, passes, accuracy, step, search))


def balanced_slices(
    problem: Problem, state: Iterate, passes: int, accuracy: float, step: float = 1.0, search: bool = True
) -> Slices[int]:
    """`balanced_step`, with a pause after each pass over the matrices."""
    gains, limits = problem.paths.next, (problem.up.gap, problem.up.cap_sinr)
    gain_down, fext_price = expected_gain(problem, state), state.fext_price_up(problem)
    yield
    floor, top = _floor_and_top(state.gain_up, problem.up.mask, *limits)
    noise = problem.paths.noise_down + state.fext
    down = Vessel(problem.weights_down, noise, *_floor_and_top(gain_down, np.inf, *limits))

    phi = sensitivity_down(problem, state.signal, state.noise_down(problem), gain_down)
    price, level = couple(gains, phi, transposed=True), state.level_up
    budget, bounds = problem.up.budget, problem.level_bounds(problem.up)
    for sweeps in _SWEEPS if search else [sum(_SWEEPS)]:
        if search:
            level = water_level(problem.weights_up, price + fext_price, floor, top, budget, level, bounds)
        up = Vessel(problem.weights_up, fext_price + column(level), floor, top)
        phi, price = balance(gains, up, down, price, sweeps)
    state.move_upstream(fill_up(problem, state.gain_up, price + fext_price, level, search), step)
    yield

    beams_for, noise = aim(problem, phi, state.echo_price(problem)), state.noise_down(problem)
    multipliers = Multipliers(state.level_down, state.diagonal)
    served = yield from serve(problem, beams_for, noise, multipliers, passes, accuracy, search)
    yield
    state.move_downstream(problem, served, step)
    yield
    state.listen(problem)
    return served.passes
