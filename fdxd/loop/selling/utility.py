"""What the operator sells: which of two allocations is the better."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.model.checks import WAYS
from fdxd.model.rates import bits_within, bps_per_bit, fair_rate_bps
from fdxd.problem.capping import most_that_fits
from fdxd.problem.problem import ByUser, Problem, weighted
from fdxd.problem.setup import Setup

_POWER_PRICE = 3e-3  # under a maximum: nats on each tone that a whole budget is worth to the lightest user
_WHOLE_GRAIN_BITS = 2.0
_NEARLY = 0.992  # of a maximum rate


class Utility(NamedTuple):
    """Follows from the plan alone. Rates are payload bits per symbol, and tables are (direction, line)."""

    configured: ByUser  # the weights in the settings
    base: ByUser  # those of `Problem`: a largest of one, and zero for an inactive line
    fair: bool  # whether the objective is fair shares, and not a sum
    minimum: ByUser  # bits per symbol; zero where there is none
    maximum: ByUser  # bits per symbol; infinite where there is none
    fitting: ByUser  # the most that can be loaded under the maximum
    grain: float  # bits by which a rate jumps about when it is loaded
    power_price: ByUser  # weighted nats for each pW/Hz; zero without a maximum
    per_bit_bps: ByUser  # (direction, 1): turns bits per symbol into a net rate
    has_minimum: bool  # whether any user has one
    has_maximum: bool  # likewise
    training: NDArray[np.bool_]  # the lines whose bits carry no data

    @classmethod
    def of(cls, problem: Problem, setup: Setup) -> Self:
        """The utility that the plan asks for. `problem` has the configured weights."""
        settings = setup.settings
        per_bit_bps = bps_per_bit(setup.profile)
        base = problem.weights
        maximum = bits_within(settings.both_ways("max_rate_{}_bps", problem.lines), per_bit_bps)
        training = problem.paths.training
        maximum[:, training] = np.inf  # a line has no plan until it is in service
        fitting = most_that_fits(maximum, settings.whole_bits, problem.trellis)
        # A minimum that equals its maximum is met by the most that fits under that.
        minimum = np.minimum(settings.both_ways("min_rate_{}_bps", problem.lines) / per_bit_bps, fitting)
        minimum[:, training] = 0
        has_maximum = bool(np.isfinite(maximum).any())
        lightest = base[base > 0].min(initial=1)
        price = _POWER_PRICE if has_maximum else 0.0
        return cls(
            configured=settings.both_ways("weights_{}", problem.lines),
            base=base,
            fair=settings.objective == "fair",
            minimum=minimum,
            maximum=maximum,
            fitting=fitting,
            grain=_WHOLE_GRAIN_BITS if settings.whole_bits else 0.0,
            power_price=price * lightest * problem.tones / problem.budgets,
            per_bit_bps=per_bit_bps,
            has_minimum=bool(minimum.any()),
            has_maximum=has_maximum,
            training=training,
        )

    def value(self, bits: ByUser) -> float:
        """The weighted sum, or for fairness the weighted geometric mean times the weights' sum."""
        if not self.fair:
            return weighted(self.base, bits)
        total = self.base.sum()
        if not total:
            return 0.0
        return float(total * np.exp((self.base * np.log(bits + 0.5)).sum() / total))

    def capped_value(self, bits: ByUser) -> float:
        """`value`, within the maximum rates."""
        return self.value(np.minimum(np.maximum(bits, 0), self.maximum))

    def slopes(self, bits: ByUser) -> ByUser:
        """What one more bit of each user adds to the value."""
        slopes = self.base
        if self.has_maximum:
            slopes = np.where(bits < self.maximum * _NEARLY, slopes, 0)
        if self.fair:
            mean_bits = self.value(bits) / (self.base.sum() or 1)
            slopes = slopes * mean_bits / (bits + 0.5)
        return slopes

    def floors(self, possible: ByUser, minimum: ByUser) -> ByUser:
        """What each user must have of the `possible` bits: this minimum, nearly its maximum, or -inf."""
        at_most = np.where(possible >= self.maximum * _NEARLY, self.maximum * _NEARLY, -np.inf)
        least = np.where(minimum > 0, minimum + self.grain / 2, -np.inf)
        return np.maximum(at_most, np.minimum(least, self.fitting))

    def rank(self, bits: ByUser, spent: ByUser) -> tuple[int, float]:
        """Minus the minimums unmet, and the value less the price of the PSDs summed over the tones."""
        price = float((self.power_price * spent).sum()) / np.log(2) if self.has_maximum else 0.0
        return -int((bits < self.minimum).sum()), self.value(bits) - price

    def figures(self, bits: ByUser, lacks_bits: NDArray[np.bool_] | bool = False) -> dict[str, Any]:
        """Its part of a `Result`. `lacks_bits` marks the users with a tone below its minimum."""
        may_be_short = self.has_minimum or lacks_bits is not False
        short = np.argwhere((bits < self.minimum) | lacks_bits).tolist() if may_be_short else ()
        rates_bps = np.where(self.training, 0, bits * self.per_bit_bps)
        up_bps, down_bps = rates_bps.tolist()
        return {
            "rate_up_bps": tuple(up_bps),
            "rate_down_bps": tuple(down_bps),
            "weighted_rate_bps": weighted(self.configured, rates_bps),
            "fair_rate_bps": fair_rate_bps(rates_bps, self.configured * ((self.base > 0) & ~self.training)),
            "unmet": tuple(f"{WAYS[way]}:{line}" for way, line in short),
        }
