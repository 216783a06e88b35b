"""The weights and orders under which a mode works: the configured ones, or what the loop makes of them."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from fdxd.dsb.orders import Orders, by_rule, by_trial, strengths_db
from fdxd.dsb.pd_dsb import PdDsb
from fdxd.link.mode import Mode
from fdxd.link.problem import Problem, Table
from fdxd.loop.minimums import Minimums
from fdxd.loop.plan import Plan
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel

_NEW_CHANNEL_DB = 3.0  # a line's mean SNR must move this far before the orders are questioned


class Steering:
    """Lasts across updates, so that minimum rates are tracked and orders do not flap."""

    minimums: Minimums
    _weights: Table  # as configured
    _strengths: Table  # when the orders were last questioned

    def __init__(self, start: Allocation | None) -> None:
        self._orders: Orders | None = None
        self._inherited = start and (start.order_up.astype(int), start.order_down.astype(int))
        self._aims: object = None
        self._trial_due = False
        self._trial: Generator[None, None, Orders | None] | None = None

    def change(self, problem: Problem, channel: Channel, plan: Plan) -> Problem:
        """`problem` has the configured weights and index order."""
        settings = plan.settings
        minimum_bps = settings.both_ways("min_rate_{}_bps", problem.lines) * problem.paths.active
        weights = np.array([problem.up.weights, problem.down.weights])
        aims = weights.tolist(), minimum_bps.tolist(), plan.profile, plan.mode, settings.transceiver
        if aims != self._aims:
            self._aims, self._trial_due, self._trial = aims, True, None
            self.minimums = Minimums(weights, minimum_bps / plan.profile.symbol_rate_hz)
        self.minimums.renew()
        configured = settings.both_ways("weights_{}", problem.lines)
        if settings.order == "index" or problem.up.order is None:
            self._orders = None
        elif self._orders is None or not np.array_equal(configured, self._weights):
            self._strengths, self._trial_due, self._trial = strengths_db(channel), True, None
            self._orders = self._inherited or by_rule(configured, self._strengths)
        self._channel, self._weights, self._inherited = channel, configured, None
        self._tries = issubclass(plan.mode, PdDsb)
        return self.steered(problem)

    def steered(self, problem: Problem) -> Problem:
        up, down = self.minimums.weights
        problem = replace(
            problem, up=replace(problem.up, weights=up), down=replace(problem.down, weights=down)
        )
        return problem.ordered(*self._orders) if self._orders else problem

    def orders_in_question(self) -> bool:
        return self._orders is not None and (
            (self._tries and self._trial_due)
            or abs(strengths_db(self._channel) - self._strengths).max() > _NEW_CHANNEL_DB
        )

    def reconsider_orders(self, problem: Problem, mode: Mode) -> Generator[None, None, bool]:
        """In idle time. Returns whether they changed."""
        before, strengths = self._orders, strengths_db(self._channel)
        if isinstance(mode, PdDsb):
            self._orders = (yield from self._resumed_trial(problem, mode, strengths)) or before
        else:
            self._orders = by_rule(self._weights, strengths)
        self._strengths, self._trial_due = strengths, False
        return not np.array_equal(np.array(self._orders), np.array(before))

    def _resumed_trial(
        self, problem: Problem, mode: PdDsb, strengths: Table
    ) -> Generator[None, None, Orders | None]:
        """It works on a copy, so it outlasts an update. Otherwise frequent ones would never let it end."""
        trial = self._trial or by_trial(problem, mode.state, strengths)
        while True:
            self._trial = None  # if it raises
            try:
                next(trial)
            except StopIteration as ended:
                return ended.value
            self._trial = trial
            yield
