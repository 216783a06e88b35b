"""Iterative water-filling: Algorithm 3 with every price at zero."""

from functools import partial
from typing import Any

import numpy as np

from fdxd.kernels import matched
from fdxd.modes import Iterate, Mode, Problem, Proposal

_PASSES = 2


class Iwf(Mode):
    """Iterative water-filling: each user for itself, with matched-filter beams."""

    def __init__(self, problem: Problem, settings: Any, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self._state = Iterate.start(problem, previous)
        self._no_price = np.zeros_like(problem.mask)

    def update(self, problem: Problem, tones: Any) -> None:
        super().update(problem, tones)
        self._state.listen(problem)
        self._state.measure(problem)

    def step(self) -> Proposal:
        problem, state = self.problem, self._state
        state.move_upstream(state.best_upstream(problem, price=self._no_price))
        beams_for = partial(matched, problem.paths.down)  # (46a) with A = 0
        state.move_downstream(problem, state.best_downstream(problem, _PASSES, beams_for=beams_for))
        state.listen(problem)
        return state.proposal
