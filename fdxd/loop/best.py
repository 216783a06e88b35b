"""The best allocation so far for one channel and plan."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.layout import Indices
from fdxd.kernels.threads import meanwhile
from fdxd.link.gate import Checked, check, publish
from fdxd.link.mode import Mode
from fdxd.link.problem import PSD_UNIT_W_HZ, Problem, Table
from fdxd.loop.plan import Plan
from fdxd.model.allocation import Allocation
from fdxd.model.result import Result

_PER_TONE = ("psd_up", "psd_down", "precoder", "receiver", "bits_up", "bits_down")
_UNSPENT = 1e-4  # of a budget: far more than the rounding in the sum over the other tones


class Best:
    """It meets the most minimum rates, and among those that do has the highest configured weighted rate."""

    _wires: NDArray[np.float32]  # (direction, line, tone)
    _bits: Table
    _psd_sums: Table

    def __init__(self, plan: Plan, tone: NDArray[np.int32], lines: int) -> None:
        self._plan, self._tone = plan, tone
        self._weights = plan.settings.both_ways("weights_{}", lines)
        self._minimums_bps = plan.settings.both_ways("min_rate_{}_bps", lines)
        self.result: Result | None = None

    def rank(self, bits: Table) -> tuple[int, float]:
        """Of bits per symbol: minus the minimums unmet, and the weighted rate."""
        rates_bps = bits * self._plan.profile.symbol_rate_hz
        return -int((rates_bps < self._minimums_bps).sum()), float((rates_bps * self._weights).sum())

    def _loadable(self, checked: Checked) -> Checked:
        return checked.rounded_down() if self._plan.settings.whole_bits else checked

    def consider(self, problem: Problem, checked: Checked) -> Table:
        """Returns the bits that it would publish: with `whole_bits`, it rounds down first."""
        checked = self._loadable(checked)
        if self.result is None or self.rank(checked.bits) >= self.rank(self._bits):
            self._keep(publish(problem, checked, self._tone), checked.bits, checked.wires)
        return checked.bits

    def patch(self, before: "Best", problem: Problem, tones: Indices, mode: Mode) -> bool:
        """Begin with `before` and the mode's answer for the changed `tones`, if it has one.

        The gate checks those tones within the power that they held and what was spare. The others are
        unchanged, and so still feasible.
        """
        assert before.result is not None
        old, directions = before.result.allocation, (problem.up, problem.down)
        if not np.array_equal([old.order_up, old.order_down], [way.listed_order for way in directions]):
            return False
        arrays: dict[str, Any] = {}
        copied = meanwhile(lambda: arrays.update({name: getattr(old, name).copy() for name in _PER_TONE}))
        spare = np.array([way.budget for way in directions]) * (1 - _UNSPENT) - before._psd_sums
        held = before._wires[:, :, tones].sum(axis=2, dtype=float)
        part = problem.take(tones).with_budgets(*(held + np.maximum(spare, 1e-20)))
        if (proposal := mode.answer(part, tones)) is None:
            return False
        checked = self._loadable(check(part, proposal))
        new = publish(part, checked, self._tone[tones])
        copied()
        for name in _PER_TONE:
            arrays[name][tones] = getattr(new, name)
        wires = before._wires.copy()
        wires[:, :, tones] = checked.wires[:, :, : len(tones)]
        bits = np.array([np.einsum("kn->n", arrays[name], dtype=float) for name in ("bits_up", "bits_down")])
        self._keep(replace(old, **arrays), bits, wires)
        return True

    def _keep(self, allocation: Allocation, bits: Table, wires: NDArray[np.float32]) -> None:
        self._bits, self._wires, self._psd_sums = bits, wires, wires.sum(axis=2, dtype=float)
        profile = self._plan.profile
        rates_bps = bits * profile.symbol_rate_hz
        powers_w = self._psd_sums * (PSD_UNIT_W_HZ * profile.tone_spacing_hz)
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
