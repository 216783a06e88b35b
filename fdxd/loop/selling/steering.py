"""Leads a mode to the best allocation by the `Utility`: moves its weights, and gives up hopeless minimums."""

from dataclasses import replace

import numpy as np

from fdxd.kernels import quadratic
from fdxd.loop.selling.utility import Utility
from fdxd.loop.selling.weights import Targets, Users, Weights
from fdxd.problem.problem import ByUser, Problem, column
from fdxd.problem.setup import Setup

_LEAST_WEIGHT = 1e-5  # of a line that has a minimum and no weight
_FIRST_WEIGHT = 1e-2  # that such a line begins with
_PATIENCE = 5  # iterations that show a minimum to be out of reach, before it is given up
_NEAR_MISS = 1.05  # an overreach up to this may be the fault of a local optimum
_MOST_APPEALS = 3  # for one set of minimums
_RETRY_CHANGE = 0.05  # of a line's ceiling; after such a rise, a minimum that was given up is tried again


def _ceilings_bits(problem: Problem) -> ByUser:
    """More than a line could carry in a symbol even if all the others were silent."""
    paths = problem.paths
    mask_down = problem.down.mask
    up = quadratic(paths.up, 1 / paths.noise_up) * problem.up.mask
    down = quadratic(paths.down, 1.0) * mask_down.sum(axis=0) / paths.noise_down * (mask_down > 0)
    sinr = np.minimum([up, down], column(problem.up.cap_sinr))
    return np.log2(1 + sinr / column(problem.up.gap)).sum(axis=2, dtype=float)


