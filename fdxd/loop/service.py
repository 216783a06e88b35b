"""What the operator sells: which of two allocations is the better, and the weights that lead a mode there."""

from dataclasses import replace
from typing import Any

import numpy as np

from fdxd.kernels import quadratic
from fdxd.link.problem import Problem, Table, column, weighted
from fdxd.loop.plan import Plan
from fdxd.loop.weights import Aims, Weights

_LEAST_WEIGHT, _FIRST_WEIGHT = 1e-5, 1e-2  # of a line that has a minimum and no weight
_POWER_PRICE = 3e-3  # under a maximum: nats on each tone that a whole budget is worth to the lightest user
_WHOLE_GRAIN_BITS = 2.0
_NEARLY = 0.992  # of a maximum rate
_PATIENCE = 5  # iterations at the highest weight before a minimum is given up
_RETRY_CHANGE = 0.05


def _ceilings_bits(problem: Problem) -> Table:
    """More than a line could carry in a symbol even if all the others were silent."""
    paths, mask_down = problem.paths, problem.down.mask
    up = quadratic(paths.up, 1 / paths.noise_up) * problem.up.mask
    down = quadratic(paths.down, 1.0) * mask_down.sum(axis=0) / paths.noise_down * (mask_down > 0)
    sinr = np.minimum([up, down], column(problem.up.cap_sinr))
    return np.log2(1 + sinr / column(problem.up.gap)).sum(axis=2, dtype=float)


