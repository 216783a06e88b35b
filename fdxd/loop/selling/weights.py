"""Finds the weights under which a weighted sum has the same optimum as the service's utility.

A user's weight is the slope of its utility at its rate: constant for a sum, and one over the rate for
fairness. A minimum and a maximum are kinks, where any steeper or any flatter slope will do. So one move
serves all: towards the free slope, but no less than the minimum asks and no more than the maximum allows.

Weights move in their logarithm. How much rate a move buys varies a hundredfold, so each user has a gain that
grows while its error keeps its sign and halves when it flips. Arrays are (direction, line), and rates are
in bits per symbol.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.problem.problem import ByUser, UtilityCurve, weighted

Users = NDArray[np.bool_]  # (direction, line)

_ABOVE_A_KINK = 0.004  # the aim, as a share of the minimum or the maximum; the gate trims the latter's excess
_BAND = 0.003  # a rate this near its aim is left alone
_FAIR_BAND = 0.01  # and a weight this near the free slope
_FAIR_PULL = 0.2  # of the way to the free slope
_FIRST_GAIN = 0.1
_GROWTH = 1.4  # of a gain, while its error keeps its sign
_GAINS = 1e-3, 1e3  # the least and the most
_LARGEST_MOVE = 1.2
# By the error. A small one gets a small move, as a few percent of weight can flip every tone's direction.
_LARGEST_MOVES = (0.004, 0.04, 0.3, 1.2), (0.03, 0.3, 0.3, _LARGEST_MOVE)
# Logarithms of a weight, against the largest that is configured.
_HIGHEST = np.log(5000.0)
_HEAVY = np.log(50.0)  # fairness asks for no more, and below it no minimum is judged
_LOWEST = np.log(1e-10)
_STILL = 1e-4  # a smaller move is none
_EAGER_MOVES = 120  # rates can swing, so after so many only unmet minimums move a weight
_MOST_MOVES = 300  # and after so many those are given up
_KINK_STIFFNESS = 3.0  # for the search: d log weight / d log rate at a kink, where it is 1 for fairness


class Targets(NamedTuple):
    """What the weights are to reach."""

    base: ByUser  # the configured weights; positive
    served: Users  # the others have a weight of zero
    fair: bool  # whether the utility is that of fair shares, and not a sum
    minimum: ByUser  # bits per symbol: those that are pursued, and zero elsewhere
    maximum: ByUser  # bits per symbol
    grain: float  # bits by which a rate jumps about when it is loaded


class _Errors(NamedTuple):
    """How far each user is from its targets, as logarithms."""

    to_free: ByUser  # from its weight to the free slope
    to_least: ByUser  # from its rate to the minimum's aim
    to_most: ByUser  # from its rate to the maximum's
    band: ByUser  # within which a rate is left alone


class Weights:
    """The weights, as factors on those that are configured."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.log_factor = np.zeros(shape)  # the logarithm of each factor
        self.futile = np.zeros(shape, int)  # moves in a row that showed its minimum to be out of reach
        # The minimums' weighted sum, over that of the last bits. Those have the highest that a mode can find,
        # so above one, no allocation that it can find meets all the minimums.
        self.overreach = 0.0
        self.curve: UtilityCurve | None = None  # of the utility near the targets; None before the first move
        self._gain = np.full(shape, _FIRST_GAIN)  # the move for a unit of error at a kink
        self._kink_error = np.zeros(shape)  # that the last move answered
        self._pull = np.full(shape, _FAIR_PULL)  # the share of the way to the free slope that a move takes
        self._free_error = np.zeros(shape)  # that the last move answered
        self._moves = 0  # since the channel or the targets changed

    def renew(self) -> None:
        """Note a change of channel or targets. Little is forgotten, since one may come at every iteration."""
        self._gain = np.maximum(self._gain, _FIRST_GAIN)
        self._moves = 0

    def take_up(self, targets: Targets, bits: ByUser) -> None:
        """Jump to the free slope at these rates."""
        if targets.fair:
            self.log_factor += np.where(targets.served, self._errors(targets, bits).to_free, 0)

    def _errors(self, targets: Targets, bits: ByUser) -> _Errors:
        rate = bits + 0.5
        mean = (targets.base * rate)[targets.served].sum() / (targets.base[targets.served].sum() + 1e-300)
        free = np.minimum(np.log(mean / rate), _HEAVY) if targets.fair else 0.0

        def to_kink(kink: ByUser) -> ByUser:
            return np.asarray(np.log((kink * (1 + _ABOVE_A_KINK) + targets.grain + 0.5) / rate))

        return _Errors(
            to_free=free - self.log_factor,
            to_least=np.where(targets.minimum > 0, to_kink(targets.minimum), -np.inf),
            to_most=to_kink(targets.maximum),
            band=_BAND + targets.grain / (rate + targets.grain),
        )

    def are_off(self, targets: Targets, bits: ByUser) -> Users:
        """Whose weight should move."""
        is_short = bits < targets.minimum
        if self._moves > _EAGER_MOVES:
            return targets.served & is_short
        to_free, to_least, to_most, band = self._errors(targets, bits)
        slack = _FAIR_BAND if targets.fair else 1e-9
        should_rise = (to_least > band) | is_short | ((to_free > slack) & (to_most > band))
        should_fall = (to_most < -band) | ((to_free < -slack) & (to_least < -band))
        can_fall = (self.log_factor + np.log(targets.base) > _LOWEST) & ~is_short
        return targets.served & (should_rise | (should_fall & can_fall))

    def adapt(self, targets: Targets, bits: ByUser, carried: ByUser) -> bool:
        """Answer the loaded `bits`, made from the continuous `carried`. Returns whether any weight moved."""
        is_off = self.are_off(targets, bits)
        if not is_off.any():
            self.futile[:] = 0
            return False
        errors = self._errors(targets, bits)
        move, at_least, at_most = self._move(targets, errors, is_off)
        weights = np.where(targets.served, targets.base * np.exp(self.log_factor), 0)
        self.overreach = weighted(weights, targets.minimum) / (weighted(weights, bits) or 1)
        is_out_of_reach = (weights >= np.exp(_HEAVY)) & (self.overreach > 1)

        lowest = _LOWEST - np.log(targets.base)
        highest = np.maximum(_HIGHEST - np.log(targets.base), self.log_factor + errors.to_free)
        self.log_factor = np.where(targets.served, np.clip(self.log_factor + move, lowest, highest), 0)
        self._moves += 1
        is_short = bits < targets.minimum
        is_hopeless = is_out_of_reach | (self.log_factor >= highest) | (self._moves > _MOST_MOVES)
        self.futile[is_hopeless] += 1
        self.futile[~is_short] = 0

        stiffness = np.where(at_least | at_most, _KINK_STIFFNESS, 1.0 if targets.fair else 0.0)
        stiffness[~targets.served] = 0
        to_aim = np.where(at_most, errors.to_most, errors.to_free - move)
        to_aim = np.where(at_least, errors.to_least, to_aim)
        at_nats = (carried + 0.5) * np.log(2) * np.exp(np.clip(to_aim, -1, 1))
        self.curve = UtilityCurve(at_nats, stiffness * targets.base * np.exp(self.log_factor) / at_nats)
        return bool(is_short.any() or abs(move[is_off]).max() > _STILL)

    def _move(self, targets: Targets, errors: _Errors, is_off: Users) -> tuple[ByUser, Users, Users]:
        """Adapt the gains. Returns each weight's move, and whom a minimum and whom a maximum holds."""
        to_free, to_least, to_most, _ = errors
        self._pull = np.minimum(self._pull * _agreement(to_free, self._free_error), _FAIR_PULL)
        self._free_error = to_free
        wanted = to_free * self._pull if targets.fair else to_free
        at_least = wanted < self._gain * to_least
        at_most = wanted > self._gain * to_most

        error = np.where(at_least, to_least, np.where(at_most, to_most, 0))
        error = np.where(is_off, np.clip(error, -3, 3), 0)
        largest = np.interp(abs(error), *_LARGEST_MOVES)
        self._gain = np.clip(self._gain * _agreement(error, self._kink_error), *_GAINS)
        self._gain = np.minimum(self._gain, largest / np.maximum(abs(error), 1e-3))
        self._kink_error = error

        to_kink = self._gain * error
        move = np.clip(wanted, -_LARGEST_MOVE, _LARGEST_MOVE)
        move = np.where(at_most, np.minimum(to_kink, wanted), move)
        move = np.where(at_least, np.maximum(to_kink, wanted), move)
        return move, at_least, at_most


def _agreement(error: ByUser, before: ByUser) -> ByUser:
    """The factor on a gain."""
    return np.where(error * before > 0, _GROWTH, np.where(error * before < 0, 0.5, 1))
