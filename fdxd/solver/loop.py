"""The loop that drives any mode: warm starts, the gate, the best so far, convergence and faults."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fdxd.kernels.threads import using_threads
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.errors import InputError
from fdxd.model.live import Changes
from fdxd.model.result import Result, Status
from fdxd.solver.convergence import Convergence
from fdxd.solver.fallback import safe_allocation
from fdxd.solver.gate import Checked, check, publish
from fdxd.solver.mode import Mode, Proposal
from fdxd.solver.plan import Plan
from fdxd.solver.problem import PSD_UNIT_W_HZ, Paths, Problem


class Loop:
    """Tell it of a channel with `change`, then `step` until it is `resting`."""

    _plan: Plan

    def __init__(self, start: Allocation | None = None) -> None:
        self.resting = True
        self.progress: Callable[[float], None] = lambda share: None  # see `Mode.progress`
        self._last = start  # the latest allocation, for a new mode to take over
        self._given_start = start is not None
        self._mode: Mode | None = None
        self._problem: Problem | None = None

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
        problem = Problem.of(paths, channel.tone, plan.profile, plan.settings)

        if before is not None:
            if not self._can_continue(before, problem, plan):
                self._mode = self._last = None
            elif (plan.mode, plan.mode_settings) != (self._plan.mode, self._plan.mode_settings):
                self._mode = None
        if before is None or before.paths is not paths or changes is None or plan != self._plan:
            self._changed = np.ones(channel.tones, bool)
        for rows in (changes or {}).values():
            self._changed[rows] = True
        self._given_start &= before is None
        self._problem, self._plan, self._tone = problem, plan, channel.tone
        self._best: Result | None = None
        self._convergence = Convergence(plan.settings.tolerance)
        self._iteration, self._stale, self.resting = 0, True, False

    def _can_continue(self, before: Problem, problem: Problem, plan: Plan) -> bool:
        """Silence is a local optimum, so a user who had no say before needs a cold start to be heard."""
        return (
            self._last is not None
            and plan.settings.transceiver == self._plan.settings.transceiver
            and not ((problem.weights_up > 0) & (before.weights_up == 0)).any()
            and not ((problem.weights_down > 0) & (before.weights_down == 0)).any()
        )

    def step(self) -> Result:
        """One outer iteration. The allocation is feasible whatever the mode does."""
        assert self._problem is not None
        problem, fault = self._problem, None
        status: Status = "running"
        details: dict[str, float] = {}
        with using_threads(self._plan.settings.threads), np.errstate(all="ignore"):
            try:
                mode = self._current_mode(problem)
                status = self._advance(problem, mode)
                details = {str(name): float(value) for name, value in mode.details.items()}
            except (Exception, SystemExit) as error:
                fault = f"mode {self._plan.settings.mode} failed: {type(error).__name__}: {error}"
                self._mode = None
                self._consider(problem, safe_allocation(problem, self._last))
        self._iteration += 1
        if fault or (status == "running" and self._iteration >= self._plan.settings.max_iterations):
            status = "iteration_limit"
        self.resting = status != "running"
        assert self._best is not None
        self._last = self._best.allocation
        return replace(self._best, iteration=self._iteration, status=status, fault=fault, details=details)

    def _advance(self, problem: Problem, mode: Mode) -> Status:
        rate = self._consider(problem, check(problem, mode.step()))
        return "converged" if self._convergence.reached(rate) and not mode.busy else "running"

    def _current_mode(self, problem: Problem) -> Mode:
        if self._mode is None:
            previous = None if self._last is None else Proposal.of(self._last)
            if previous is not None and self._given_start:
                self._consider(problem, check(problem, previous))
            self._mode = self._plan.mode(problem, self._plan.mode_settings, previous)
            self._mode.progress = self.progress
        elif self._stale:
            self._mode.update(problem, np.flatnonzero(self._changed))
        self._changed[:] = self._stale = False
        return self._mode

    def _consider(self, problem: Problem, checked: Checked) -> float:
        """Keep the allocation if it is the best so far, and return its weighted rate."""
        profile, settings = self._plan.profile, self._plan.settings
        up, down = checked.bits * profile.symbol_rate_hz
        weights_up, weights_down = (settings.per_line(f"weights_{way}", len(up)) for way in ("up", "down"))
        rate = float(up @ weights_up + down @ weights_down)
        if self._best is None or rate >= self._best.weighted_rate_bps:
            power_up, power_down = checked.psd_sums * (PSD_UNIT_W_HZ * profile.tone_spacing_hz)
            self._best = Result(
                allocation=publish(problem, checked, self._tone),
                mode=settings.mode,
                rate_up_bps=tuple(up.tolist()),
                rate_down_bps=tuple(down.tolist()),
                power_up_w=tuple(power_up.tolist()),
                power_down_w=tuple(power_down.tolist()),
                weighted_rate_bps=rate,
            )
        return rate
