"""The loop that drives any mode: warm starts, the gate, the best so far, convergence and faults."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

import numpy as np

from fdxd.kernels.threads import using_threads
from fdxd.link.gate import Checked, check
from fdxd.link.loading import whole_bits
from fdxd.link.mode import Mode, Proposal
from fdxd.link.problem import Paths, Problem
from fdxd.loop.best import Best
from fdxd.loop.convergence import Convergence
from fdxd.loop.fallback import safe_allocation
from fdxd.loop.plan import Plan
from fdxd.loop.steering import Steering
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.errors import InputError
from fdxd.model.live import Changes
from fdxd.model.result import Result, Status

# With fewer matrix entries than this, or more of them changed, a whole iteration is about as quick.
_MANY_ENTRIES, _FEW_TONES_SHARE = 50_000, 0.25
_STEPS_AFTER_A_FIND = 2  # enough for the multipliers to follow

Turn = Status | None  # the status of an iteration to publish, or None after idle-time work


class Loop:
    """Tell it of a channel with `change`, then `step` until it is `resting`."""

    _plan: Plan
    _best: Best
    _iteration: int

    def __init__(self, start: Allocation | None = None) -> None:
        self.resting, self._cold, self._answered = True, False, False
        self.progress: Callable[[float], None] = lambda share: None  # see `Mode.progress`
        self._last = start  # the latest allocation, for a new mode to take over
        self._given_start = start is not None
        self._mode: Mode | None = None
        self._problem: Problem | None = None
        self._steering = Steering(start)

    def change(self, channel: Channel, plan: Plan, changes: Changes | None = None) -> None:
        """Go on with this channel and plan. `changes` says where the channel differs; None is anywhere."""
        plan.require_fit(channel.lines, channel.tones, channel.h_echo is not None)
        before, last = self._problem, self._last
        if last is not None and not (
            len(last.order_up) == channel.lines and np.array_equal(last.tone, channel.tone)
        ):
            if before is None:
                raise InputError("the starting allocation is not for this channel's tones and lines")
            self._last = None
        with using_threads(plan.settings.threads):
            paths = before.paths.updated(channel, changes) if before else Paths.of(channel)
        only_values = before is not None and before.paths is paths and plan == self._plan
        if not only_values:
            self._configured = Problem.of(paths, channel.tone, plan.profile, plan.settings)
            self._changed = np.ones(channel.tones, bool)
        problem = self._steering.change(self._configured, channel, plan)

        if before is not None and not only_values:
            if not self._can_continue(before, problem, plan):
                self._mode = self._last = None
            elif (plan.mode, plan.mode_settings) != (self._plan.mode, self._plan.mode_settings):
                self._mode = None
        for rows in (changes or {}).values():
            self._changed[rows] = True
        self._given_start &= before is None
        self._problem, self._plan = problem, plan
        self._work = self._solve(self._best if only_values and self._iteration else None)
        self._best = Best(plan, channel.tone, channel.lines)
        self._iteration, self._stale, self.resting = 0, True, False

    def _can_continue(self, before: Problem, problem: Problem, plan: Plan) -> bool:
        """Silence is a local optimum, so a user who had no say before needs a cold start to be heard."""
        return (
            self._last is not None
            and plan.settings.transceiver == self._plan.settings.transceiver
            and not ((problem.weights_up > 0) & (before.weights_up == 0)).any()
            and not ((problem.weights_down > 0) & (before.weights_down == 0)).any()
        )

    @property
    def problem(self) -> Problem:
        assert self._problem is not None
        return self._problem

    def step(self) -> Result | None:
        """One outer iteration, feasible whatever the mode does; or None after as much idle-time work."""
        fault, details = None, {}
        with using_threads(self._plan.settings.threads), np.errstate(all="ignore"):
            try:
                if (status := next(self._work)) is None:
                    return None
                figures = self._mode.details if self._mode else {}
                details = {str(name): float(value) for name, value in figures.items()}
            except (Exception, SystemExit) as error:
                fault = f"mode {self._plan.settings.mode} failed: {type(error).__name__}: {error}"
                self._mode, status = None, "iteration_limit"
                self._best.consider(self.problem, safe_allocation(self.problem, self._last))
        if status == "running" and self._is_last_iteration():
            status = "iteration_limit"
        self._iteration += 1
        self.resting, best = status != "running", self._best.result
        assert best is not None and status is not None
        self._last = best.allocation
        return replace(best, iteration=self._iteration, status=status, fault=fault, details=details)

    def _is_last_iteration(self) -> bool:
        return self._iteration + 1 >= self._plan.settings.max_iterations

    def _solve(self, before: Best | None) -> Iterator[Turn]:
        """All that follows a change. The next change abandons it at any yield."""
        if before is not None and self._answer_changed_tones(before):
            yield "running"
        searches = self._plan.settings.search and self._plan.mode.explore is not Mode.explore
        yield from self._converge()
        if self._steering.orders_in_question():
            yield "running"
            if (yield from self._steering.reconsider_orders(self.problem, self._current_mode())):
                self._problem, self._stale = self._steering.steered(self.problem), True
                yield from self._converge()
        while searches:
            yield "running"
            if searches := (yield from self._search()):
                yield from self._converge()
        yield "converged"

    def _answer_changed_tones(self, before: Best) -> bool:
        """A quick first allocation. Never twice running, or under a flood the mode would stand still."""
        tones, problem = np.flatnonzero(self._changed), self.problem
        few = (
            0 < len(tones) <= _FEW_TONES_SHARE * problem.tones
            and problem.mask.size * problem.lines >= _MANY_ENTRIES
        )
        if not few or self._mode is None or self._answered or self._is_last_iteration():
            return False
        self._answered = self._best.patch(before, problem, tones, self._mode)
        return self._answered

    def _converge(self) -> Iterator[Turn]:
        """Leaves its last iteration for the caller to publish."""
        convergence = Convergence(self._plan.settings.tolerance)
        while True:
            problem, checked, steady = self._iterate()
            converged = convergence.reached(self._best.rank(checked.bits)[1]) and steady
            if self._plan.settings.whole_bits and (converged or self._is_last_iteration()):
                for _ in self._load(problem, checked):
                    if self._iteration:  # until something has gone out, an update must wait
                        yield None
            if converged:
                return
            yield "running"

    def _load(self, problem: Problem, checked: Checked) -> Iterator[None]:
        loaded = yield from whole_bits(problem, checked)
        self._best.consider(problem, check(problem, loaded))

    def _search(self) -> Generator[Turn, None, bool]:
        """Returns whether it found anything."""
        mode, found = self._current_mode(), False
        for improved in mode.explore():
            yield None
            found |= improved
            for _ in range(_STEPS_AFTER_A_FIND if improved else 0):
                self._iterate()
                yield "running"
                if self._mode is not mode:
                    return True
        return found

    def _iterate(self) -> tuple[Problem, Checked, bool]:
        """Returns the problem as it stood, the iterate, and whether mode and weights have nothing pending."""
        problem, mode = self.problem, self._current_mode()
        checked = check(problem, mode.step())
        bits = self._best.consider(problem, checked)
        weights = self._steering.minimums.adapt(problem, bits, hurry=not self._iteration)
        if weights != "steady":
            self._problem, self._stale = self._steering.steered(problem), True
        if weights == "restart":
            self._mode, self._cold = None, True
        return problem, checked, weights == "steady" and not mode.busy

    def _current_mode(self) -> Mode:
        problem = self.problem
        if self._mode is None:
            previous = None if self._last is None or self._cold else Proposal.of(self._last)
            if previous is not None and self._given_start:
                self._best.consider(problem, check(problem, previous))
            self._mode = self._plan.mode(problem, self._plan.mode_settings, previous)
            self._mode.progress = self.progress
        elif self._stale:
            self._mode.update(problem, np.flatnonzero(self._changed))
        self._changed[:] = self._stale = self._cold = self._answered = False
        return self._mode
