"""The loop that drives any mode: it picks a piece of work, has it done, and publishes what is in force."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from fdxd.kernels.threads import using_threads
from fdxd.loop.deciding.machine import Stage
from fdxd.loop.deciding.scheduler import Scheduler, Work
from fdxd.loop.revision import Published, Revision
from fdxd.loop.solver import Solver
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.errors import ModeFault
from fdxd.model.live import ChangedTones
from fdxd.model.result import Result, Status
from fdxd.problem.gate import BadProposal
from fdxd.problem.setup import Setup

_UNNAMED = Revision()
_STATUS_OF: dict[Stage, Status] = {Stage.RESTING: "converged", Stage.STOPPED: "iteration_limit"}


def _fault(error: BaseException, mode: str) -> str:
    """Word an error for the header. Only the mode's own are laid at its door."""
    if isinstance(error, ModeFault):
        return f"mode {mode} failed: {error}"
    culprit = f"mode {mode}" if isinstance(error, BadProposal) else "the solver"
    return f"{culprit} failed: {type(error).__name__}: {error}"


class Loop:
    """Tell it of a channel with `change`, then `step` until it is `resting`.

    It turns the failure of a piece of work into a safe allocation. If anything else raises, make a new loop.
    """

    def __init__(
        self, start: Allocation | None = None, clock_s: Callable[[], float] = time.perf_counter
    ) -> None:
        self._clock_s = clock_s  # times the pieces of work, for the scheduler
        self.progress: Callable[[float], None] = lambda share: None  # see `Mode.progress`
        self.make_room: Callable[[int], None] = lambda size_bytes: None  # see `Selector.make_room`
        self._start = start  # for the first channel to go on from
        self._solver: Solver | None = None  # lasts as long as the tones and lines do
        self._scheduler = Scheduler()  # likewise
        self._revision = _UNNAMED  # names the channel and the setup that the solver has
        self._iteration = 0  # allocations published since the last change

    @property
    def resting(self) -> bool:
        return self._solver is None or self._solver.machine.state.is_idle

    def change(
        self,
        channel: Channel,
        setup: Setup,
        changes: ChangedTones | None = None,
        revision: Revision = _UNNAMED,
    ) -> None:
        """Copy in this channel and setup, which `revision` names. With `changes`, only those are read."""
        solver = self._solver if self._solver and self._solver.problem.fits(channel) else None
        if solver is None or changes is None or setup is not solver.problem.setup:
            setup.require_fit(channel.lines, channel.tones, channel.arrays())
        with np.errstate(all="ignore"), using_threads(setup.settings.threads):
            if solver is None:
                self._begin(channel, setup, revision.restored)
            else:
                solver.take_in(channel, setup, changes)
        self._scheduler.note_news()
        self._revision = revision
        self._iteration = 0

    def _begin(self, channel: Channel, setup: Setup, is_restored: bool) -> None:
        start = self._start
        self._start = None
        self._solver = None  # so that its memory is free for the next
        self._solver = Solver(channel, setup, start, self.progress)
        self._solver.selector.make_room = self.make_room
        self._scheduler = Scheduler()
        if is_restored:
            self._solver.resume()

    def keep_orders(self) -> None:
        """Take the present orders as tried, as a loop at rest does, until a change questions them."""
        assert self._solver is not None
        self._solver.problem.ordering.take_as_tried()

    def step(self) -> Result | None:
        """Do the next piece of work, as `advance` does, and return its allocation whole."""
        published = self.advance()
        return published.result() if published else None

    @np.errstate(all="ignore")
    def advance(self) -> Published | None:
        """Do an answer or an outer iteration, feasible whatever the mode does; or only a slice, for None."""
        solver = self._solver
        assert solver is not None
        settings = solver.problem.setup.settings
        began_s = self._clock_s()
        with using_threads(settings.threads):
            solver.watch_storms()
            # A step that is under way would overwrite what improving finds.
            work = self._scheduler.next(solver.machine.state, solver.may_improve and not solver.is_mid_step)
            try:
                published = self._do(solver, work)
            except (Exception, SystemExit) as error:
                solver.fall_back()
                published = self._publish(solver, _fault(error, settings.mode))
        if solver.machine.state.is_idle:
            self._scheduler.note_rest()
        else:
            improve_share = settings.improve_share if solver.may_improve else None
            self._scheduler.book(work, self._clock_s() - began_s, improve_share, solver.steps)
        return published

    def _do(self, solver: Solver, work: Work) -> Published | None:
        match work:
            case Work.ANSWER:
                answer = solver.answer(self._scheduler.is_step_overdue)
                if self._scheduler.iterates_after(answer, solver.machine.state):
                    solver.iterate()
                is_slice = False
            case Work.ITERATE:
                solver.iterate()
                is_slice = solver.is_mid_step
            case Work.IMPROVE:
                solver.improve()
                is_slice = True
            case Work.REST:
                is_slice = False
        solver.rest_if_done()
        if is_slice and not solver.machine.state.is_idle:
            return None
        return self._publish(solver)

    def _publish(self, solver: Solver, fault: str | None = None) -> Published:
        if solver.record.has_unsafe:
            raise RuntimeError("some tones have not passed the gate since they changed")
        setup = solver.problem.setup
        details = solver.details
        self._iteration += 1
        solver.end_iteration(is_last=self._iteration >= setup.settings.max_iterations)
        figures = solver.figures()
        solver.note_published(
            figures["weighted_rate_bps"], self._iteration == 1, has_failed=fault is not None
        )
        header: dict[str, Any] = figures | {
            "mode": setup.settings.mode,
            "transceiver": setup.settings.transceiver,
            "modulo": solver.problem.configured.modulo,
            "iteration": self._iteration,
            "status": _STATUS_OF.get(solver.machine.state.stage, "running"),
            "fault": fault,
            "details": details,
            "settled": solver.steadiness.is_level,
        }
        return Published(self._revision, header, solver.selector.in_force.tables)
