"""The loop that drives any mode. `Agenda.next` says what it does next, and this file does it."""

import math
import time
from collections.abc import Callable

import numpy as np

from fdxd.kernels.layout import Indices
from fdxd.kernels.threads import using_threads
from fdxd.loop.agenda import Agenda, Work
from fdxd.loop.convergence import Convergence
from fdxd.loop.driving.driver import Driver, Step
from fdxd.loop.driving.improver import Outcome
from fdxd.loop.in_force.selector import Phase, Selector, StepBits
from fdxd.loop.live_problem import Change, LiveProblem
from fdxd.loop.plan import Plan
from fdxd.loop.revision import Published, Revision
from fdxd.loop.steadiness import Steadiness
from fdxd.loop.storms import StormWatch
from fdxd.loop.tone_record import ALL, ToneRecord
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.errors import InputError
from fdxd.model.live import ChangedTones
from fdxd.model.positions import span
from fdxd.model.result import Result, Status
from fdxd.problem.mode import Proposal
from fdxd.problem.problem import weighted

_STEPS_TO_FOLLOW = 2  # on all tones: enough for the multipliers to follow what some of them did
_STEPS_BEFORE_HOLDING = 6  # under whole estimates the rate creeps up for long, and is not waited for
_WORTH_A_SWEEP = 1e-3  # of the rate; for less, the tones that did not change are left alone
_WORTH_A_REWRITE = 1e-3  # of a few tones' rate; while tones are held, a smaller gain is not written
_ESTIMATED = ("h_up", "h_down", "error_up", "error_down")
_UNNAMED = Revision()


