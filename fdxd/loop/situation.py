"""The channel and the plan as the loop has taken them in, and what it makes of them."""

from enum import Enum, auto

import numpy as np

from fdxd.kernels.layout import Indices
from fdxd.link.offers import Orders
from fdxd.link.paths import Paths
from fdxd.link.problem import Problem
from fdxd.loop.agenda import News
from fdxd.loop.orders import Ordering
from fdxd.loop.plan import Plan
from fdxd.loop.service import Service
from fdxd.model.allocation import Allocation

# Where tones are held, the mode leaves this share of each budget, so that a few can be rewritten alone.
_RESERVE = 0.005


class Upheaval(Enum):
    """What news means for the mode, beyond new values on some tones."""

    NONE = auto()
    NEW_AIMS = auto()  # other settings or limits, which the mode follows
    NEWCOMERS = auto()  # lines or tones have a weight that had none
    NEW_MODE = auto()  # it takes over from the allocation in force
    GIVEN_START = auto()  # the first mode takes over from an allocation that the caller gave
    COLD_START = auto()  # nothing carries over


def _apply(news: News, paths: Paths) -> Indices:
    """Returns the tones that changed."""
    changed = np.zeros(paths.tones, bool)
    for changes in news.changes:
        for name, (rows, values) in changes.items():
            paths.put(name, rows, values)
            changed[rows] = True
    return changed.nonzero()[0]


def _upheaval(old_plan: Plan, old: Problem, plan: Plan, new: Problem) -> Upheaval:
    pairs = (old.weights_up, new.weights_up), (old.weights_down, new.weights_down)
    newcomers = any(((now > 0) & (before == 0)).any() for before, now in pairs)
    if old_plan.settings.transceiver != plan.settings.transceiver:
        return Upheaval.COLD_START
    if (old_plan.mode, old_plan.mode_settings) != (plan.mode, plan.mode_settings):
        return Upheaval.COLD_START if newcomers else Upheaval.NEW_MODE
    if newcomers:
        return Upheaval.NEWCOMERS
    same_masks = np.array_equal(old.up.mask, new.up.mask) and np.array_equal(old.down.mask, new.down.mask)
    return Upheaval.NONE if same_masks and plan == old_plan else Upheaval.NEW_AIMS


class Situation:
    """For one set of tones and lines."""

    _version: int  # of the service; these two are what `_steered` has
    _orders: Orders | None

    def __init__(self, news: News, start: Allocation | None) -> None:
        self.tone, self.plan, self.ordering = news.channel.tone, news.plan, Ordering(start)
        self.service = Service(news.channel.lines)
        self._steered: Problem | None = None
        _apply(news, paths := Paths.of(news.channel, news.plan.profile))
        self._configure(paths)

    def fits(self, news: News) -> bool:
        channel = news.channel
        return not news.is_whole or (
            channel.lines == self.configured.lines and np.array_equal(channel.tone, self.tone)
        )

    def _configure(self, paths: Paths) -> None:
        problem = Problem.of(paths, self.tone, self.plan.profile, self.plan.settings)
        self.budgets = problem.budgets
        self.has_band = bool((problem.up.least_gap < problem.up.gap).any())
        self.configured = problem.with_budgets(*self.budgets * (1 - _RESERVE * self.has_band))
        self.ordering.configure(self.configured, self.plan)
        self.service.configure(self.configured, self.plan)
        self._steered = None

    def take_in(self, news: News) -> tuple[Indices | None, Upheaval]:
        """Returns the tones that changed, or None if more than their values did."""
        paths, same_plan = self.configured.paths, news.plan is self.plan or news.plan == self.plan
        lengths_db = paths.lengths and paths.lengths.in_use_db
        if news.is_whole:
            lengths = paths.lengths if news.plan.profile == self.plan.profile else None
            paths = Paths.of(news.channel, news.plan.profile, lengths)
        changed = _apply(news, paths)
        self.service.note_update()
        if same_plan and not news.is_whole and lengths_db is (paths.lengths and paths.lengths.in_use_db):
            return changed, Upheaval.NONE
        before, plan, self.plan = self.steered(), self.plan, news.plan
        self._configure(paths)
        return None, _upheaval(plan, before, self.plan, self.steered())

    def steered(self) -> Problem:
        """With the service's weights and the chosen orders. It is the same object until those change."""
        version, orders = self.service.version, self.ordering.orders
        if self._steered is None or version != self._version or orders is not self._orders:
            problem = self.service.steer(self.configured)
            self._steered = problem.ordered(*orders) if orders else problem
            self._version, self._orders = version, orders
        return self._steered
