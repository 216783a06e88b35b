"""The channel and the plan as the problem to solve, kept up to date."""

from enum import IntEnum, auto

import numpy as np

from fdxd.loop.driving.orders import Ordering
from fdxd.loop.plan import Plan
from fdxd.loop.selling.steering import Service
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.live import ChangedTones
from fdxd.problem.paths import Paths
from fdxd.problem.problem import Problem

# Where tones are held, the mode leaves this share of each budget, so that a few can be rewritten alone.
_RESERVE = 0.005


class Change(IntEnum):
    """How much of the problem has changed. Each includes those before it."""

    VALUES = auto()  # of the channel, on some tones or all
    AIMS = auto()  # settings or limits, which the mode follows
    NEWCOMERS = auto()  # lines or tones have a weight that had none
    EVERYTHING = auto()  # nothing carries over


def _change_between(old_plan: Plan, old: Problem, plan: Plan, new: Problem) -> Change:
    if old_plan.settings.transceiver != plan.settings.transceiver:
        return Change.EVERYTHING
    pairs = (old.weights_up, new.weights_up), (old.weights_down, new.weights_down)
    if any(((now > 0) & (before == 0)).any() for before, now in pairs):
        return Change.NEWCOMERS
    same_masks = np.array_equal(old.up.mask, new.up.mask) and np.array_equal(old.down.mask, new.down.mask)
    return Change.VALUES if same_masks and plan == old_plan else Change.AIMS


class LiveProblem:
    """Owns the solver's copy of the channel, and the service and orders that steer it, for one binder."""

    def __init__(self, channel: Channel, plan: Plan, start: Allocation | None) -> None:
        self.tone, self.plan = channel.tone, plan
        self.service, self.ordering = Service(channel.lines), Ordering(start)
        self._configure(Paths.of(channel, plan.profile))

    def fits(self, channel: Channel) -> bool:
        """Whether the channel has the same tones and lines."""
        same_tones = channel.tone is self.tone or np.array_equal(channel.tone, self.tone)
        return same_tones and channel.lines == self.configured.lines

    def _configure(self, paths: Paths) -> None:
        problem = Problem.of(paths, self.tone, self.plan.profile, self.plan.settings)
        self.budgets = problem.budgets
        self.has_band = bool((problem.up.least_gap < problem.up.gap).any())
        self.configured = problem.with_budgets(*self.budgets * (1 - _RESERVE * self.has_band))
        self.ordering.configure(self.configured, self.plan)
        self.service.configure(self.configured, self.plan)
        self._steered: tuple[int, object, Problem] | None = None  # after the service's version and the orders

    def take_in(self, channel: Channel, plan: Plan, changes: ChangedTones | None) -> Change | None:
        """Copy what has changed. Returns None if that is only the values that `changes` lists."""
        paths, same_plan = self.configured.paths, plan is self.plan or plan == self.plan
        same_profile = same_plan or plan.profile == self.plan.profile
        lengths_db = paths.lengths and paths.lengths.in_use_db
        if changes is None or not same_profile:
            paths = Paths.of(channel, plan.profile, paths.lengths if same_profile else None)
        else:
            paths.put(channel, changes)
        self.service.note_update()
        same_lengths = lengths_db is (paths.lengths and paths.lengths.in_use_db)
        if same_plan and paths is self.configured.paths and same_lengths:
            return None
        before, old_plan, self.plan = self.steered(), self.plan, plan
        self._configure(paths)
        return _change_between(old_plan, before, plan, self.steered())

    def renew(self) -> None:
        """Forget the weights and orders that were found."""
        self.service, self.ordering = Service(self.configured.lines), Ordering(None)
        self._configure(self.configured.paths)

    def steer(self, problem: Problem) -> Problem:
        """With the service's weights and the chosen orders."""
        problem, orders = self.service.steer(problem), self.ordering.orders
        return problem.ordered(*orders) if orders else problem

    def steered(self) -> Problem:
        """The whole problem after `steer`; one object until weights or orders change."""
        version, orders, last = self.service.version, self.ordering.orders, self._steered
        if last is None or version != last[0] or orders is not last[1]:
            last = self._steered = version, orders, self.steer(self.configured)
        return last[2]
