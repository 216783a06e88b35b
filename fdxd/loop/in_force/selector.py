"""Selects what goes in force: the one way from a mode's step to the subscribers."""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from fdxd.kernels.layout import Indices
from fdxd.loop.driving.driver import Step
from fdxd.loop.in_force.books import InForce, Totals
from fdxd.loop.in_force.fallback import safe_allocation
from fdxd.loop.in_force.rate_floors import RateFloors
from fdxd.loop.live_problem import Change, LiveProblem
from fdxd.loop.tone_record import ToneRecord
from fdxd.model.allocation import Allocation
from fdxd.model.positions import span
from fdxd.problem.gate import Checked, check
from fdxd.problem.loading import Loaded, load
from fdxd.problem.mode import Proposal
from fdxd.problem.problem import Problem, Table

_ROUNDING_ROOM = 1e-5  # of a budget: what the gate's sums of PSDs may be short by
_WORTH_LOADING = 2e-3  # of the value: for a smaller gain, whole bits wait until the mode has come to rest
# Picking out more tones than this takes longer, and more memory, than rewriting all: a share of them, unless
# most must go, and so many tones times lines squared in any case.
_MOST_PICKED, _MOST_PICKED_ENTRIES = 0.4, 3_000_000
_MOST_DIP = 0.05  # of the value: an answer that would lose more by trimming solves first
_EMERGENCY = 0.1  # of the loaded line-tones: with so many overloaded, a slow solve comes second
_NOTHING = Totals(np.zeros((2, 1)), np.zeros((2, 1)))


class Phase(Enum):
    STARTING = auto()  # nothing is in force yet
    CLIMBING = auto()  # a step goes in force unless what is there is safe and better
    JOINING = auto()  # likewise, but only as far as the users who were there first keep their `RateFloors`
    HOLDING = auto()  # the rate has settled, and only tones that need it are rewritten


class StepBits(NamedTuple):
    """Bits per symbol of a step, whether or not it went in force."""

    carried: Table  # on its own tones, before any rounding
    loaded: Table  # likewise, as a modem would load them, but not trimmed to a maximum rate
    is_put_off: bool = False  # `loaded` is only reckoned, and a small gain is not in force


