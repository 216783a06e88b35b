"""The pieces of work: answering, settling and improving. Each reports to the machine what came of it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fdxd.kernels.layout import Indices
from fdxd.loop.deciding.answers import Answer, Facts, choose_answer
from fdxd.loop.deciding.machine import Event, Machine, News, Stage, Writing
from fdxd.loop.deciding.rate_judge import RateJudge, Threshold
from fdxd.loop.deciding.steadiness import Steadiness
from fdxd.loop.deciding.tone_record import ALL, Selection, ToneRecord
from fdxd.loop.driving.driver import Driver
from fdxd.loop.driving.improver import Finding
from fdxd.loop.in_force.selector import Selector, Step, StepBits
from fdxd.loop.posing.live_problem import LiveProblem
from fdxd.loop.storms import StormWatch
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.errors import InputError
from fdxd.model.live import ChangedTones
from fdxd.model.positions import span
from fdxd.problem.mode import Proposal
from fdxd.problem.problem import weighted
from fdxd.problem.setup import Setup
from fdxd.problem.slices import Slices, finished

_STEPS_TO_FOLLOW = 2  # on all tones: enough for the multipliers to follow what some of them did
_STEPS_BEFORE_HOLDING = 6  # under whole estimates the rate creeps up for long, and is not waited for
_MOST_STEPS_UNWRITTEN = 30  # after a new plan; under whole estimates a sweep may never converge
_WORTH_A_SWEEP = 1e-3  # of the rate; for less, the tones that did not change are left alone
_WORTH_A_REWRITE = 1e-3  # of a few tones' rate; while tones are held, a smaller gain is not written
_ESTIMATED = ("h_up", "h_down", "error_up", "error_down")


class Solver:
    """Works on one binder, for as long as its tones and lines stay the same."""

    def __init__(
        self, channel: Channel, setup: Setup, start: Allocation | None, progress: Callable[[float], None]
    ) -> None:
        """`start` is an allocation to go on from, and `progress` is as in `Mode`."""
        if start and not (len(start.order_up) == channel.lines and np.array_equal(start.tone, channel.tone)):
            raise InputError("the starting allocation is not for this channel's tones and lines")
        self.machine = Machine()  # the state that decides what is done next
        self.problem = LiveProblem(channel, setup, start)  # what is to be solved
        self.record = ToneRecord(channel.tones, channel.lines)  # which tones are unsafe or unsettled
        self.selector = Selector(self.problem, self.record, start)  # owns what is in force
        self.steadiness = Steadiness()  # whether the rate in force has settled
        self._storms = StormWatch(self.problem.configured)  # notices the end of a storm
        self._progress = progress  # for each new mode
        self._driver: Driver | None = None  # owns the mode; None until the next answer makes one
        self._under_way: Slices[None] | None = None  # a step on all tones that is being gated and loaded
        self._sweep_judge = RateJudge(Threshold(setup.settings.tolerance))  # of the rate of all tones
        self._steps_unwritten = 0  # on all tones, since the mode set out for a new plan
        self._is_averaged = True  # as in `Facts`, of all that is unanswered
        self.machine.report(News.SETUP if start else News.EVERYTHING)

    @property
    def is_mid_step(self) -> bool:
        return self._under_way is not None or (self._driver is not None and self._driver.is_mid_step)

    @property
    def may_improve(self) -> bool:
        return self._driver is not None and self._driver.improver.has_work

    @property
    def steps(self) -> int:
        """Those that the present mode has taken."""
        return self._driver.steps if self._driver else 0

    @property
    def details(self) -> dict[str, float]:
        """The mode's own figures."""
        return self._driver.details if self._driver else {}

    def resume(self) -> None:
        """Take the starting tables as those that the data path holds, so that few tones are rewritten."""
        if self.selector.resume():
            self.problem.steering.take_up(self.selector.in_force.totals.bits)
            self.problem.ordering.take_as_tried()
            self.machine.report(Event.RESUMED)

    def take_in(self, channel: Channel, setup: Setup, changes: ChangedTones | None) -> None:
        """Copy in what has changed, and mark the tones that it concerns as unsafe."""
        self.watch_storms()  # if there was no time since the last answer, before that channel is gone
        before = self.problem.setup
        if setup is not before and (setup.mode, setup.mode_settings) != (before.mode, before.mode_settings):
            self._driver = None
        news = self.problem.take_in(channel, setup, changes)
        if not self.problem.has_band:
            self.machine.report(Event.BAND_GONE)
        self.machine.report(news or (News.UNCHANGED if changes == {} else News.VALUES))
        if news:
            self.record.mark_unsafe(ALL)
            self._under_way = None  # it would be gated on a problem that is gone
        for name, tones in (changes or {}).items():
            self.record.mark_unsafe(span(tones))
            self._is_averaged &= name in _ESTIMATED and setup.profile.averaging > 1
            if name not in _ESTIMATED and not self.record.are_few(tones):
                self._unsettle(ALL, _STEPS_TO_FOLLOW)  # less noise does not show where nothing is sent
        self._storms.note_update(self.record.unsafe_share)

    def watch_storms(self) -> None:
        """Start afresh if a storm has passed. It looks only at a channel that has been answered."""
        if self.machine.state.unanswered or not self._storms.is_due:
            return
        averaging = self.problem.setup.profile.averaging
        if self._storms.has_passed(self.problem.configured.paths, averaging, self.selector.starved()):
            self.problem.renew()
            self._under_way = None
            self.machine.report(Event.STORM_PASSED)

    def answer(self, is_step_overdue: bool) -> Answer:
        """Make every tone safe, in the way that `choose_answer` says. Returns that way."""
        _, writing, news = self.machine.state
        if news > News.VALUES:
            self.steadiness = Steadiness()
        changed = self.record.unsafe
        if news is not News.UNCHANGED and self.selector.meet(news, writing):
            self.machine.report(Event.JOINED)
        facts = self._facts(news, changed, is_step_overdue)
        answer = choose_answer(self.machine.state, facts)
        if answer is Answer.TRIM and not self._trim(news, changed):
            self.machine.report(Event.NOT_TRIMMED)
            answer = choose_answer(self.machine.state, facts._replace(may_trim=False))
        match answer:
            case Answer.STEP_CHANGED | Answer.STEP_UNSETTLED:
                self._step(changed, is_alone=answer is Answer.STEP_CHANGED)
            case Answer.WARM_START | Answer.COLD_START:
                self._iterate(self._make_mode(is_warm=answer is Answer.WARM_START), None)
        self._is_averaged = True
        self.machine.report(Event.ANSWERED)
        self._sweep_if_weights_must_move()
        return answer

    def _facts(self, news: News, changed: Indices, is_step_overdue: bool) -> Facts:
        """Tell the mode of the news, if it can follow, and gather what the answer depends on."""
        driver = self._driver
        has_mode = driver is not None and driver.follows(news, changed, self.problem.setup.settings.search)
        may_iterate_after = self.problem.setup.settings.max_iterations > 1
        is_sweeping = self.machine.state.stage is Stage.SWEEPING or self.is_mid_step
        return Facts(
            has_mode=has_mode,
            are_few=self.record.are_few(changed),
            is_averaged=self._is_averaged,
            may_trim=news is not News.PLAN or may_iterate_after,
            is_sweep_long=driver is not None and driver.is_large and is_sweeping,
            is_step_overdue=is_step_overdue,
        )

    def _trim(self, news: News, changed: Indices) -> bool:
        """Answer by measuring, and plan to solve where that pays; or return False, if it loses too much."""
        driver = self._driver
        assert driver is not None
        are_few = self.record.are_few(changed)
        if not self.selector.trim(is_solving_slow=driver.is_slow_on(len(changed) if are_few else None)):
            return False
        if news is News.VALUES and driver.steps >= _STEPS_BEFORE_HOLDING:
            self._hold_if_allowed()
        if self.machine.state.writing is not Writing.HOLDING:
            self._unsettle_changed(driver, changed)
            return True
        in_force = self.selector.in_force
        if in_force.has_drifted(self.problem.steering.utility):
            self._unsettle(ALL, _STEPS_TO_FOLLOW)
        outdated = in_force.outdated.nonzero()[0]
        if len(outdated):
            self._unsettle_changed(driver, outdated)
        return True

    def _step(self, changed: Indices, is_alone: bool) -> None:
        """Answer by a step on the changed tones, alone or with those that wait."""
        driver = self._driver
        assert driver is not None
        if self._under_way is not None and self.record.are_few(changed):
            finished(self._under_way)  # a step on a few tones would write to the beams that it is loading
        self._unsettle_changed(driver, changed)
        self._iterate(driver, changed if is_alone else self._unsettled_tones())

    def iterate(self) -> None:
        """Iterate once on the unsettled tones, or do one slice of an iteration on all."""
        driver = self._driver
        assert driver is not None
        tones = None if self.is_mid_step else self._unsettled_tones()
        if tones is not None:
            self._iterate(driver, tones)
            return
        if self._under_way is None:
            step = driver.slice_all(self.problem)
            if step is None:
                return
            self._under_way = self._offering(driver, step)
        for _ in self._under_way:
            if driver.is_large:
                return
        self._under_way = None

    def _unsettled_tones(self) -> Indices | None:
        """Those to iterate on next; None is all."""
        return None if self.machine.state.stage is Stage.SWEEPING else self.record.next_batch()

    def _iterate(self, driver: Driver, tones: Indices | None) -> None:
        """Step the mode on these tones if that can be done, and else on all."""
        self._under_way = None
        problem = self.problem.steered()
        step = None
        # The floors of joining are kept by mixing whole allocations.
        if tones is not None and self.machine.state.writing is not Writing.JOINING:
            step = driver.step_on(tones, self.selector.in_force, problem)
        finished(self._offering(driver, step or driver.step_all(problem)))

    def _offering(self, driver: Driver, step: Step) -> Slices[None]:
        """Offer a step for publishing, and judge whether more are needed."""
        bits = yield from self.selector.offering(step, self.machine.state.writing)
        if step.tones is None:
            self.record.count_step(ALL)
            self._judge_all(driver, step, bits)
        else:
            self.record.count_step(span(step.tones))
            self._judge_few(driver, step.tones, step, bits)
        if not self.record.has_unsettled:
            self.machine.report(Event.CALM)

    def _judge_all(self, driver: Driver, step: Step, bits: StepBits) -> None:
        """Move the weights, and end the sweep once they and the rate stand still."""
        steering = self.problem.steering
        steering.note_lead(bits.loaded - self.selector.in_force.totals.bits)
        was_on_appeal = steering.is_on_appeal
        must_restart = steering.adapt(step.problem, bits.loaded, bits.carried)
        if steering.is_on_appeal and not was_on_appeal:
            self.problem.ordering.call_for_trial()
            driver.improver.note_news(self.problem.setup.settings.search)
        has_converged = False
        if must_restart:
            self._make_mode(is_warm=False)
        elif self.machine.state.stage is Stage.SWEEPING:
            self._sweep_judge.note(steering.utility.value(bits.carried))
            has_converged = self._sweep_judge.is_still and steering.is_steady and not driver.is_busy
        if has_converged:
            self.record.rest(ALL)
            self.machine.report(Event.CONVERGED)
        if self.machine.state.writing is Writing.REPLANNING:
            self._steps_unwritten += 1
        if has_converged or self._has_waited_long_enough():
            if bits.is_put_off:
                finished(self.selector.offering(step, self.machine.state.writing, is_last=True))
            self._steps_unwritten = 0
            self.machine.report(Event.ARRIVED)

    def _has_waited_long_enough(self) -> bool:
        """Whether a new plan must be written now. Its answer was one of the `max_iterations`."""
        most_steps = min(_MOST_STEPS_UNWRITTEN, self.problem.setup.settings.max_iterations - 1)
        return self.machine.state.writing is Writing.REPLANNING and self._steps_unwritten >= most_steps

    def _judge_few(self, driver: Driver, tones: Indices, step: Step, bits: StepBits) -> None:
        """Let the tones rest once their own rate stands still. The others may then be worth a sweep."""
        stage, writing, _ = self.machine.state
        tolerance = self.problem.setup.settings.tolerance
        bits_in_force = self.selector.in_force.totals.bits
        self.problem.steering.check(bits_in_force)
        own_tolerance = max(tolerance, _WORTH_A_REWRITE) if writing is Writing.HOLDING else tolerance
        if driver.focus_is_still(weighted(step.problem.weights, bits.carried), own_tolerance):
            self.record.rest(span(tones))
        if stage is not Stage.SWEEPING and not self.record.has_unsettled:
            driver.close_focus()
        worth_bits = max(_WORTH_A_SWEEP, tolerance) * weighted(step.problem.weights, bits_in_force)
        if driver.regret_nats / math.log(2) > worth_bits:
            self._unsettle(ALL, _STEPS_TO_FOLLOW)

    def improve(self) -> None:
        """Do one slice of the search or of a trial of orders, if either has anything left to do."""
        driver = self._driver
        if driver is None or not driver.improver.has_work:
            return
        driver.close_focus()
        match driver.improver.slice():
            case Finding.BETTER_TONES:
                self._unsettle(ALL, _STEPS_TO_FOLLOW)
            case Finding.NEW_OPTIMUM:
                self._call_for_sweep()
            case Finding.NOTHING:
                self.steadiness.note_nothing_to_improve()
                self._sweep_if_weights_must_move()

    def rest_if_done(self) -> None:
        """After any piece of work. The look for a storm's end counts as improving."""
        if not self.may_improve and self.machine.state.stage is Stage.IMPROVING:
            self.problem.steering.note_nothing_to_improve()
            self._sweep_if_weights_must_move()
        if not self.may_improve and not self._storms.is_due:
            self.machine.report(Event.NOTHING_TO_IMPROVE)

    def fall_back(self) -> None:
        """Put a safe allocation in force. The next news, even if it is empty, starts a new mode cold."""
        self._driver = None
        self._under_way = None
        self.problem.renew()
        self.selector.fall_back()
        self.machine.report(Event.FAILED)

    def end_iteration(self, is_last: bool) -> None:
        """Before an allocation goes out. If the solver has come to an end, what joining kept back is due."""
        if is_last:
            self.machine.report(Event.OUT_OF_ITERATIONS)
        if self.machine.state.is_idle:
            self.selector.end_joining()
            self.machine.report(Event.JOINED)

    def figures(self) -> dict[str, Any]:
        """Those of what is in force, as in a `Result`."""
        in_force = self.selector.in_force
        lacks_bits = in_force.users_lacking_bits(self.problem.configured)
        rates = self.problem.steering.utility.figures(in_force.totals.bits, lacks_bits)
        return in_force.figures(self.problem.setup.profile) | rates

    def note_published(self, weighted_rate_bps: float, is_answer: bool, has_failed: bool) -> None:
        """Follow the rate that goes out, and begin to hold tones once it is level."""
        state = self.machine.state
        if not self.may_improve:
            self.steadiness.note_nothing_to_improve()
        if state.writing is not Writing.REPLANNING:  # or it would be level on the old plan
            self.steadiness.note_rate(weighted_rate_bps, is_answer, state.is_idle)
        if self.steadiness.is_level and not has_failed:
            self._hold_if_allowed()

    def _make_mode(self, is_warm: bool) -> Driver:
        previous = self.selector.previous() if is_warm else None
        self._driver = None  # so that its memory is free for the next
        self._driver = Driver(self.problem, Proposal.of(previous) if previous else None, self._progress)
        self.record.rest(ALL)
        self._call_for_sweep()
        return self._driver

    def _hold_if_allowed(self) -> None:
        if self.problem.has_band:
            self.machine.report(Event.LEVELLED)

    def _unsettle(self, tones: Selection, steps: int) -> None:
        self.record.unsettle(tones, steps)
        self.machine.report(Event.TONES_MOVED)

    def _unsettle_changed(self, driver: Driver, tones: Indices) -> None:
        """Have these tones iterated on until they are calm: alone if they can be."""
        if driver.settling_steps and self.record.are_few(tones):
            self._unsettle(span(tones), driver.settling_steps)
        else:
            self._call_for_sweep()

    def _call_for_sweep(self) -> None:
        self._sweep_judge = RateJudge(Threshold(self.problem.setup.settings.tolerance))
        self.machine.report(Event.OPTIMUM_MOVED)

    def _sweep_if_weights_must_move(self) -> None:
        if not self.problem.steering.is_steady and self.machine.state.stage is not Stage.SWEEPING:
            self._call_for_sweep()
