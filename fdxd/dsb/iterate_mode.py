"""What every mode that keeps an `Iterate` can offer the loop."""

from typing import Any, Self

import numpy as np

from fdxd.dsb.iterate import Iterate
from fdxd.kernels.layout import Indices
from fdxd.problem.mode import Proposal
from fdxd.problem.offers import Admitting, Tonewise
from fdxd.problem.problem import ByUser, Problem, weighted

_OVERDRAFT = 1.001  # the gate takes it back; without it, tones that are all at their mask would raise lambda
_LARGEST_LOG_RATIO = 2.0


class IterateMode(Tonewise, Admitting):
    """Set `state` in `__init__`. A subclass with further arrays for each tone narrows them in `narrowed`."""

    state: Iterate
    is_narrow = False
    keeps_vectors = True  # whether `widen` brings back the beams and filters too

    def __init__(self, problem: Problem, settings: Any, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self._levels_reckoned: object = None  # the multipliers that the two figures below are about
        self._spent_since: ByUser | float = 0.0
        self._starved_nats = 0.0

    def narrowed(self, part: Problem, tones: Indices) -> Self:
        """The tones pay the whole binder's price for power, or more if too little is left for them."""
        narrow, state = object.__new__(type(self)), self.state
        vars(narrow).update(vars(self), is_narrow=True, state=state.take(tones, when_read=True))
        narrow.problem = part.rationed(part.budgets * _OVERDRAFT, state.level_up, state.level_down)
        return narrow

    def widen(self, narrow: Self, tones: Indices) -> float:
        """Freed power is worth lambda elsewhere, and a lambda that had to rise shows a want of power."""
        state, problem = self.state, self.problem
        if self._levels_reckoned is not state.level_down:
            self._levels_reckoned, self._spent_since, self._starved_nats = state.level_down, 0.0, 0.0
        positions = np.arange(len(tones))
        self._spent_since = self._spent_since + narrow.state.spent_on(positions) - state.spent_on(tones)
        (state.put if self.keeps_vectors else state.put_spectra)(tones, narrow.state, positions)
        ours = state.levels
        if narrow.state.level_up is not state.level_up or narrow.state.level_down is not state.level_down:
            theirs = narrow.state.levels
            at_stake = np.minimum(theirs * problem.budgets / problem.tones, problem.weights) * len(tones)
            log_ratio = np.minimum(np.log(theirs / ours), _LARGEST_LOG_RATIO)
            self._starved_nats += weighted(at_stake, log_ratio**2) / 2
        return self._starved_nats + weighted(ours, abs(self._spent_since))

    def admit(self, before: Problem) -> None:
        self.state.admit(self.problem, before)
