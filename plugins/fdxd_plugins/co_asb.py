"""Constant-offset autonomous spectrum balancing: Algorithm 3 with prices that stay as they are."""

import copy
from typing import Any

import numpy as np

from fdxd import InputError
from fdxd.modes import Iterate, Mode, ModeSettings, Problem, Proposal, aim


class CoAsbSettings(ModeSettings, frozen=True):
    """The `[modes.co-asb]` table."""

    refresh_updates: int = 0  # freeze the prices anew after this many changes of the channel; 0 is never

    def __post_init__(self) -> None:
        if self.refresh_updates < 0:
            raise InputError("refresh_updates must be 0 or more")


class CoAsb(Mode):
    """CO-ASB: prices frozen at the allocation that it takes over, or at zero-forcing."""

    Settings = CoAsbSettings
    settings: CoAsbSettings

    def __init__(self, problem: Problem, settings: CoAsbSettings, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self._state = Iterate.start(problem, previous)
        self._updates = 0
        self._freeze()

    def _freeze(self) -> None:
        self._reference = copy.copy(self._state)  # moves replace an iterate's arrays, and write to none
        self._price()

    def _price(self) -> None:
        problem, reference = self.problem, self._reference
        self._price_up = reference.price_up(problem)
        self._price_down = reference.price_down(problem, reference.noise_down(problem))

    def update(self, problem: Problem, tones: Any) -> None:
        before = self.problem
        super().update(problem, tones)
        self._state.listen(problem)
        self._updates += len(tones) > 0
        if 0 < self.settings.refresh_updates <= self._updates:
            self._updates = 0
            self._freeze()
        elif not np.array_equal(
            [before.up.weights, before.down.weights], [problem.up.weights, problem.down.weights]
        ):
            self._price()  # a price is a weighted loss, so the same reference gives new ones

    def step(self) -> Proposal:
        problem, state = self.problem, self._state
        state.move_upstream(state.best_upstream(problem, price=self._price_up))
        # With A constant the multipliers chase no moving target, so one pass for each iteration does.
        served = state.best_downstream(problem, passes=1, beams_for=aim(problem, *self._price_down))
        state.move_downstream(problem, served)
        state.listen(problem)
        return state.proposal
