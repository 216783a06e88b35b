"""Zero-forcing with water-filling: what DPUs do today."""

from typing import Any

import numpy as np

from fdxd.modes import Iterate, IterateMode, Problem, Proposal, hold, separated, zero_forcing

_PASSES = 2


class ZeroForcing(IterateMode):
    """Zero-forcing (by QR if non-linear) with water-filling; NEXT and echo count as noise."""

    settling_steps = 1

    def __init__(self, problem: Problem, settings: Any, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self.state = Iterate.zero_forcing(problem)
        self._nulled: object = None

    def _null(self) -> Problem:
        """Returns the problem without the users who cannot be separated.

        Beams and filters depend on the two channels, the orders and who is served, and on nothing else.
        """
        problem, state, paths = self.problem, self.state, self.problem.paths
        given = (
            problem.up.disturbers,
            problem.down.disturbers,
            problem.weights_up > 0,
            problem.weights_down > 0,
        )
        if (key := (paths.up.stamp, paths.down.stamp, *(array.tobytes() for array in given))) != self._nulled:
            served = separated(problem)
            self._served = served.weights_up[:, : paths.tones] > 0, served.weights_down[:, : paths.tones] > 0
            state.beams = zero_forcing(paths.down, served.weights_down, problem.down.dual_order).vectors
            state.filters = zero_forcing(paths.up, served.weights_up, problem.up.order).vectors
            state.measure(problem)
            self._nulled = key
        return problem.only(*self._served)

    def step(self) -> Proposal:
        problem, state = self._null(), self.state
        state.listen_as_before(problem)
        state.move_upstream(state.best_upstream(problem, price=np.zeros_like(problem.mask)))
        served = state.best_downstream(problem, _PASSES, beams_for=hold(problem, state.beams, 0.0))
        state.move_downstream(problem, served)
        return state.proposal
