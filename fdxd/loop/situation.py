"""The channel and the plan as the loop has taken them in, and what it makes of them."""

from enum import Enum, auto

import numpy as np

from fdxd.kernels.layout import Indices
from fdxd.link.offers import Orders
from fdxd.link.paths import Paths
from fdxd.link.problem import Problem
from fdxd.loop.agenda import News
from fdxd.loop.orders import Ordering
from fdxd.loop.service import Service
from fdxd.model.allocation import Allocation


class Upheaval(Enum):
    """What news means for the mode, beyond new values on some tones."""

    NONE = auto()
    NEW_AIMS = auto()  # other settings or limits, which the mode follows
    NEWCOMERS = auto()  # lines or tones have a weight that had none
    NEW_MODE = auto()  # it takes over from the allocation in force
    GIVEN_START = auto()  # the first mode takes over from an allocation that the caller gave
    COLD_START = auto()  # nothing carries over


class Situation:
    """For one set of tones and lines."""

    _version: int  # of the service; these two are what `_steered` has
    _orders: Orders | None

    def __init__(self, news: News, start: Allocation | None) -> None:
        self.tone, self.plan, self.ordering = news.channel.tone, news.plan, Ordering(start)
        self.service = Service(news.channel.lines)
        self._steered: Problem | None = None
        self._configure(Paths.of(news.channel, news.plan.profile))

    def fits(self, news: News) -> bool:
        channel = news.channel
        return news.changes is not None or (
            channel.lines == self.configured.lines and np.array_equal(channel.tone, self.tone)
        )

    def _configure(self, paths: Paths) -> None:
        self.configured = Problem.of(paths, self.tone, self.plan.profile, self.plan.settings)
        self.ordering.configure(self.configured, self.plan)
        self.service.configure(self.configured, self.plan)
        self._steered = None

    def take_in(self, news: News) -> tuple[Indices | None, Upheaval]:
        """Returns the tones that changed, or None if more than their values did."""
        before, plan = self.steered(), self.plan
        lengths_db = before.paths.lengths and before.paths.lengths.in_use_db
        paths = before.paths.updated(news.channel, news.changes, news.plan.profile)
        self.service.note_update()
        if (
            paths is before.paths
            and news.plan == plan
            and lengths_db is (paths.lengths and paths.lengths.in_use_db)
        ):
            assert news.changes is not None
            changed = np.zeros(paths.tones, bool)
            for rows in news.changes.values():
                changed[rows] = True
            return np.flatnonzero(changed), Upheaval.NONE
        self.plan = news.plan
        self._configure(paths)
        now = self.steered()
        newcomers = ((now.weights_up > 0) & (before.weights_up == 0)).any() or (
            (now.weights_down > 0) & (before.weights_down == 0)
        ).any()
        if plan.settings.transceiver != self.plan.settings.transceiver:
            return None, Upheaval.COLD_START
        if (plan.mode, plan.mode_settings) != (self.plan.mode, self.plan.mode_settings):
            return None, Upheaval.COLD_START if newcomers else Upheaval.NEW_MODE
        if newcomers:
            return None, Upheaval.NEWCOMERS
        return None, Upheaval.NONE if self.plan == plan else Upheaval.NEW_AIMS

    def steered(self) -> Problem:
        """With the service's weights and the chosen orders. It is the same object until those change."""
        version, orders = self.service.version, self.ordering.orders
        if self._steered is None or version != self._version or orders is not self._orders:
            problem = self.service.steer(self.configured)
            self._steered = problem.ordered(*orders) if orders else problem
            self._version, self._orders = version, orders
        return self._steered
