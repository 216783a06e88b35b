"""Makes the mode, keeps it informed, and steps it on all tones or on a few."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.layout import Indices
from fdxd.loop.deciding.machine import News
from fdxd.loop.deciding.rate_judge import RateJudge, Threshold
from fdxd.loop.driving.improver import Improver
from fdxd.loop.driving.scouting import is_worth_scouting, scouting
from fdxd.loop.in_force.books import InForce
from fdxd.loop.in_force.selector import Step
from fdxd.loop.posing.live_problem import LiveProblem
from fdxd.problem.blame import in_the_mode
from fdxd.problem.mode import Mode, Proposal
from fdxd.problem.offers import Admitting, Scouted, Sliced, Tonewise
from fdxd.problem.problem import Problem
from fdxd.problem.slices import Slices, finished

_OWN_PACKAGES = ("fdxd.", "fdxd_plugins.")
_LARGE_WORK = 16_000_000  # tones times lines cubed: an iteration on less is itself a short slice


@dataclass(eq=False)
class _Focus:
    """A few tones, and a mode for them alone."""

    tones: Indices  # their positions
    part: Problem  # of those tones, with the budgets that the others leave
    narrow: Tonewise  # the mode for them
    judge: RateJudge | None = None  # of their rate; None before their first step is judged


class Driver:
    """Owns the mode, which only ever gets a problem that is `lent`."""

    def __init__(
        self, live: LiveProblem, previous: Proposal | None, progress: Callable[[float], None]
    ) -> None:
        problem = live.steered()
        lent = problem.lent()
        with in_the_mode():
            self.mode: Mode = live.setup.mode(lent, live.setup.mode_settings, previous)  # the algorithm
            self.mode.progress = progress
        self.improver = Improver(self.mode, live.ordering)  # the mode's search and trials
        self.improver.note_news(live.setup.settings.search)
        self.steps = 0  # that the mode has begun, on all tones or a few
        self.regret_nats = 0.0  # weighted; what a step on all tones may gain, after steps on a few
        self._told = problem  # what the mode was last given
        self._untold: NDArray[np.bool_] | None = None  # the tones to name in `Mode.update`, if that is due
        self._admit_since: Problem | None = None  # the problem before newcomers, if `Mode.admit` is due
        self._focus: _Focus | None = None  # the few tones that are being iterated on
        self._under_way: Slices[Proposal] | None = None  # a step on all tones
        self._scouting: Slices[None] | None = None  # comes before the second such step
        if previous is None and isinstance(self.mode, Scouted) and is_worth_scouting(live):
            self._scouting = scouting(live, self.mode)

    @property
    def is_large(self) -> bool:
        """Whether an answer should not wait for a step on all tones."""
        return self.is_slow_on(None)

    def is_slow_on(self, tones: int | None) -> bool:
        """Whether it should not wait for a step on so many. None is all."""
        return (tones or self._told.tones) * self._told.lines**3 > _LARGE_WORK

    @property
    def is_busy(self) -> bool:
        with in_the_mode():
            return bool(self.mode.busy)

    @property
    def is_mid_step(self) -> bool:
        return self._under_way is not None or self._scouting is not None

    @property
    def settling_steps(self) -> int:
        """The steps for a changed tone alone; none if the mode can only iterate on all."""
        return self.mode.settling_steps if isinstance(self.mode, Tonewise) else 0

    @property
    def details(self) -> dict[str, float]:
        """The mode's own figures."""
        mode = self._focus.narrow if self._focus else self.mode
        with in_the_mode():
            return {str(name): float(value) for name, value in mode.details.items()}

    def follows(self, news: News, tones: Indices, search: bool) -> bool:
        """Note news of these tones for the mode's next step. Returns False if it takes a new mode.

        `search` is the setting of that name.
        """
        if news is News.UNCHANGED:
            return True
        if news is News.EVERYTHING:
            return False
        if news is News.NEWCOMERS:
            if not isinstance(self.mode, Admitting):
                return False
            self._admit_since = self._told
        self.close_focus()
        if self._untold is None:
            self._untold = np.zeros(self._told.tones, bool)
        self._untold[tones] = True
        self.improver.note_news(search)
        return True

    def focus_is_still(self, rate: float, tolerance: float) -> bool:
        """Say whether the rate of the few tones stands still. Call it once for each step on them."""
        if self._focus is None:
            return False
        if self._focus.judge is None:
            self._focus.judge = RateJudge(Threshold(tolerance))
        self._focus.judge.note(rate)
        return self._focus.judge.is_still

    def close_focus(self) -> None:
        """Hand the work on a few tones back to the whole mode."""
        if self._focus is not None:
            assert isinstance(self.mode, Tonewise)
            with in_the_mode():
                self.regret_nats = float(self.mode.widen(self._focus.narrow, self._focus.tones))
            self._focus = None

    def step_all(self, problem: Problem) -> Step:
        """A whole step on all tones, in place of one that is under way."""
        self._under_way = None
        if self.steps:
            self._scouting = None  # it comes right after the first step, or never
        self.close_focus()
        return Step(None, problem, finished(self._slices(problem)))

    def slice_all(self, live: LiveProblem) -> Step | None:
        """Do the next slice of a step on all tones. The last returns it, with the problem as it is then."""
        if self._scouting is not None:
            for _ in self._scouting:
                return None
            self._scouting = None
        problem = live.steered()
        if not self.is_large:
            return self.step_all(problem)
        self.close_focus()
        if self._under_way is None:
            self._under_way = self._slices(problem)
        try:
            next(self._under_way)
        except StopIteration as ended:
            self._under_way = None
            return Step(None, problem, ended.value)
        return None

    def _tell(self, problem: Problem) -> None:
        """Give the mode all the news that it has not had yet."""
        if problem is not self._told or self._untold is not None:
            tones = np.empty(0, int) if self._untold is None else self._untold.nonzero()[0]
            with in_the_mode():
                self.mode.update(problem.lent(), tones)
            self._told = problem
            self._untold = None
        if self._admit_since is not None:
            assert isinstance(self.mode, Admitting)
            with in_the_mode():
                self.mode.admit(self._admit_since.lent())
            self._admit_since = None

    def _slices(self, problem: Problem) -> Slices[Proposal]:
        self._tell(problem)
        self.regret_nats = 0.0
        self.steps += 1
        yield
        with in_the_mode():
            if isinstance(self.mode, Sliced) and type(self.mode).step is Sliced.step:
                proposal = yield from self.mode.slices()
            else:
                proposal = self.mode.step()
        yield
        return proposal

    def step_on(self, tones: Indices, in_force: InForce, problem: Problem) -> Step | None:
        """Step on these tones alone, to fit in with the others of `in_force`; None if that cannot be done.

        Weights and orders stay those of the last step on all tones, if that had the channel of `problem`.
        """
        if self._told.paths is not problem.paths or not in_force.has_orders_of(self._told):
            return None
        self.steps += 1
        if self._focus is None or self._focus.tones.tobytes() != tones.tobytes():
            self.close_focus()
            part = self._told.part(tones, in_force.room(tones))
            if not isinstance(self.mode, Tonewise):
                with in_the_mode():
                    proposal = self.mode.answer(part.lent(), tones.copy())
                return Step(tones, part, proposal) if proposal else None
            with in_the_mode():
                self._focus = _Focus(tones, part, self.mode.narrowed(self._lent(part), tones.copy()))
            if self._untold is not None:
                self._untold[tones] = False
        with in_the_mode():
            return Step(tones, self._focus.part, self._focus.narrow.step())

    def _lent(self, part: Problem) -> Problem:
        """The part as a mode may have it.

        fdxd's own modes get it as it is: they write to no limit, and the copy adds a thirtieth to an answer.
        """
        return part if type(self.mode).__module__.startswith(_OWN_PACKAGES) else part.lent()
