"""Algorithm 3 with constant prices: what IWF and CO-ASB share.

With the prices constant, the best beams follow only the channel and the multipliers, and the best filters
only the channel and the spectra. Each sits at an optimum, where a small error costs its square. So both are
kept until what they follow has moved, and most iterations only water-fill: N^2 operations on a tone instead
of N^3. The gate, which remembers the crosstalk of vectors that have not changed, is spared the same work.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from fdxd.kernels import Filters, Spectrum, take_tones
from fdxd.modes import Iterate, IterateMode, Problem, Proposal, Scouted, hold

Aim = Callable[[Spectrum], Filters]

_MOVED = 0.1  # as a share, weighted by power
_FEXT_MEMORY = (
    0.65  # answering the latest FEXT alone, users of either direction fall silent and return by turns
)


def _moved(now: Spectrum, then: Spectrum, weight: Spectrum | None = None) -> bool:
    change = now - then
    np.abs(change, out=change)
    moved, whole = (v.sum() if weight is None else np.einsum("nk,nk", v, weight) for v in (change, now))
    return bool(moved > _MOVED * whole)


class ConstantPrices(IterateMode, Scouted):
    settling_steps = 1  # under constant prices, one step already gives a tone the best beams and spectra
    keeps_vectors = False  # the next step on all tones makes new ones anyway
    price_up: Spectrum

    def __init__(self, problem: Problem, settings: Any, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self.state = Iterate.resume(problem, previous) if previous else self.cold_start()
        self._aimed_at: Spectrum | None = None  # the multipliers for which the beams are the best
        self._held: Aim | None = None
        self._heard = self._filters_follow()
        self._stamp_down = problem.paths.down.stamp
        self._stamp = problem.paths.stamp("any")

    @abstractmethod
    def cold_start(self) -> Iterate:
        """Make the state to begin with, if there is no allocation to take over."""

    @abstractmethod
    def best_beams(self) -> Aim:
        """Equation (46a) under the constant A."""

    @abstractmethod
    def beam_price(self) -> Spectrum | float:
        """t^H A t for the present beams."""

    def forget_beams(self) -> None:
        self._aimed_at = self._held = None

    def _filters_follow(self) -> tuple[Spectrum, Spectrum]:
        return self.state.psd_up, self.state.psd_down

    def _listen(self) -> None:
        self.state.listen(self.problem)
        self._heard = self._filters_follow()

    def update(self, problem: Problem, tones: Any) -> None:
        reordered = (problem.down.disturbers != self.problem.down.disturbers).any()
        is_reordered_up = (problem.up.disturbers != self.problem.up.disturbers).any()
        super().update(problem, tones)
        if len(tones) or is_reordered_up or problem.paths.stamp("any") is not self._stamp:
            self._stamp = problem.paths.stamp("any")
            self._listen()
        if reordered or problem.paths.down.stamp != self._stamp_down:
            self._stamp_down = problem.paths.down.stamp
            self.forget_beams()

    def narrowed(self, part: Problem, tones: Any) -> Self:
        narrow = super().narrowed(part, tones)
        narrow.price_up = take_tones(self.price_up, tones)
        narrow.forget_beams()
        narrow._listen()
        return narrow

    def widen(self, narrow: Self, tones: Any) -> float:
        self.forget_beams()
        return super().widen(narrow, tones)

    def admit(self, before: Problem) -> None:
        super().admit(before)
        self.forget_beams()

    def follow(self, scout: Self, nearest: Any) -> None:
        self.state.level_up, self.state.level_down = scout.state.level_up, scout.state.level_down
        self.state.diagonal = take_tones(scout.state.diagonal, nearest, padding=1)

    def step(self) -> Proposal:
        problem, state = self.problem, self.state
        search = not self.is_narrow  # a few tones take the binder's price of power as one more constant
        state.move_upstream(state.best_upstream(problem, search, self.price_up))
        if self._aimed_at is None or _moved(state.diagonal, self._aimed_at, state.wire):
            self._aimed_at, self._held, beams_for = state.diagonal, None, self.best_beams()
        else:
            beams_for = self._held = self._held or hold(problem, state.beams, self.beam_price())
        # With A constant the multipliers chase no moving target, so one pass in each iteration does.
        fext = state.fext
        state.move_downstream(problem, state.best_downstream(problem, 1, search=search, beams_for=beams_for))
        if not self.is_narrow:
            state.fext += _FEXT_MEMORY * (fext - state.fext)
        echo_moved = problem.paths.echo is not None and (
            not self._held or _moved(state.psd_down, self._heard[1])
        )
        if echo_moved or _moved(state.psd_up, self._heard[0]):
            self._listen()
        elif not self.is_narrow:  # else there is no next step before they listen again
            gain_before = state.gain_up
            state.listen_as_before(problem)
            state.gain_up = state.gain_up + _FEXT_MEMORY * (gain_before - state.gain_up)
        return state.proposal
