"""The weights and orders under which a mode works: the configured ones, or what the loop makes of them."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.solver.minimums import Minimums
from fdxd.solver.mode import Mode
from fdxd.solver.orders import Orders, Table, by_rule, by_trial, strengths_db
from fdxd.solver.pd_dsb import PdDsb
from fdxd.solver.plan import Plan
from fdxd.solver.problem import Problem

_NEW_CHANNEL_DB = 3.0  # a line's mean SNR must move this far before the orders are questioned


class Steering:
    """Lasts across updates, so that minimum rates are tracked and orders do not flap."""

    minimums: Minimums
    _strengths: Table  # when the orders were last questioned

    def __init__(self, start: Allocation | None) -> None:
        self._orders: Orders | None = None
        self._inherited = start and (start.order_up.astype(int), start.order_down.astype(int))
        self._aims: object = None
        self._weights: object = None
        self._trial_due = False

    def change(self, problem: Problem, channel: Channel, plan: Plan) -> Problem:
        """`problem` has the configured weights and index order."""
        settings = plan.settings
        minimum_bps = settings.both_ways("min_rate_{}_bps", problem.lines) * problem.paths.active
        weights = np.array([problem.up.weights, problem.down.weights])
        aims = weights.tolist(), minimum_bps.tolist(), plan.profile, plan.mode, settings.transceiver
        if aims != self._aims:
            self._aims, self._trial_due = aims, True
            self.minimums = Minimums(weights, minimum_bps / plan.profile.symbol_rate_hz)
        self.minimums.renew()
        if settings.order == "auto" and problem.up.order is not None:
            self._choose_orders(channel, plan)
        else:
            self._orders = None
        self._inherited = None
        return self.steered(problem)

    def _choose_orders(self, channel: Channel, plan: Plan) -> None:
        weights, strengths = plan.settings.both_ways("weights_{}", channel.lines), strengths_db(channel)
        if self._orders is None or weights.tolist() != self._weights:
            self._orders = self._inherited or by_rule(weights, strengths)
        elif abs(strengths - self._strengths).max() <= _NEW_CHANNEL_DB:
            return
        elif not issubclass(plan.mode, PdDsb):
            self._orders = by_rule(weights, strengths)
        self._weights, self._strengths, self._trial_due = weights.tolist(), strengths, True

    def steered(self, problem: Problem) -> Problem:
        up, down = self.minimums.weights
        problem = replace(
            problem, up=replace(problem.up, weights=up), down=replace(problem.down, weights=down)
        )
        return problem.ordered(*self._orders) if self._orders else problem

    def would_try_orders(self, mode: Mode) -> bool:
        return self._trial_due and self._orders is not None and isinstance(mode, PdDsb)

    def try_orders(self, problem: Problem, mode: Mode) -> Generator[None, None, bool]:
        """In idle time. Returns whether they changed."""
        assert isinstance(mode, PdDsb)
        better = yield from by_trial(problem, mode.state, self._strengths)
        self._orders, self._trial_due = better or self._orders, False
        return better is not None