class Loop:
    """Tell it of a channel with `change`, then `step` until it is `resting`.

    It turns a mode's failure into a safe allocation. If anything else raises, make a new loop.
    """

    # These last as long as the tones and lines do.
    _problem: LiveProblem
    _selector: Selector
    _agenda: Agenda
    _storms: StormWatch

    def __init__(self, start: Allocation | None = None) -> None:
        self.progress: Callable[[float], None] = lambda share: None  # see `Mode.progress`
        self._start = start
        self._revision: Revision | None = None  # of `_problem`
        self._driver: Driver | None = None  # None until the next answer makes a mode
        self._steadiness, self._iteration = Steadiness(), 0

    @property
    def resting(self) -> bool:
        return self._revision is None or self._agenda.next() is Work.REST

    @property
    def _is_mid_step(self) -> bool:
        return self._driver is not None and self._driver.is_mid_step

    def change(
        self, channel: Channel, plan: Plan, changes: ChangedTones | None = None, revision: Revision = _UNNAMED
    ) -> None:
        """Copy in this channel and plan, which `revision` names. With `changes`, only those are read."""
        is_known = self._revision is not None and self._problem.fits(channel)
        if not is_known or changes is None or plan is not self._problem.plan:
            plan.require_fit(channel.lines, channel.tones, channel.arrays())
        with np.errstate(all="ignore"), using_threads(plan.settings.threads):
            change = self._take_in(channel, plan, changes) if is_known else self._take_new(channel, plan)
        self._agenda.note(change)
        self._revision, self._iteration = revision, 0

    def keep_orders(self) -> None:
        """Take the present orders as tried, as a loop at rest does, until a change questions them."""
        self._problem.ordering.trial_due = False

    def _take_new(self, channel: Channel, plan: Plan) -> Change:
        start, self._start, self._driver = self._start, None, None
        if start and not (len(start.order_up) == channel.lines and np.array_equal(start.tone, channel.tone)):
            raise InputError("the starting allocation is not for this channel's tones and lines")
        self._problem, record = LiveProblem(channel, plan, start), ToneRecord(channel.tones, channel.lines)
        self._agenda, self._selector = Agenda(record), Selector(self._problem, record, start)
        self._storms = StormWatch(self._problem.configured)
        return Change.AIMS if start else Change.EVERYTHING

    def _take_in(self, channel: Channel, plan: Plan, changes: ChangedTones | None) -> Change:
        self._watch_storms()  # if there was no time since the last answer, before that channel is gone
        before, record = self._problem.plan, self._agenda.record
        unsafe = record.unsafe
        if plan is not before and (plan.mode, plan.mode_settings) != (before.mode, before.mode_settings):
            self._driver = None
        if change := self._problem.take_in(channel, plan, changes):
            unsafe[:] = True
        for tones in (changes or {}).values():
            unsafe[span(tones)] = True
        self._storms.note_update(np.count_nonzero(unsafe) / len(unsafe))
        if any(
            name not in _ESTIMATED and not record.are_few(tones) for name, tones in (changes or {}).items()
        ):
            record.unsettle(ALL, _STEPS_TO_FOLLOW)  # less noise does not show on a tone where nothing is sent
        return change or Change.VALUES

    def _watch_storms(self) -> None:
        """Start afresh if a storm has passed. It looks only at a channel that has been answered."""
        paths, averaging = self._problem.configured.paths, self._problem.plan.profile.averaging
        if self._agenda.unanswered is None and self._storms.has_passed(paths, averaging):
            self._problem.renew()
            self._agenda.unanswered = Change.EVERYTHING

    def step(self) -> Result | None:
        """Do the next piece of work, as `advance` does, and return its allocation whole."""
        return published.result() if (published := self.advance()) else None

    @np.errstate(all="ignore")
    def advance(self) -> Published | None:
        """Do an answer or an outer iteration, feasible whatever the mode does; or only a slice, for None."""
        agenda, settings, began_s = self._agenda, self._problem.plan.settings, time.perf_counter()
        with using_threads(settings.threads):
            self._watch_storms()
            work = agenda.next(self._is_mid_step)
            try:
                if work is Work.ANSWER:
                    self._answer()
                elif work is Work.SETTLE:
                    self._settle()
                elif work is Work.IMPROVE:
                    self._improve()
                is_slice = work is Work.IMPROVE or (work is Work.SETTLE and self._is_mid_step)
                published = None if is_slice else self._publish()
            except (Exception, SystemExit) as error:
                published = self._fall_back(f"mode {settings.mode} failed: {type(error).__name__}: {error}")
        work = Work.REST if published and published.header["status"] != "running" else work
        steps = self._driver.steps if self._driver else 0
        agenda.book(work, time.perf_counter() - began_s, settings.improve_share, steps)
        return published

    def _answer(self) -> None:
        agenda, record = self._agenda, self._agenda.record
        change, agenda.unanswered = agenda.unanswered, None
        assert change is not None
        if change is not Change.VALUES:
            self._steadiness = Steadiness()
        changed = record.unsafe.nonzero()[0]
        self._selector.note(change)
        goes_on = self._driver is not None and self._driver.follows(change, changed)
        if not goes_on:
            self._make_mode(warm=change is Change.AIMS)
        driver = self._driver
        assert driver is not None
        agenda.improvable = driver.improver.note_news(self._problem.plan.settings.search)
        are_few = goes_on and record.are_few(changed)
        if goes_on and change is Change.VALUES and not are_few and self._selector.trim(driver.is_large):
            self._note_trimmed(driver)
            self._take_turns()
        else:
            self._unsettle(driver, changed if are_few else None)
            if are_few and driver.is_large and (agenda.sweep is not None or driver.is_mid_step):
                self._iterate(changed)
                self._take_turns()
            else:
                self._iterate(agenda.next_tones() if goes_on else None)
        if not self._problem.service.steady and agenda.sweep is None:
            self._call_for_sweep()

    def _unsettle(self, driver: Driver, tones: Indices | None) -> None:
        """Have these tones, or all, iterated on until they are calm."""
        if tones is not None and driver.settling_steps and self._agenda.record.are_few(tones):
            self._agenda.record.unsettle(span(tones), driver.settling_steps)
        elif tones is None or len(tones):
            self._call_for_sweep()

    def _note_trimmed(self, driver: Driver) -> None:
        """After an answer that only measured, plan to solve where that pays."""
        if self._selector.phase is Phase.CLIMBING and driver.steps >= _STEPS_BEFORE_HOLDING:
            self._selector.begin_holding()
        if self._selector.phase is not Phase.HOLDING:
            return self._call_for_sweep()
        outdated, has_moved = self._selector.in_force.needs(self._problem.service.utility)
        if has_moved:
            self._agenda.record.unsettle(ALL, _STEPS_TO_FOLLOW)
        self._unsettle(driver, outdated)

    def _take_turns(self) -> None:
        """Where one answer follows another, do a slice of settling too, or a flood would starve it."""
        if self._agenda.answered_alone and self._agenda.unsettled:
            self._settle()
        self._agenda.answered_alone = True

    def _settle(self) -> None:
        driver, agenda = self._driver, self._agenda
        assert driver is not None
        agenda.answered_alone = False
        if not driver.is_mid_step and (tones := agenda.next_tones()) is not None:
            self._iterate(tones)
        elif step := driver.slice_all(self._problem):
            self._offer(driver, step)

    def _make_mode(self, warm: bool) -> None:
        previous = self._selector.previous() if warm else None
        self._driver = None  # so that its memory is free for the next
        self._driver = Driver(self._problem, Proposal.of(previous) if previous else None, self.progress)
        self._agenda.record.rest(ALL)
        self._agenda.improvable = self._driver.improver.note_news(self._problem.plan.settings.search)
        self._call_for_sweep()

    def _call_for_sweep(self) -> None:
        self._agenda.sweep = Convergence(self._problem.plan.settings.tolerance)

    def _iterate(self, tones: Indices | None) -> None:
        """Step the mode on these tones if that can be done, and else on all."""
        driver, selector = self._driver, self._selector
        assert driver is not None
        is_joining = selector.phase is Phase.JOINING  # the floors are kept by mixing whole allocations
        problem = self._problem.steered()
        step = None if tones is None or is_joining else driver.step_on(tones, selector.in_force, problem)
        self._offer(driver, step or driver.step_all(problem))

    def _offer(self, driver: Driver, step: Step) -> None:
        bits = self._selector.offer(step)
        self._agenda.record.count_step(ALL if step.tones is None else span(step.tones))
        if step.tones is None:
            self._judge_all(driver, step, bits)
        else:
            self._judge_part(driver, step.tones, step, bits)

    def _judge_all(self, driver: Driver, step: Step, bits: StepBits) -> None:
        agenda, service = self._agenda, self._problem.service
        service.note_lead(bits.loaded - self._selector.in_force.totals.bits)
        if service.adapt(step.problem, bits.loaded, bits.carried, hurry=not self._iteration):
            self._make_mode(warm=False)
            return
        converged = agenda.sweep is not None and agenda.sweep.reached(service.utility.value(bits.carried))
        if converged and service.steady and not driver.mode.busy:
            agenda.sweep = None
            agenda.record.rest(ALL)
            if bits.is_put_off:
                self._selector.offer(step, is_last=True)

    def _judge_part(self, driver: Driver, tones: Indices, step: Step, bits: StepBits) -> None:
        """Let the tones rest once their own rate stands still. The others may then be worth a sweep."""
        agenda, tolerance = self._agenda, self._problem.plan.settings.tolerance
        in_force = self._selector.in_force.totals.bits
        self._problem.service.check(in_force)
        calm = max(tolerance, _WORTH_A_REWRITE) if self._selector.phase is Phase.HOLDING else tolerance
        if driver.focus_is_calm(weighted(step.problem.weights, bits.carried), calm):
            agenda.record.rest(span(tones))
        if not agenda.unsettled:
            driver.close_focus()
        worth_bits = max(_WORTH_A_SWEEP, tolerance) * weighted(step.problem.weights, in_force)
        if driver.regret_nats / math.log(2) > worth_bits:
            agenda.record.unsettle(ALL, _STEPS_TO_FOLLOW)

    def _improve(self) -> None:
        agenda, driver = self._agenda, self._driver
        assert driver is not None
        driver.close_focus()
        outcome = driver.improver.slice()
        if outcome is Outcome.FOUND:
            agenda.record.unsettle(ALL, _STEPS_TO_FOLLOW)
        elif outcome is Outcome.NEW_OPTIMUM:
            self._call_for_sweep()
        elif outcome is Outcome.DONE:
            agenda.improvable = False
            self._steadiness.note_nothing_to_improve()
            if not self._problem.service.steady and agenda.sweep is None:
                self._call_for_sweep()

    def _fall_back(self, fault: str) -> Published:
        """Publish a safe allocation and rest. The next change, even an empty one, starts a new mode cold."""
        self._driver, self._agenda.improvable, self._agenda.unanswered = None, False, None
        self._problem.renew()
        self._selector.fall_back()
        return self._publish(fault)

    def _status(self) -> Status:
        agenda = self._agenda
        if not agenda.improvable:
            self._steadiness.note_nothing_to_improve()
        if not (agenda.unsettled or agenda.improvable or self._storms.is_due):
            return "converged"
        limit = self._problem.plan.settings.max_iterations
        return "running" if self._iteration < limit else "iteration_limit"

    def _publish(self, fault: str | None = None) -> Published:
        if self._revision is None or self._agenda.record.has_unsafe:
            raise RuntimeError("some tones have not passed the gate since they changed")
        details = self._driver.details if self._driver else {}
        self._iteration += 1
        if (status := "iteration_limit" if fault else self._status()) != "running":
            self._selector.end_joining()
        plan, in_force = self._problem.plan, self._selector.in_force
        header = in_force.figures(plan.profile) | self._problem.service.utility.figures(in_force.totals.bits)
        self._steadiness.note_rate(
            header["weighted_rate_bps"], self._iteration == 1, at_rest=status != "running"
        )
        if self._steadiness.settled and not fault:
            self._selector.begin_holding()
        header |= {"mode": plan.settings.mode, "iteration": self._iteration, "status": status}
        header |= {"fault": fault, "details": details, "settled": self._steadiness.settled}
        return Published(self._revision, header, in_force.allocation)