class Selector:
    """Owns the allocation in force. It alone marks tones as safe, and only once the gate has passed them."""

    in_force: InForce  # after STARTING
    _floors: RateFloors  # while JOINING

    def __init__(self, problem: LiveProblem, record: ToneRecord, start: Allocation | None) -> None:
        self._problem, self._record, self._start = problem, record, start
        self.phase = Phase.STARTING
        self._rounding_bits: Table | float = 0.0  # what whole bits added at the last rewriting of all tones
        self._best_loaded = 0.0  # the value of the best step that was loaded since the aims changed
        self._kept = 1.0  # the share of the value that trimming has left since the last step

    def previous(self) -> Allocation | None:
        """The allocation for a new mode to take over."""
        return self._start if self.phase is Phase.STARTING else self.in_force.allocation.whole()

    def note(self, change: Change) -> None:
        """Enter the phase that a change calls for, before the mode's answer to it."""
        self._best_loaded *= change is Change.VALUES
        if self.phase is Phase.STARTING:
            if self._start and change is not Change.EVERYTHING:
                self._carry_on(self._problem.steered(), self._start)
        elif change is Change.NEWCOMERS or (change is Change.VALUES and self.phase is Phase.JOINING):
            self._carry_on(self._as_in_force(), self.in_force.allocation.whole())
            if change is Change.NEWCOMERS:
                self.phase, self._floors = Phase.JOINING, RateFloors(self.in_force.totals.bits)
            elif self._floors.end_with_update(self.in_force):
                self._climb()
        elif change is not Change.VALUES:
            is_starved = (self.in_force.totals.bits < 1) & (self._problem.service.utility.base > 0)
            if change is Change.EVERYTHING and is_starved.any():
                self._record.unsafe[:] = True  # a storm's leavings go, however well the others do by them
            self._climb()

    def _climb(self) -> None:
        if self.phase is Phase.JOINING:
            del self._floors  # it may hold a whole allocation
        self.phase, self._start = Phase.CLIMBING, None

    def begin_holding(self) -> None:
        """Call it once the rate has settled: before that, holding would stop a mode short."""
        if self.phase is Phase.CLIMBING and self._problem.has_band:
            self.phase = Phase.HOLDING

    def end_joining(self) -> None:
        """Call it once the mode has got where it is going, to put in force the best that was kept back."""
        if self.phase is Phase.JOINING:
            withheld = self._floors.withheld
            if withheld and not self._is_better(self.in_force.totals, withheld.totals):
                self.in_force = withheld
            self._climb()

    def fall_back(self) -> None:
        """Put in force what is safe without a mode."""
        problem = self._problem.steered() if self.phase is Phase.STARTING else self._as_in_force()
        self._record.unsafe[:] = True  # the failure may have come in the middle of a rewrite
        self._adopt(None, problem, safe_allocation(problem, self.previous()))
        self._climb()

    def _as_in_force(self) -> Problem:
        """The problem with the orders in force, if the orders are the loop's to choose."""
        problem, edition = self._problem.steered(), self.in_force.allocation
        if not self._problem.ordering.orders:
            return problem
        return problem.ordered(edition.order_up.astype(int), edition.order_down.astype(int))

    def _carry_on(self, problem: Problem, previous: Allocation) -> None:
        """Keep the last spectra and beams, with the bits that they carry now, until the mode has better."""
        last = Proposal.of(previous)
        up, down = last.psd_up * (problem.weights_up > 0), last.psd_down * (problem.weights_down > 0)
        self._adopt(None, problem, check(problem, replace(last, psd_up=up, psd_down=down)))

    def trim(self, is_solving_slow: bool) -> bool:
        """Make all tones safe by taking bits off where the margin is gone; or return False to solve first."""
        if self.phase not in (Phase.CLIMBING, Phase.HOLDING):
            return False
        problem, in_force, utility = self._as_in_force(), self.in_force, self._problem.service.utility
        measured, old = in_force.measured(problem, self._is_whole), in_force.totals
        kept = self._kept * utility.value(measured.sums) / (utility.value(old.bits) or 1)
        loses_minimum = ((measured.sums < utility.minimum) & (old.bits >= utility.minimum)).any()
        if kept < 1 - _MOST_DIP or loses_minimum:
            # Only once, or a channel that never stands still would be trimmed to nothing.
            may_hurry = is_solving_slow and self._kept >= 1 - _MOST_DIP
            gap = 10 ** (self._problem.plan.profile.snr_gap_db / 10)
            if not (may_hurry and in_force.overloaded_share(problem, measured, gap) > _EMERGENCY):
                return False
        in_force.trim(problem, measured)
        self._record.unsafe[:], self._kept = False, kept
        return True

    def offer(self, step: Step, is_last: bool = False) -> StepBits:
        """Gate a step, which must cover the unsafe tones, and put in force what is worth while."""
        problem, checked, self._kept = step.problem, check(step.problem, step.proposal), 1.0
        if self.phase is Phase.JOINING:
            return StepBits(checked.bits, self._adopt_gently(problem, checked))
        may_hold = self.phase is Phase.HOLDING and self.in_force.has_orders_of(problem)
        if may_hold and self._adopt_some(step.tones, problem, checked):
            return StepBits(checked.bits, checked.bits + self._rounding_bits)
        if step.tones is None and not is_last and self._may_put_off(checked):
            return StepBits(checked.bits, checked.bits + self._rounding_bits, is_put_off=True)
        return StepBits(checked.bits, self._adopt(step.tones, problem, checked))

    def _may_put_off(self, checked: Checked) -> bool:
        """Whether loading whole bits would cost more than it gains. Rate limits need the real loading."""
        utility = self._problem.service.utility
        if self.phase is not Phase.CLIMBING or not self._is_whole or self._record.has_unsafe:
            return False
        if utility.has_minimum or utility.has_maximum:
            return False
        reckoned = utility.capped_value(checked.bits + self._rounding_bits)
        # What an earlier mode left in force must not decide which steps of this one are loaded.
        return reckoned < (1 + _WORTH_LOADING) * min(
            utility.value(self.in_force.totals.bits), self._best_loaded
        )

    def _adopt_some(self, tones: Indices | None, problem: Problem, checked: Checked) -> bool:
        """Hold what can be held and rewrite the rest; or return False if all these tones should go."""
        in_force, unsafe, is_sweep = self.in_force, self._record.unsafe, tones is None
        tones = np.arange(problem.tones) if tones is None else tones
        if len(changed := unsafe.nonzero()[0]):
            part = problem if len(changed) == len(tones) else problem.take(np.searchsorted(tones, changed))
            unsafe[span(changed)] = ~in_force.may_stay(part, changed)
        if np.count_nonzero(must_go := (unsafe | in_force.outdated)[span(tones)]) == len(tones):
            return False
        rows = in_force.worth_rewriting(tones, checked, must_go, self._problem.service).nonzero()[0]
        most = min(max(_MOST_PICKED * len(tones), 2 * must_go.sum()), _MOST_PICKED_ENTRIES / problem.lines**2)
        if len(rows) == len(tones) or (is_sweep and len(rows) > most):
            return False
        if len(rows):
            tones, checked = tones[rows], checked.take(rows)
            room = in_force.room(tones)
            if (over := (checked.spent > room * (1 - _ROUNDING_ROOM)).any()) or self._is_whole:
                problem = problem.part(rows, room)
            self._adopt(tones, problem, check(problem, checked.proposal) if over else checked)
        return True

    def _adopt_gently(self, problem: Problem, checked: Checked) -> Table:
        """Adopt as many tones as the floors allow. Returns the bits as loaded."""
        floors, loaded = self._floors, self._load(problem, checked, _NOTHING)
        if floors.allow(loaded.sent.bits, self.in_force):
            self._commit(None, problem, loaded, _NOTHING)
            return loaded.untrimmed
        if not (floors.withheld and self._is_better(floors.withheld.totals, _NOTHING.plus(loaded.sent))):
            floors.withheld = self._booked(problem, loaded)
        if mixed := floors.tempered(problem, checked, loaded.sent.bits, self.in_force):
            gentle = self._load(problem, mixed, _NOTHING)
            if floors.allow(gentle.sent.bits, self.in_force):
                self._commit(None, problem, gentle, _NOTHING)
        return loaded.untrimmed

    def _adopt(self, tones: Indices | None, problem: Problem, checked: Checked) -> Table:
        """Load these tones, or all, and offer them whole. Returns the bits as loaded."""
        others = _NOTHING if tones is None else self.in_force.totals_without(tones)
        self._commit(tones, problem, loaded := self._load(problem, checked, others), others)
        if tones is None:
            self._rounding_bits = loaded.untrimmed - checked.bits
            self._best_loaded = max(self._best_loaded, self._problem.service.utility.value(loaded.sent.bits))
        return loaded.untrimmed

    @property
    def _is_whole(self) -> bool:
        return self._problem.plan.settings.whole_bits

    def _load(self, problem: Problem, checked: Checked, others: Totals) -> Loaded:
        utility, share = self._problem.service.utility, problem.tones / len(self._problem.tone)
        most = utility.maximum - others.bits if utility.has_maximum else None
        return load(problem, checked, self._is_whole, most, share)

    def _is_better(self, one: Totals, other: Totals) -> bool:
        return self._problem.service.utility.rank(*one) > self._problem.service.utility.rank(*other)

    def _booked(self, problem: Problem, loaded: Loaded) -> InForce:
        return InForce(problem, loaded, self._problem, is_settling=self.phase is Phase.HOLDING)

    def _commit(self, tones: Indices | None, problem: Problem, loaded: Loaded, others: Totals) -> None:
        totals = others.plus(loaded.sent)
        if not self._record.has_unsafe and self._is_better(self.in_force.totals, totals):
            return
        if tones is None:
            self.in_force, self._record.unsafe[:] = self._booked(problem, loaded), False
        else:
            self.in_force.rewrite(tones, problem, loaded, totals)
            self._record.unsafe[span(tones)] = False
        if self.phase is Phase.STARTING:
            self._climb()