class Service:
    """Lasts across updates and new rate limits. Rates are in bits per symbol, (direction, line)."""

    def __init__(self, lines: int) -> None:
        self._weights = Weights((2, lines))
        self._basis: object = None
        self._limits: object = None
        self._asked = np.zeros((2, lines))  # the minimums of the active lines
        self._ceilings_then: Table | None = None  # when a minimum was last given up
        self._has_pushed = False
        self._lead = np.zeros((2, lines))
        self.steady = True  # whether the weights can stay
        self.version = 0  # +1 whenever `steer` would give something else

    def configure(self, problem: Problem, plan: Plan) -> None:
        """`problem` has the configured weights."""
        settings, self._symbol_rate_hz = plan.settings, plan.profile.symbol_rate_hz
        self._configured = settings.both_ways("weights_{}", problem.lines)
        self.maximum = settings.both_ways("max_rate_{}_bps", problem.lines) / self._symbol_rate_hz
        # A minimum that equals its maximum is met by the most that fits under that.
        self._fits = fits = np.floor(self.maximum) if settings.whole_bits else self.maximum * (1 - 1e-6)
        self._minimum = np.minimum(
            settings.both_ways("min_rate_{}_bps", problem.lines) / self._symbol_rate_hz, fits
        )
        self._has_minimum = bool(self._minimum.any())
        self._base, self._fair = problem.weights, settings.objective == "fair"
        self._grain = _WHOLE_GRAIN_BITS * settings.whole_bits
        self.has_maximum = bool(np.isfinite(self.maximum).any())
        lightest = self._base[self._base > 0].min(initial=1)
        self._power_price = self.has_maximum * _POWER_PRICE * lightest * problem.tones / problem.budgets

        asked = self._minimum * problem.paths.active
        if (basis := (self._configured.tolist(), self._fair)) != self._basis:
            self._basis, self._weights, self._asked = basis, Weights(asked.shape), 0 * asked
        self._weights.log_factor[(self._base == 0) & (self._asked == 0)] = np.log(
            _FIRST_WEIGHT / _LEAST_WEIGHT
        )
        limits = (
            asked.tolist(),
            problem.paths.active.tolist(),
            plan.profile,
            plan.mode,
            settings.transceiver,
            basis,
        )
        if limits != self._limits:  # what was given up may now be possible
            self._limits, self._asked, self._pursued, self._ceilings_then = limits, asked, asked > 0, None
        self._aim()
        self.note_update()

    def _aim(self) -> None:
        served = ((self._base > 0) | self._pursued) & (self.maximum > 0)
        base = np.where(self._base > 0, self._base, _LEAST_WEIGHT)
        self._aims = Aims(base, served, self._fair, self._asked * self._pursued, self.maximum, self._grain)
        bound = served & (self._fair | self._pursued | np.isfinite(self.maximum))
        self._weights.log_factor[~bound] = 0
        self._is_plain = not (bound.any() or self._asked.any())
        self.version += 1

    def note_update(self) -> None:
        if not self._is_plain:
            self._weights.renew()
        self._screened = False

    def steer(self, problem: Problem) -> Problem:
        """With the present weights. They only matter against each other and the price of power."""
        weights = self._aims.base * np.exp(self._weights.log_factor) * self._aims.served
        scale = min(weights.max() or 1, 1) if self.has_maximum else 1
        up, down = (
            replace(way, weights=weights[index] / scale, least_level=self._power_price[index] / scale)
            for index, way in enumerate((problem.up, problem.down))
        )
        bend = None if self._is_plain else self._weights.bend
        return replace(
            problem, up=up, down=down, bend=bend and bend._replace(curvature=bend.curvature / scale)
        )

    def note_lead(self, bits: Table) -> None:
        """What the last step on all tones loaded beyond what is in force, which is trimmed, held or older."""
        self._lead = bits

    def check(self, in_force: Table) -> None:
        """After a step on a few tones, which moves no weight."""
        if self.steady and not self._is_plain:
            bits = np.maximum(in_force + self._lead, 0)
            off = self._weights.are_off(self._aims, bits) | (in_force < self._aims.minimum)
            self.steady = not off.any()

    def capped_value(self, bits: Table) -> float:
        """`value`, within the maximum rates."""
        return self.value(np.minimum(np.maximum(bits, 0), self.maximum))

    def slopes(self, bits: Table) -> Table:
        """What one more bit of each user adds to the value."""
        slopes = self._base * (bits < self.maximum * _NEARLY) if self.has_maximum else self._base
        return slopes * (self.value(bits) / (self._base.sum() or 1)) / (bits + 0.5) if self._fair else slopes

    @property
    def has_floors(self) -> bool:
        return self.has_maximum or self._has_minimum

    def floors(self, possible: Table) -> Table:
        """What each user must have of the `possible` bits: its minimum, nearly its maximum, or -inf."""
        at_most = np.where(possible >= self.maximum * _NEARLY, self.maximum * _NEARLY, -np.inf)
        least = np.where(self._aims.minimum > 0, self._aims.minimum + self._grain / 2, -np.inf)
        return np.maximum(at_most, np.minimum(least, self._fits))

    def adapt(self, problem: Problem, bits: Table, carried: Table, hurry: bool) -> bool:
        """After a step on all tones. Returns whether to start cold, for users pushed aside in vain."""
        if self._is_plain:
            self.steady = True
            return False
        bits = np.maximum(bits, 0)  # reckoned with an older step's rounding, a dead line's can be negative
        screened = (
            not (self._screened or hurry) and self._asked.any() and self._screen(_ceilings_bits(problem))
        )
        self.steady = not self._weights.adapt(self._aims, bits, carried) and not screened
        self.version += not self.steady
        if self._weights.futile.max() >= _PATIENCE:
            # One at a time, the furthest from its minimum first: without it the others may fit.
            share = np.where(self._weights.futile > 0, bits / np.maximum(self._asked, 1e-30), np.inf)
            self._pursued.flat[share.argmin()] = False
            self._ceilings_then, self._has_pushed = _ceilings_bits(problem), True
            self._give_up()
        restart = self._has_pushed and not (self._pursued & (self._weights.log_factor > 1)).any()
        self._has_pushed &= not restart
        return restart

    def _give_up(self) -> None:
        self._weights.log_factor[(self._asked > 0) & ~self._pursued] = 0
        self._weights.futile[:] = 0
        self._weights.renew()
        self._aim()

    def _screen(self, ceilings: Table) -> bool:
        """Drop what is out of reach, and take up again what the channel may now allow. Trying costs rate."""
        before, then, self._screened = self._pursued, self._ceilings_then, True
        if then is None or (ceilings > (1 + _RETRY_CHANGE) * then).any():
            self._pursued, self._ceilings_then = self._asked > 0, None
        self._pursued = self._pursued & (self._asked <= ceilings)
        if np.array_equal(self._pursued, before):
            return False
        self._has_pushed |= bool((before & ~self._pursued).any())
        self._give_up()
        return True

    def value(self, bits: Table) -> float:
        """The weighted sum, or for fairness the weighted geometric mean times the weights' sum."""
        if not self._fair or not (total := self._base.sum()):
            return weighted(self._base, bits)
        return float(total * np.exp((self._base * np.log(bits + 0.5)).sum() / total))

    def rank(self, bits: Table, spent: Table) -> tuple[int, float]:
        """Minus the minimums unmet, and the value less the price of the PSDs summed over the tones."""
        price = float((self._power_price * spent).sum()) / np.log(2) if self.has_maximum else 0.0
        return -int((bits < self._minimum).sum()), self.value(bits) - price

    def figures(self, bits: Table) -> dict[str, Any]:
        """Its part of a `Result`."""
        short = np.argwhere(bits < self._minimum).tolist() if self._has_minimum else ()
        return {
            "weighted_rate_bps": weighted(self._configured, bits) * self._symbol_rate_hz,
            "unmet": tuple(f"{('up', 'down')[way]}:{line}" for way, line in short),
        }
