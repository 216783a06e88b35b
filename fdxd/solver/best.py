"""The best allocation so far for one channel and plan."""

import numpy as np
from numpy.typing import NDArray

from fdxd.model.allocation import Allocation
from fdxd.model.result import Result
from fdxd.solver.gate import Checked, publish
from fdxd.solver.plan import Plan
from fdxd.solver.problem import PSD_UNIT_W_HZ, Problem


class Best:
    """It meets the most minimum rates, and among those that do has the highest configured weighted rate."""

    def __init__(self, plan: Plan, tone: NDArray[np.int32], lines: int) -> None:
        self._plan, self._tone = plan, tone
        self._weights = plan.settings.both_ways("weights_{}", lines)
        self._minimums_bps = plan.settings.both_ways("min_rate_{}_bps", lines)
        self.result: Result | None = None

    def rank(self, bits: NDArray[np.float64]) -> tuple[int, float]:
        """Of bits per symbol, (direction, line): minus the minimums unmet, and the weighted rate."""
        rates_bps = bits * self._plan.profile.symbol_rate_hz
        return -int((rates_bps < self._minimums_bps).sum()), float((rates_bps * self._weights).sum())

    def consider(self, problem: Problem, checked: Checked) -> NDArray[np.float64]:
        """Returns the bits that it would publish: with `whole_bits`, it rounds down first."""
        checked = checked.rounded_down() if self._plan.settings.whole_bits else checked
        if self.result is None or self.rank(checked.bits) >= (
            -len(self.result.unmet),
            self.result.weighted_rate_bps,
        ):
            self.keep(publish(problem, checked, self._tone), checked.bits, checked.psd_sums)
        return checked.bits

    def keep(self, allocation: Allocation, bits: NDArray[np.float64], psd_sums: NDArray[np.float64]) -> None:
        profile = self._plan.profile
        rates_bps, powers_w = (
            bits * profile.symbol_rate_hz,
            psd_sums * (PSD_UNIT_W_HZ * profile.tone_spacing_hz),
        )
        short = np.argwhere(rates_bps < self._minimums_bps)
        self.result = Result(
            allocation=allocation,
            mode=self._plan.settings.mode,
            rate_up_bps=tuple(rates_bps[0].tolist()),
            rate_down_bps=tuple(rates_bps[1].tolist()),
            power_up_w=tuple(powers_w[0].tolist()),
            power_down_w=tuple(powers_w[1].tolist()),
            weighted_rate_bps=self.rank(bits)[1],
            unmet=tuple(f"{('up', 'down')[way]}:{line}" for way, line in short),
        )