class Steering:
    """Lasts across updates and new rate limits. Rates are in bits per symbol, (direction, line)."""

    utility: Utility  # what the operator sells
    _targets: Targets  # that the weights pursue
    _pursued: Users  # whose minimum has not been given up
    _is_plain: bool  # whether the configured weights are all that it takes

    def __init__(self, lines: int) -> None:
        self.is_steady = True  # whether the weights can stay
        self.version = 0  # +1 whenever `steer` would give something else
        self._weights = Weights((2, lines))  # the present weights, and how they move
        self._basis: object = None  # the configured weights and the objective, which the weights started from
        self._limits: object = None  # all else under which minimums were given up
        self._asked = np.zeros((2, lines))  # the minimums of the active lines
        self._ceilings_then: ByUser | None = None  # each line's ceiling when a minimum was last given up
        self._has_pushed = False  # whether users were pushed aside for a minimum that is now given up
        self._is_screened = False  # whether the minimums were held against the ceilings since the last update
        self._appeals = 0  # times that the weights have waited for a better optimum, after a near miss
        self.is_on_appeal = False  # they are waiting now
        self._lead = np.zeros((2, lines))  # see `note_lead`

    def configure(self, problem: Problem, setup: Setup) -> None:
        """Take a new plan, or other lines. `problem` has the configured weights."""
        self.utility = Utility.of(problem, setup)
        active = problem.paths.active
        asked = np.where(active, self.utility.minimum, 0)
        basis = self.utility.configured.tolist(), self.utility.fair, self.utility.per_bit_bps.tolist()
        if basis != self._basis:
            self._basis = basis
            self._limits = None
            self._weights = Weights(asked.shape)
            self._asked = np.zeros_like(asked)
        is_unweighted = (self.utility.base == 0) & (self._asked == 0)
        self._weights.log_factor[is_unweighted] = np.log(_FIRST_WEIGHT / _LEAST_WEIGHT)
        limits = asked.tolist(), active.tolist(), setup.profile, setup.mode, setup.settings.transceiver
        if limits != self._limits:  # what was given up may now be possible
            self._limits = limits
            self._asked = asked
            self._pursued = asked > 0
            self._ceilings_then = None
            self._appeals = 0
        self.is_on_appeal = False
        self._aim()
        self.note_update()

    def _aim(self) -> None:
        utility = self.utility
        served = ((utility.base > 0) | self._pursued) & (utility.maximum > 0)
        base = np.where(utility.base > 0, utility.base, _LEAST_WEIGHT)
        minimum = np.where(self._pursued, self._asked, 0)
        self._targets = Targets(base, served, utility.fair, minimum, utility.maximum, utility.grain)
        is_bound = served & (utility.fair | self._pursued | np.isfinite(utility.maximum))
        self._weights.log_factor[~is_bound] = 0
        self._is_plain = not (is_bound.any() or self._asked.any())
        self.version += 1

    def take_up(self, bits: ByUser) -> None:
        """Begin with the weights that these rates in force ask for."""
        self._weights.take_up(self._targets, bits)
        self.version += 1

    def note_update(self) -> None:
        if not self._is_plain:
            self._weights.renew()
        self._is_screened = False

    def steer(self, problem: Problem) -> Problem:
        """The problem with the present weights, which matter against each other and the price of power."""
        weights = np.where(self._targets.served, self._targets.base * np.exp(self._weights.log_factor), 0)
        scale = min(weights.max() or 1, 1) if self.utility.has_maximum else 1
        least_levels = self.utility.power_price / scale
        up = replace(problem.up, weights=weights[0] / scale, least_level=least_levels[0])
        down = replace(problem.down, weights=weights[1] / scale, least_level=least_levels[1])
        curve = None if self._is_plain else self._weights.curve
        if curve is not None:
            curve = curve._replace(curvature=curve.curvature / scale)
        return replace(problem, up=up, down=down, bend=curve)

    def note_lead(self, bits: ByUser) -> None:
        """What the last step on all tones loaded beyond what is in force, which is trimmed, held or older."""
        self._lead = bits

    def check(self, in_force: ByUser) -> None:
        """See whether the weights can stay, after a step on a few tones. That moves no weight."""
        if self.is_steady and not (self._is_plain or self.is_on_appeal):
            bits = np.maximum(in_force + self._lead, 0)
            is_off = self._weights.are_off(self._targets, bits) | (in_force < self._targets.minimum)
            self.is_steady = not is_off.any()

    def floors(self, possible: ByUser) -> ByUser:
        """`Utility.floors`, for the minimums that are still pursued."""
        return self.utility.floors(possible, self._targets.minimum)

    def adapt(self, problem: Problem, bits: ByUser, carried: ByUser) -> bool:
        """Move the weights after a step on all tones, which loaded `bits` and `carried` continuous ones.

        Returns whether to start cold, for the sake of users who were pushed aside in vain.
        """
        if self._is_plain or self.is_on_appeal:
            self.is_steady = True
            return False
        bits = np.maximum(bits, 0)  # reckoned with an older step's rounding, a dead line's can be negative
        has_new_targets = self._screen(problem, bits)
        has_moved = self._weights.adapt(self._targets, bits, carried)
        self.is_steady = not (has_moved or has_new_targets)
        if not self.is_steady:
            self.version += 1
        is_futile = self._weights.futile.max() >= _PATIENCE
        if is_futile and self._weights.overreach < _NEAR_MISS and self._appeals < _MOST_APPEALS:
            self._appeals += 1
            self.is_on_appeal = True
        elif is_futile:
            # One at a time, the furthest from its minimum first: without it the others may fit.
            share = np.where(self._weights.futile > 0, bits / np.maximum(self._asked, 1e-30), np.inf)
            self._pursued.flat[share.argmin()] = False
            self._ceilings_then = _ceilings_bits(problem)
            self._has_pushed = True
            self._give_up()
        if not self._has_pushed or (self._pursued & (self._weights.log_factor > 1)).any():
            return False
        self._has_pushed = False
        return True

    def note_nothing_to_improve(self) -> None:
        """Let the weights move on, if they have waited for the search and the trials of orders."""
        if self.is_on_appeal:
            self.is_on_appeal = False
            self._weights.futile[:] = 0
            self._weights.renew()  # at the new optimum some users may have more than they need
            self.is_steady = False

    def _give_up(self) -> None:
        self._weights.log_factor[(self._asked > 0) & ~self._pursued] = 0
        self._weights.futile[:] = 0
        self._weights.renew()
        self._aim()

    def _screen(self, problem: Problem, bits: ByUser) -> bool:
        """Drop the minimums that are out of reach, and take up again what the channel may now allow.

        Trying costs rate. Returns whether the pursued minimums have changed.
        """
        are_all_met = ((self._asked == 0) | (self._pursued & (bits >= self._asked))).all()
        if self._is_screened or are_all_met:
            return False
        self._is_screened = True
        ceilings = _ceilings_bits(problem)
        before = self._pursued
        if self._ceilings_then is None or (ceilings > (1 + _RETRY_CHANGE) * self._ceilings_then).any():
            self._pursued = self._asked > 0
            self._ceilings_then = None
        self._pursued = self._pursued & (self._asked <= ceilings)
        if np.array_equal(self._pursued, before):
            return False
        if (before & ~self._pursued).any():
            self._has_pushed = True
        self._give_up()
        return True
