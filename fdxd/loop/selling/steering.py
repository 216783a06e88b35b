"""Leads a mode to the best allocation by the `Utility`: moves its weights, and gives up hopeless minimums."""

from dataclasses import replace

import numpy as np

from fdxd.kernels import quadratic
from fdxd.loop.plan import Plan
from fdxd.loop.selling.utility import Utility
from fdxd.loop.selling.weights import Aims, Weights
from fdxd.problem.problem import Problem, Table, column

_LEAST_WEIGHT, _FIRST_WEIGHT = 1e-5, 1e-2  # of a line that has a minimum and no weight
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

    utility: Utility

    def __init__(self, lines: int) -> None:
        self._weights = Weights((2, lines))
        self._limits: tuple[object, ...] = (None,)  # under which minimums were given up
        self._asked = np.zeros((2, lines))  # the minimums of the active lines
        self._ceilings_then: Table | None = None  # when a minimum was last given up
        self._has_pushed = False
        self._lead = np.zeros((2, lines))
        self.steady = True  # whether the weights can stay
        self.version = 0  # +1 whenever `steer` would give something else

    def configure(self, problem: Problem, plan: Plan) -> None:
        """`problem` has the configured weights."""
        self.utility = utility = Utility.of(problem, plan)
        asked, active = utility.minimum * problem.paths.active, problem.paths.active
        if (basis := (utility.configured.tolist(), utility.fair)) != self._limits[0]:
            self._weights, self._asked = Weights(asked.shape), 0 * asked
        is_unweighted = (utility.base == 0) & (self._asked == 0)
        self._weights.log_factor[is_unweighted] = np.log(_FIRST_WEIGHT / _LEAST_WEIGHT)
        limits = basis, asked.tolist(), active.tolist(), plan.profile, plan.mode, plan.settings.transceiver
        if limits != self._limits:  # what was given up may now be possible
            self._limits, self._asked, self._pursued, self._ceilings_then = limits, asked, asked > 0, None
        self._aim()
        self.note_update()

    def _aim(self) -> None:
        utility, maximum = self.utility, self.utility.maximum
        served = ((utility.base > 0) | self._pursued) & (maximum > 0)
        base = np.where(utility.base > 0, utility.base, _LEAST_WEIGHT)
        self._aims = Aims(base, served, utility.fair, self._asked * self._pursued, maximum, utility.grain)
        bound = served & (utility.fair | self._pursued | np.isfinite(maximum))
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
        scale = min(weights.max() or 1, 1) if self.utility.has_maximum else 1
        up, down = (
            replace(way, weights=weights[index] / scale, least_level=self.utility.power_price[index] / scale)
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

    def floors(self, possible: Table) -> Table:
        """`Utility.floors`, for the minimums that are still pursued."""
        return self.utility.floors(possible, self._aims.minimum)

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
