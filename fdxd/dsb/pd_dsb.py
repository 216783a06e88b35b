"""FDX-PD-DSB, Algorithm 3 of Verdyck et al."""

from collections.abc import Callable, Iterator
from typing import Literal, Self

import numpy as np

from fdxd.dsb.balanced import balanced_slices
from fdxd.dsb.iterate import Iterate
from fdxd.dsb.iterate_mode import IterateMode
from fdxd.dsb.orders import order_trial
from fdxd.dsb.search import Search
from fdxd.kernels.layout import Indices
from fdxd.model.errors import require_within
from fdxd.problem.mode import ModeSettings, Proposal
from fdxd.problem.offers import Appraisal, Orders, Scouted, Sliced, TriesOrders
from fdxd.problem.problem import Problem
from fdxd.problem.slices import Slices


class PdDsbSettings(ModeSettings, frozen=True):
    """The `[modes.pd-dsb]` table."""

    update: Literal["auto", "balanced", "alternating", "jacobi"] = "auto"
    start: Literal["auto", "flat", "by-weight"] = "auto"
    step_decay: float = 0.0  # epsilon in line 11
    passes: int = 4  # the most evaluations of the downstream dual function in one iteration
    accuracy: float = 3e-3  # a smaller Newton step ends them early

    def __post_init__(self) -> None:
        require_within("step_decay", self.step_decay, 0, 0.99)
        require_within("passes", self.passes, 1, 1000)
        require_within("accuracy", self.accuracy, 0, 1)

    def resolved(self, as_in_the_paper: bool) -> tuple[str, str]:
        """The update rule and the start, with "auto" decided."""
        update, start = ("alternating", "flat") if as_in_the_paper else ("balanced", "by-weight")
        return update if self.update == "auto" else self.update, start if self.start == "auto" else self.start


class PdDsb(IterateMode, Scouted, Sliced, TriesOrders):
    """FDX-PD-DSB: prices, spectra and beams optimised together."""

    Settings = PdDsbSettings
    settings: PdDsbSettings
    explores_through_updates = True

    def __init__(self, problem: Problem, settings: PdDsbSettings, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self.state = Iterate.start(problem, previous)
        _, start = settings.resolved(problem.as_in_the_paper)
        favours_downstream = problem.down.weights.sum() > problem.up.weights.sum() and not problem.fair
        if previous is None and start == "by-weight" and favours_downstream:
            self.state.quieten_upstream(problem, 1.0)
        self._search = Search(problem)
        self._step_size, self._evaluations, self._answers = 1.0, 0, False
        self._heard = self._filters_follow()

    def update(self, problem: Problem, tones: Indices) -> None:
        super().update(problem, tones)
        self._step_size = 1.0
        self._search.touch(tones)
        # What the NTs hear is left as it was: the old beams leak on the new channel, and prices taken from
        # that leakage would give up on users whom the next beams serve well.
        if (heard := self._filters_follow()) != self._heard:
            self.state.listen(problem)
            self._heard = heard

    def narrowed(self, part: Problem, tones: Indices) -> Self:
        narrow = super().narrowed(part, tones)
        narrow._step_size = 1.0
        self._search.touch(tones)
        self._heard, narrow._answers = self._filters_follow(), True
        return narrow

    def widen(self, narrow: Self, tones: Indices) -> float:
        self._evaluations = narrow._evaluations
        return super().widen(narrow, tones)

    def follow(self, scout: Self, nearest: Indices) -> None:
        """The beams stay until the next are aimed, and the filters until `update`."""
        self.state.put_spectra(np.arange(len(nearest)), scout.state, nearest)
        self.state.level_up, self.state.level_down = scout.state.level_up, scout.state.level_down
        self._heard = None

    def _filters_follow(self) -> object:
        stamps = list(map(self.problem.paths.stamp, ("h_up", "h_echo", "noise_up", "error_up")))
        return stamps, self.problem.up.disturbers.tobytes()

    def _move(self) -> Slices[int]:
        """One outer iteration. Returns the evaluations of the downstream dual function."""
        problem, state, settings, step = self.problem, self.state, self.settings, self._step_size
        if self._answers:  # new beams and filters win back nearly all, and the upstream's spectra can wait
            self._answers, served = False, state.best_downstream(problem, settings.passes, settings.accuracy)
            state.move_downstream(problem, served)
            state.listen(problem)
            return served.passes
        rule, _ = settings.resolved(problem.as_in_the_paper)
        if rule == "balanced":
            return (yield from balanced_slices(problem, state, settings.passes, settings.accuracy, step))
        filled = state.best_upstream(problem)
        if rule == "alternating":
            state.move_upstream(filled, step)
        yield
        served = state.best_downstream(problem, settings.passes, settings.accuracy)
        yield
        if rule == "jacobi":
            state.move_upstream(filled, step)
        state.move_downstream(problem, served, step)
        yield
        state.listen(problem)
        return served.passes

    def explore(self) -> Iterator[bool]:
        return self._search.explore(lambda: self.problem, self.state)

    def order_trial(self) -> Callable[[Orders], Appraisal]:
        return order_trial(self.problem, self.state)

    def slices(self) -> Slices[Proposal]:
        passes = yield from self._move()
        self._evaluations += passes
        self._step_size *= 1 - self._step_size * self.settings.step_decay
        self.details = {"dual_evaluations": self._evaluations}
        return self.state.proposal
