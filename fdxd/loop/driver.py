"""Makes the mode, keeps it informed, and steps it on all tones or on a few."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.layout import Indices
from fdxd.link.mode import Mode, Proposal
from fdxd.link.offers import Admitting, Tonewise
from fdxd.link.problem import Problem
from fdxd.loop.convergence import Convergence
from fdxd.loop.improver import Improver
from fdxd.loop.in_force import InForce
from fdxd.loop.situation import Situation


class Step(NamedTuple):
    tones: Indices | None  # None is all
    problem: Problem  # of those tones
    proposal: Proposal


@dataclass(eq=False)
class _Focus:
    """A few tones, and a mode for them alone."""

    tones: Indices
    part: Problem
    narrow: Tonewise
    convergence: Convergence | None = None


class Driver:
    def __init__(
        self, situation: Situation, previous: Proposal | None, progress: Callable[[float], None]
    ) -> None:
        plan, problem = situation.plan, situation.steered()
        self.mode: Mode = plan.mode(problem, plan.mode_settings, previous)
        self.improver = Improver(self.mode, situation.ordering)
        self.mode.progress = progress
        self.regret_nats = 0.0  # what a step on all tones may gain, after steps on a few
        self._told = problem  # what the mode was last given
        self._untold: NDArray[np.bool_] = np.zeros(problem.tones, bool)  # tones that have changed since
        self._told_all = True
        self._admit_since: Problem | None = None
        self._focus: _Focus | None = None

    @property
    def settling_steps(self) -> int:
        """For a changed tone alone; none if the mode can only iterate on all."""
        return self.mode.settling_steps if isinstance(self.mode, Tonewise) else 0

    @property
    def details(self) -> dict[str, float]:
        figures = (self._focus.narrow if self._focus else self.mode).details
        return {str(name): float(value) for name, value in figures.items()}

    def note(self, changed: Indices | None) -> None:
        """The channel has changed on these tones, or on any."""
        self.close_focus()
        self._untold[slice(None) if changed is None else changed] = True
        self._told_all = False

    def admit(self) -> bool:
        """Whether the mode can take newcomers. If so, it does at the next step on all tones."""
        self._admit_since = self._told if isinstance(self.mode, Admitting) else None
        return self._admit_since is not None

    def focus_is_calm(self, rate: float, tolerance: float) -> bool:
        """Call it once for each step on a few tones."""
        if self._focus is None:
            return False
        self._focus.convergence = self._focus.convergence or Convergence(tolerance)
        return self._focus.convergence.reached(rate)

    def close_focus(self) -> None:
        """Hand the work on a few tones back to the whole mode."""
        if (focus := self._focus) is not None:
            assert isinstance(self.mode, Tonewise)
            self._focus, self.regret_nats = None, self.mode.widen(focus.narrow, focus.tones)

    def step_all(self, problem: Problem) -> Step:
        self.close_focus()
        if problem is not self._told or not self._told_all:
            self.mode.update(problem, np.flatnonzero(self._untold))
            self._told, self._told_all, self._untold[:] = problem, True, False
        if self._admit_since is not None:
            assert isinstance(self.mode, Admitting)
            self.mode.admit(self._admit_since)
        self._admit_since, self.regret_nats = None, 0.0
        return Step(None, problem, self.mode.step())

    def step_on(self, tones: Indices, in_force: InForce) -> Step | None:
        """On these tones alone, to fit in with the others of `in_force`; None if that cannot be done.

        Weights and orders stay those of the last step on all tones.
        """
        if not in_force.has_orders_of(self._told):
            return None
        if self._focus is None or self._focus.tones.tobytes() != tones.tobytes():
            self.close_focus()
            part = self._told.part(tones, in_force.room(tones))
            if not isinstance(self.mode, Tonewise):
                proposal = self.mode.answer(part, tones)
                return Step(tones, part, proposal) if proposal else None
            self._focus, self._untold[tones] = _Focus(tones, part, self.mode.narrowed(part, tones)), False
        return Step(tones, self._focus.part, self._focus.narrow.step())
