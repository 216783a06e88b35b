"""What the operator asks for: which allocation is the better one, and the weights that lead a mode to it."""

from typing import Any, Literal

import numpy as np

from fdxd.link.problem import Problem, Table
from fdxd.loop.minimums import Minimums
from fdxd.loop.plan import Plan


class Service:
    """Lasts across updates, so that minimum rates are tracked. Rates are in bits per symbol."""

    weights: Table

    def __init__(self) -> None:
        self._aims: object = None
        self.steady = True

    def configure(self, problem: Problem, plan: Plan) -> None:
        """`problem` has the configured weights."""
        self._symbol_rate_hz = plan.profile.symbol_rate_hz
        self._configured = plan.settings.both_ways("weights_{}", problem.lines)
        self._minimums = plan.settings.both_ways("min_rate_{}_bps", problem.lines) / self._symbol_rate_hz
        pursued = self._minimums * problem.paths.active
        if (aims := (problem.weights.tolist(), pursued.tolist(), plan.profile, plan.mode)) != self._aims:
            self._aims, self._controller = aims, Minimums(problem.weights, pursued)
            self.weights = self._controller.weights

    def note_update(self) -> None:
        self._controller.renew()

    def adapt(self, problem: Problem, bits: Table, hurry: bool) -> Literal["steady", "moved", "restart"]:
        if (verdict := self._controller.adapt(problem, bits, hurry)) != "steady":
            self.weights = self._controller.weights
        self.steady = verdict == "steady"
        return verdict

    def value(self, bits: Table) -> float:
        return float((bits * self._configured).sum())

    def rank(self, bits: Table) -> tuple[int, float]:
        """Minus the minimums unmet, and the weighted rate."""
        return -int((bits < self._minimums).sum()), self.value(bits)

    def figures(self, bits: Table) -> dict[str, Any]:
        """Its part of a `Result`."""
        return {
            "weighted_rate_bps": self.value(bits) * self._symbol_rate_hz,
            "unmet": tuple(
                f"{('up', 'down')[way]}:{line}" for way, line in np.argwhere(bits < self._minimums)
            ),
        }
