"""Selects what goes in force: the one way from a mode's step to the subscribers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdxd.kernels.layout import Indices
from fdxd.loop.deciding.machine import News, Writing
from fdxd.loop.deciding.tone_record import ALL, ToneRecord
from fdxd.loop.in_force.books import NO_TONES, InForce, Totals
from fdxd.loop.in_force.fallback import safe_allocation
from fdxd.loop.in_force.keeping import kept, proposal_from
from fdxd.loop.in_force.rate_floors import RateFloors
from fdxd.loop.in_force.trimmer import Trimmer
from fdxd.loop.posing.live_problem import LiveProblem
from fdxd.loop.selling.utility import Utility
from fdxd.loop.selling.weights import Users
from fdxd.model.allocation import Allocation
from fdxd.model.positions import span
from fdxd.model.tables import Tables
from fdxd.problem.gate import Checked, check
from fdxd.problem.loading import Loaded, loading
from fdxd.problem.min_bits import with_min_bits
from fdxd.problem.mode import Proposal
from fdxd.problem.paths import ANY_ARRAY, Paths
from fdxd.problem.problem import ByUser, Problem
from fdxd.problem.slices import Slices, finished

_ROUNDING_ROOM = 1e-5  # of a budget: what the gate's sums of PSDs may be short by
_WORTH_LOADING = 2e-3  # of the value: for a smaller gain, whole bits wait until the mode has come to rest
# Picking out more tones than this spares the data path too little, for the time and memory that it takes.
_MOST_PICKED = 0.8  # of the tones, unless most of those must go
_MOST_PICKED_ENTRIES = 3_000_000  # tones times lines squared
_MOVED_BY_A_PLAN = 0.05  # of a user's rate
_WORTH_A_RESTART = 0.01  # of the rates: for a smaller gain, an earlier run's tables stay


class Step(NamedTuple):
    """One outer iteration of the mode."""

    tones: Indices | None  # their positions; None is all
    problem: Problem  # of those tones; the loop's own, which the mode has never seen
    proposal: Proposal  # the mode's, for those tones


class StepBits(NamedTuple):
    """Bits per symbol of a step, (direction, line), whether or not it went in force."""

    carried: ByUser  # on its own tones, before any rounding or code
    loaded: ByUser  # the payload, as a modem would load it, but not trimmed to a maximum rate
    is_put_off: bool = False  # `loaded` is only reckoned, and nothing of the step is in force


class Selector:
    """Owns the allocation in force. It alone marks tones as safe, and only once the gate has passed them."""

    def __init__(self, problem: LiveProblem, record: ToneRecord, start: Allocation | None) -> None:
        # Is told the size of a matrix before new tables join the old ones, which is when memory peaks.
        self.make_room: Callable[[int], None] = lambda size_bytes: None
        self._problem = problem  # what every allocation is gated on
        self._record = record  # which tones are unsafe
        self._start = start  # to go on from, until something is in force
        self._in_force: InForce | None = None  # None before the first answer
        self._floors: RateFloors | None = None  # that protect the other users, while newcomers join
        self._rounding_bits: ByUser | float = 0.0  # per symbol; what whole bits added when all were loaded
        self._best_loaded = 0.0  # the value of the best step that was loaded since the setup changed
        self._is_void = False  # what is in force was gated under other limits, so no tone of it may be held
        self._is_resumed = False  # it is an earlier run's, and the mode has not yet arrived
        self._trimmer = Trimmer(problem, record)  # answers without solving, where that loses little

    @property
    def in_force(self) -> InForce:
        assert self._in_force is not None
        return self._in_force

    @property
    def _utility(self) -> Utility:
        return self._problem.steering.utility

    @property
    def _is_whole(self) -> bool:
        return self._problem.setup.settings.whole_bits

    def previous(self) -> Allocation | None:
        """The allocation for a new mode to take over."""
        return self._start if self._in_force is None else self._in_force.tables.whole()

    def meet(self, news: News, writing: Writing) -> bool:
        """Prepare for the mode's answer to this news. Returns whether newcomers have now joined."""
        if news > News.VALUES:
            self._best_loaded = 0.0
            self._floors = None
        if news > News.VALUES and self._record.has_unsafe:  # all are safe only if they were just resumed
            self._is_void |= news > News.PLAN
            self._is_resumed = False
        if writing is Writing.STARTING:
            if self._start and news is not News.EVERYTHING:
                self._carry_on(self._problem.steered(), self._start)
        elif writing is Writing.JOINING:
            self._carry_on(self._as_in_force(), self.in_force.tables.whole())
            if self._floors is None:
                self._floors = RateFloors(self.in_force.totals.bits)
            elif self._floors.end_with_update(self.in_force):
                self._floors = None
                return True
        elif news is News.NEWCOMERS:  # they wait until the mode has arrived
            problem, tables = self._as_in_force(), self.in_force.tables.whole()
            if not self._keep(problem, tables):
                self._carry_on(problem, tables)
        elif news is News.EVERYTHING and self.starved().any():
            self._record.mark_unsafe(ALL)  # a storm's leavings go, however well the others do by them
        return False

    def resume(self) -> bool:
        """Put the starting tables in force, if tones may be held and they can be kept. Returns whether so."""
        start = self._start
        if not (isinstance(start, Tables) and self._problem.has_band):
            return False
        problem = self._problem.steered()
        if problem.up.order is not None:
            problem = problem.ordered(start.order_up.astype(int), start.order_down.astype(int))
        self._is_resumed = self._keep(problem, start)
        return self._is_resumed

    def _keep(self, problem: Problem, tables: Tables) -> bool:
        """Put tables in force under new limits, if they can be `kept`. Returns whether so."""
        in_force = kept(self._problem, problem, tables)
        if in_force is None:
            return False
        self._replace(in_force)
        return True

    def _replace(self, in_force: InForce) -> None:
        """Put in force what has passed the gate on all tones."""
        self._in_force = in_force
        self._start = None
        self._is_void = False
        self._record.mark_safe(ALL)

    def starved(self) -> Users:
        """The users who have a weight and may have a rate, but have less than a bit in each symbol."""
        utility = self._utility
        return (self.in_force.totals.bits < 1) & (utility.base > 0) & (utility.maximum >= 1)

    def end_joining(self) -> None:
        """Put in force the best that was kept back. Call it once the mode has got where it is going."""
        withheld = self._floors.withheld if self._floors else None
        if withheld and not self._is_better(self.in_force.totals, withheld.totals):
            self._in_force = withheld
        self._floors = None

    def fall_back(self) -> None:
        """Put in force what is safe without a mode."""
        problem = self._problem.steered() if self._in_force is None else self._as_in_force()
        self._floors = None
        self._record.mark_unsafe(ALL)  # the failure may have come in the middle of a rewrite
        finished(self._adopting(None, problem, safe_allocation(problem, self.previous()), Writing.CLIMBING))

    def _as_in_force(self) -> Problem:
        """The problem with the orders in force, if the orders are the loop's to choose."""
        problem = self._problem.steered()
        if not self._problem.ordering.orders:
            return problem
        tables = self.in_force.tables
        return problem.ordered(tables.order_up.astype(int), tables.order_down.astype(int))

    def _carry_on(self, problem: Problem, previous: Allocation) -> None:
        """Keep the last spectra and beams, with the bits that they carry now, until the mode has better."""
        checked = check(problem, proposal_from(problem, previous))
        finished(self._adopting(None, problem, checked, Writing.CLIMBING))

    def trim(self, is_solving_slow: bool) -> bool:
        """Make the unsafe tones safe without solving; or return False, if that would lose too much.

        It renews feedback, and takes off the bits that have lost their margin or are above a maximum rate.
        """
        if not self._record.has_unsafe:
            return True
        is_trimmed = self._trimmer.trim(self.in_force, self._as_in_force(), is_solving_slow)
        if is_trimmed:
            self._record.mark_safe(ALL)
        return is_trimmed

    def offering(self, step: Step, writing: Writing, is_last: bool = False) -> Slices[StepBits]:
        """Gate a step, which must cover the unsafe tones, and put in force what is worth while.

        Nothing is put off after the step that `is_last`. It pauses while it loads whole bits, and if the step
        has all tones, their values may change meanwhile.
        """
        problem = step.problem
        checked = check(problem, step.proposal)
        self._trimmer.note_step()
        if writing is Writing.JOINING:
            return StepBits(checked.gross_bits, self._adopt_gently(problem, checked))
        reckoned_bits = checked.bits + self._rounding_bits
        if step.tones is None and not is_last and self._may_put_off(writing, reckoned_bits):
            return StepBits(checked.gross_bits, reckoned_bits, is_put_off=True)
        if is_last and self._is_resumed and not self._record.has_unsafe:
            return StepBits(checked.gross_bits, self._keep_resumed_unless_beaten(problem, checked))
        may_hold = writing in (Writing.HOLDING, Writing.REPLANNING) and self.in_force.has_orders_of(problem)
        if self._is_void or (writing is Writing.REPLANNING and is_last and self._moves_a_user(reckoned_bits)):
            may_hold = False
        rows = self._rows_to_rewrite(step.tones, problem, checked) if may_hold else None
        if rows is None:
            loaded_bits = yield from self._adopting(step.tones, problem, checked, writing)
            return StepBits(checked.gross_bits, loaded_bits)
        if len(rows):
            tones = rows if step.tones is None else step.tones[rows]
            yield from self._adopting_rows(tones, rows, problem, checked.take(rows))
        return StepBits(checked.gross_bits, reckoned_bits)

    def _keep_resumed_unless_beaten(self, problem: Problem, checked: Checked) -> ByUser:
        """Rewrite where the mode has arrived only if that is plainly better. Returns its bits as loaded."""
        self._is_resumed = False
        loaded = finished(self._loading(None, problem, checked))
        self._rounding_bits = loaded.untrimmed - checked.bits
        bits, spent = self.in_force.totals
        if self._is_better(NO_TONES.plus(loaded.sent), Totals(bits * (1 + _WORTH_A_RESTART), spent)):
            self._commit(None, loaded, Writing.REPLANNING)
        else:
            self.in_force.rebase(loaded.basis)
        return loaded.untrimmed

    def _may_put_off(self, writing: Writing, reckoned_bits: ByUser) -> bool:
        """Whether a step on all tones is better left out: it is on its way to a new plan, or gains little."""
        if self._record.has_unsafe:
            return False
        if writing is Writing.CLIMBING:
            return not self._is_worth_loading(reckoned_bits)
        return writing is Writing.REPLANNING

    def _moves_a_user(self, reckoned_bits: ByUser) -> bool:
        """Whether a new plan moves someone's rate so far that holding would only get part of the way."""
        bits = self.in_force.totals.bits
        planned_bits = np.clip(reckoned_bits, 0, self._utility.fitting)
        return bool((abs(planned_bits - bits) > _MOVED_BY_A_PLAN * bits + self._utility.grain).any())

    def _is_worth_loading(self, reckoned_bits: ByUser) -> bool:
        """Whether loading whole bits now gains more than it costs. Rate limits need the real loading."""
        utility = self._utility
        if not self._is_whole or utility.has_minimum or utility.has_maximum:
            return True
        # What an earlier mode left in force must not decide which steps of this one are loaded.
        to_beat = min(utility.value(self.in_force.totals.bits), self._best_loaded)
        return utility.capped_value(reckoned_bits) >= (1 + _WORTH_LOADING) * to_beat

    def _rows_to_rewrite(self, tones: Indices | None, problem: Problem, checked: Checked) -> Indices | None:
        """Hold what can be held of these tones. Returns the rest, by their place among them; None is all."""
        in_force = self.in_force
        is_sweep = tones is None
        if tones is None:
            tones = np.arange(problem.tones)
        changed = self._record.unsafe
        if len(changed):
            part = problem if len(changed) == len(tones) else problem.take(np.searchsorted(tones, changed))
            self._record.mark_safe(changed[in_force.may_stay(part, changed)])
        must_go = self._record.are_unsafe(span(tones)) | in_force.outdated[span(tones)]
        going = int(np.count_nonzero(must_go))
        if going == len(tones):
            return None
        rows = in_force.worth_rewriting(tones, checked, must_go, self._problem.steering).nonzero()[0]
        most = min(max(_MOST_PICKED * len(tones), 2 * going), _MOST_PICKED_ENTRIES / problem.lines**2)
        if len(rows) == len(tones) or (is_sweep and len(rows) > most):
            return None
        return rows

    def _adopting_rows(
        self, tones: Indices, rows: Indices, problem: Problem, checked: Checked
    ) -> Slices[None]:
        """Rewrite these tones, which are `rows` of `problem`, within the power that the others leave."""
        room = self.in_force.room(tones)
        part = problem.part(rows, room)
        if (checked.spent > room * (1 - _ROUNDING_ROOM)).any():
            checked = check(part, checked.proposal)
        yield from self._adopting(tones, part, checked, Writing.HOLDING)

    def _adopt_gently(self, problem: Problem, checked: Checked) -> ByUser:
        """Adopt as many tones as the floors allow. Returns the bits as loaded."""
        floors = self._floors
        assert floors is not None
        loaded = finished(self._loading(None, problem, checked))
        if floors.allow(loaded.sent.bits, self.in_force):
            self._commit(None, loaded, Writing.JOINING)
            return loaded.untrimmed
        if not (floors.withheld and self._is_better(floors.withheld.totals, NO_TONES.plus(loaded.sent))):
            floors.withheld = InForce(loaded, self._problem, was_just_written=False)
        if mixed := floors.tempered(problem, checked, loaded.sent.bits, self.in_force):
            gentle = finished(self._loading(None, problem, mixed))
            if floors.allow(gentle.sent.bits, self.in_force):
                self._commit(None, gentle, Writing.JOINING)
        return loaded.untrimmed

    def _adopting(
        self, tones: Indices | None, problem: Problem, checked: Checked, writing: Writing
    ) -> Slices[ByUser]:
        """Load these tones, or all, and offer them whole. Returns the bits as loaded."""
        loaded = yield from self._loading(tones, problem, checked)
        self._commit(tones, loaded, writing)
        if tones is None:
            self._rounding_bits = loaded.untrimmed - checked.bits
            self._best_loaded = max(self._best_loaded, self._utility.value(loaded.sent.bits))
        return loaded.untrimmed

    def _loading(self, tones: Indices | None, problem: Problem, checked: Checked) -> Slices[Loaded]:
        """Load the bits of these tones, or all, within what the others leave of the maximum rates."""
        most_bits = self._utility.maximum - self._others(tones).bits if self._utility.has_maximum else None
        share_of_tones = problem.tones / len(self._problem.tone)
        paths = self._problem.configured.paths
        stamp = paths.stamp(ANY_ARRAY)

        def newer_channel() -> Paths | None:
            if paths.stamp(ANY_ARRAY) is stamp:
                return None
            return paths if tones is None else paths.take(tones)

        def in_force_on(rows: Indices) -> Proposal | None:
            at = rows if tones is None else tones[rows]
            return Proposal.of(self._in_force.tables.rows(at)) if self._in_force else None

        checked = with_min_bits(problem, checked, in_force_on)
        return loading(problem, checked, self._is_whole, most_bits, share_of_tones, newer_channel)

    def _others(self, tones: Indices | None) -> Totals:
        return NO_TONES if tones is None else self.in_force.totals_without(tones)

    def _is_better(self, one: Totals, other: Totals) -> bool:
        return self._utility.rank(*one) > self._utility.rank(*other)

    def _commit(self, tones: Indices | None, loaded: Loaded, writing: Writing) -> None:
        """Put a loading in force on these tones, or all, unless what is there is safe and better."""
        totals = self._others(tones).plus(loaded.sent)
        if not self._record.has_unsafe and self._is_better(self.in_force.totals, totals):
            return
        if tones is None:
            self.make_room(loaded.sent.filters.memory.nbytes)
            self._replace(InForce(loaded, self._problem, was_just_written=writing is Writing.HOLDING))
        else:
            self.in_force.rewrite(tones, loaded, totals)
            self._record.mark_safe(span(tones))
