"""The loop that drives any mode. `Agenda.next` says what it does next, and this file does it."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdxd.kernels.layout import Indices
from fdxd.kernels.threads import using_threads
from fdxd.link.mode import Proposal
from fdxd.link.problem import weighted
from fdxd.loop.adoption import Adoption, Verdict
from fdxd.loop.agenda import Agenda, News, Work
from fdxd.loop.convergence import Convergence
from fdxd.loop.driver import Driver, Step
from fdxd.loop.improver import Outcome
from fdxd.loop.plan import Plan
from fdxd.loop.situation import Situation, Upheaval
from fdxd.loop.steadiness import Steadiness
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.edition import Edition
from fdxd.model.errors import InputError
from fdxd.model.live import Changes
from fdxd.model.result import Result, Status

_STEPS_TO_FOLLOW = 2  # on all tones: enough for the multipliers to follow what some of them did
_WORTH_A_SWEEP = 1e-3  # of the rate; for less, the tones that did not change are left alone
_WORTH_A_REWRITE = 1e-3  # of a few tones' rate; while tones are held, a smaller gain is not written


class Published(NamedTuple):
    """A `Result` whose whole allocation is only built if someone asks for it."""

    header: dict[str, Any]
    edition: Edition

    def result(self) -> Result:
        return Result(self.edition.whole(), **self.header)


class Loop:
    """Tell it of a channel with `change`, then `step` until it is `resting`."""

    # These last as long as the tones and lines do.
    _situation: Situation
    _adoption: Adoption

    def __init__(self, start: Allocation | None = None) -> None:
        self.progress: Callable[[float], None] = lambda share: None  # see `Mode.progress`
        self._start = start
        self._agenda, self._steadiness = Agenda(), Steadiness()
        self._driver: Driver | None = None  # None until there is a mode, and after it has failed
        self._plan: Plan | None = None  # of the last change
        self._iteration = 0

    @property
    def resting(self) -> bool:
        return self._agenda.next() is Work.REST

    def needs_whole_channel(self, plan: Plan) -> bool:
        """If so, the next `change` reads all of the channel, whatever the changes."""
        return plan is not self._plan and (self._plan is None or plan.profile != self._plan.profile)

    def change(self, channel: Channel, plan: Plan, changes: Changes | None = None) -> None:
        """Go on with this channel and plan. `changes` says how the channel differs; None is anyhow."""
        if changes is None or plan is not self._plan:
            plan.require_fit(channel.lines, channel.tones, channel.arrays())
        if (start := self._start) and not (
            len(start.order_up) == channel.lines and np.array_equal(start.tone, channel.tone)
        ):
            raise InputError("the starting allocation is not for this channel's tones and lines")
        if changes is None or self.needs_whole_channel(plan):
            self._agenda.hear(News(channel, plan, True, ()))
        else:
            self._agenda.hear(News(channel, plan, False, (changes,)))
        self._plan = plan

    def step(self) -> Result | None:
        """One outer iteration, feasible whatever the mode does; or None after a slice of improving."""
        return published.result() if (published := self.advance()) else None

    @np.errstate(all="ignore")
    def advance(self) -> Published | None:
        """As `step`."""
        agenda, began_s = self._agenda, time.perf_counter()
        work, news = agenda.next(), agenda.news
        settings = (news or self._situation).plan.settings
        with using_threads(settings.threads):
            changed, upheaval = self._take_in() if work is Work.ANSWER else (None, None)
            try:
                if work is Work.IMPROVE:
                    self._improve()
                elif upheaval is not None:
                    self._answer(changed, upheaval)
                elif work is Work.SETTLE:
                    self._iterate(agenda.tones_for(None))
                published = None if work is Work.IMPROVE else self._publish()
            except (Exception, SystemExit) as error:
                published = self._fall_back(error)
        agenda.book(work, time.perf_counter() - began_s, settings.improve_share)
        return published

    def catch_up(self) -> None:
        """Call it at rest, once the last allocation has left, to take some work off the next answer."""
        if self._iteration:
            self._situation.configured.paths.catch_up()

    def _take_in(self) -> tuple[Indices | None, Upheaval]:
        """Returns the tones that changed, or None for all, and what else the mode is in for."""
        news, self._agenda.news = self._agenda.news, None
        assert news is not None
        goes_on, self._iteration = self._iteration > 0 and self._situation.fits(news), 0
        if goes_on:
            changed, upheaval = self._situation.take_in(news)
            self._adoption.doubt(changed, keep_holding=upheaval is Upheaval.NONE)
            if upheaval is not Upheaval.NONE:
                self._steadiness = Steadiness()
            return changed, upheaval
        self._steadiness = Steadiness()
        start, self._start, self._driver = self._start, None, None
        self._situation = Situation(news, start)
        self._adoption = Adoption(self._situation, start)
        return None, Upheaval.COLD_START if start is None else Upheaval.GIVEN_START

    def _answer(self, changed: Indices | None, upheaval: Upheaval) -> None:
        agenda, adoption, driver = self._agenda, self._adoption, self._driver
        if upheaval is Upheaval.NEWCOMERS:
            adoption.begin_entry()
        elif upheaval is Upheaval.GIVEN_START or (upheaval is Upheaval.NONE and adoption.entry):
            adoption.carry_on()
        else:
            adoption.entry = None

        if driver and upheaval is Upheaval.NEWCOMERS and driver.admit():
            upheaval = Upheaval.NEW_AIMS
        if driver is None or upheaval not in (Upheaval.NONE, Upheaval.NEW_AIMS):
            del driver
            self._begin(warm=upheaval not in (Upheaval.COLD_START, Upheaval.NEWCOMERS))
            self._iterate(None)
            return
        driver.note(changed)
        agenda.improvable = driver.improver.note_news(self._situation.plan.settings.search)
        if changed is not None and agenda.are_few(changed) and driver.settling_steps:
            agenda.mark(changed, driver.settling_steps)
        else:
            self._call_for_sweep()
        self._iterate(None if changed is None else agenda.tones_for(changed), changed)
        if not self._situation.service.steady and agenda.sweep is None:
            self._call_for_sweep()

    def _begin(self, warm: bool) -> None:
        situation, previous = self._situation, self._adoption.previous() if warm else None
        self._driver = None  # so that its memory is free for the next
        self._driver = Driver(situation, Proposal.of(previous) if previous else None, self.progress)
        self._agenda.start_cold(situation.configured.tones, situation.configured.lines)
        self._agenda.improvable = self._driver.improver.note_news(situation.plan.settings.search)
        self._call_for_sweep()

    def _call_for_sweep(self) -> None:
        self._agenda.sweep = Convergence(self._situation.plan.settings.tolerance)

    def _iterate(self, tones: Indices | None, changed: Indices | None = None) -> None:
        """On these tones if that can be done, and else on all."""
        driver, adoption = self._driver, self._adoption
        assert driver is not None
        step = None if tones is None or adoption.entry else driver.step_on(tones, adoption.in_force)
        step = step or driver.step_all(self._situation.steered())
        verdict = adoption.offer(step)
        self._agenda.count_iteration(step.tones, changed)
        if step.tones is None:
            self._judge_all(driver, step, verdict)
        else:
            self._judge_part(driver, step, verdict)

    def _judge_all(self, driver: Driver, step: Step, verdict: Verdict) -> None:
        agenda, service = self._agenda, self._situation.service
        service.note_lead(verdict.loaded - self._adoption.in_force.bits.sums)
        if service.adapt(step.problem, verdict.loaded, verdict.carried, hurry=not self._iteration):
            self._begin(warm=False)
            return
        converged = agenda.sweep is not None and agenda.sweep.reached(service.value(verdict.carried))
        if converged and service.steady and not driver.mode.busy:
            agenda.sweep = None
            agenda.calm(None)

    def _judge_part(self, driver: Driver, step: Step, verdict: Verdict) -> None:
        """Its tones have settled once their own rate stands still. The others may then be worth a sweep."""
        agenda, tolerance = self._agenda, self._situation.plan.settings.tolerance
        self._situation.service.check(self._adoption.in_force.bits.sums)
        calm = max(tolerance, _WORTH_A_REWRITE) if self._adoption.is_holding else tolerance
        if driver.focus_is_calm(weighted(step.problem.weights, verdict.carried), calm):
            agenda.calm(step.tones)
        if not agenda.unsettled:
            driver.close_focus()
        if regret_bits := driver.regret_nats / math.log(2):
            bits = weighted(step.problem.weights, self._adoption.in_force.bits.sums)
            if regret_bits > max(_WORTH_A_SWEEP, tolerance) * bits:
                agenda.mark(slice(None), _STEPS_TO_FOLLOW)

    def _improve(self) -> None:
        agenda, driver = self._agenda, self._driver
        assert driver is not None
        driver.close_focus()
        outcome = driver.improver.slice()
        if outcome is Outcome.FOUND:
            agenda.mark(slice(None), _STEPS_TO_FOLLOW)
        elif outcome is Outcome.NEW_OPTIMUM:
            self._call_for_sweep()
        elif outcome is Outcome.DONE:
            agenda.improvable = False
            self._steadiness.note_nothing_to_improve()
            if not self._situation.service.steady and agenda.sweep is None:
                self._call_for_sweep()

    def _fall_back(self, error: BaseException) -> Published:
        """The loop then rests, and makes the mode anew at the next change."""
        self._driver, self._agenda.improvable = None, False
        self._adoption.fall_back()
        mode = self._situation.plan.settings.mode
        return self._publish(f"mode {mode} failed: {type(error).__name__}: {error}")

    def _status(self) -> Status:
        agenda = self._agenda
        if not agenda.improvable:
            self._steadiness.note_nothing_to_improve()
        if not (agenda.unsettled or agenda.improvable):
            return "converged"
        return (
            "running" if self._iteration < self._situation.plan.settings.max_iterations else "iteration_limit"
        )

    def _publish(self, fault: str | None = None) -> Published:
        details = self._driver.details if self._driver else {}
        self._iteration += 1
        if (status := "iteration_limit" if fault else self._status()) != "running":
            self._agenda.rest()
            self._adoption.end_entry()
        situation, in_force = self._situation, self._adoption.in_force
        header = in_force.figures(situation.plan.profile) | situation.service.figures(in_force.bits.sums)
        self._steadiness.note_rate(
            header["weighted_rate_bps"], self._iteration == 1, at_rest=status != "running"
        )
        self._adoption.may_hold |= self._steadiness.settled and not fault
        header |= {"mode": situation.plan.settings.mode, "iteration": self._iteration, "status": status}
        header |= {"fault": fault, "details": details, "settled": self._steadiness.settled}
        return Published(header, in_force.edition)
