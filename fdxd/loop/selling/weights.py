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

from fdxd.problem.problem import Table, UtilityCurve

Users = NDArray[np.bool_]

_ABOVE_A_KINK = 0.004  # the aim, as a share of the minimum or the maximum; the gate trims the latter's excess
_BAND = 0.003  # a rate this near its aim is left alone
_FAIR_BAND, _FAIR_PULL = 0.01, 0.2  # of the way to the free slope
_FIRST_GAIN, _GROWTH, _GAINS = 0.1, 1.4, (1e-3, 1e3)
# By the error. A small one gets a small move, as a few percent of weight can flip every tone's direction.
_LARGEST_MOVE = 1.2
_LARGEST_MOVES = (0.004, 0.04, 0.3, 1.2), (0.03, 0.3, 0.3, _LARGEST_MOVE)
_HIGHEST, _LOWEST = np.log(50.0), np.log(1e-10)  # against the largest configured weight
_STILL = 1e-4  # a smaller move is none
_EAGER_MOVES, _MOST_MOVES = 120, 300  # rates can swing, and the adaptation must end
_KINK_STIFFNESS = 3.0  # for the search: d log weight / d log rate at a kink, where it is 1 for fairness


class Aims(NamedTuple):
    base: Table  # the configured weights; positive
    served: Users  # the others have a weight of zero
    fair: bool
    minimum: Table  # those that are pursued, and zero elsewhere
    maximum: Table
    grain: float  # bits by which a rate jumps about when it is loaded


class Weights:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.log_factor = np.zeros(shape)  # on the configured weight
        self.futile = np.zeros(
            shape, int
        )  # moves in a row in which a minimum was missed at the highest weight
        self.bend: UtilityCurve | None = None
        self._gain, self._error = np.zeros(shape), np.zeros(shape)
        self._pull, self._fair_error = np.full(shape, _FAIR_PULL), np.zeros(shape)
        self.renew()

    def renew(self) -> None:
        """Channel or aims have changed. Little is forgotten, since they may change at every iteration."""
        self._gain, self._moves = np.maximum(self._gain, _FIRST_GAIN), 0

    def _errors(self, aims: Aims, bits: Table) -> tuple[Table, Table, Table, Table]:
        """As logarithms: to the free slope, to the minimum's aim, to the maximum's; and the band."""
        rate = bits + 0.5
        mean = (aims.base * rate)[aims.served].sum() / (aims.base[aims.served].sum() + 1e-300)
        free = np.minimum(np.log(mean / rate), _HIGHEST) if aims.fair else 0.0
        to_least, to_most = (
            np.log((kink * (1 + _ABOVE_A_KINK) + aims.grain + 0.5) / rate)
            for kink in (aims.minimum, aims.maximum)
        )
        band = _BAND + aims.grain / (rate + aims.grain)
        return free - self.log_factor, np.where(aims.minimum > 0, to_least, -np.inf), to_most, band

    def are_off(self, aims: Aims, bits: Table) -> Users:
        """Whose weight should move."""
        to_free, to_least, to_most, band = self._errors(aims, bits)
        slack = _FAIR_BAND if aims.fair else 1e-9
        should_rise = (to_least > band) | (bits < aims.minimum) | ((to_free > slack) & (to_most > band))
        should_fall = (to_most < -band) | ((to_free < -slack) & (to_least < -band))
        should_fall &= (self.log_factor + np.log(aims.base) > _LOWEST) & (bits >= aims.minimum)
        if self._moves > _EAGER_MOVES:
            return aims.served & (bits < aims.minimum)
        return aims.served & (should_rise | should_fall)

    def adapt(self, aims: Aims, bits: Table, carried: Table) -> bool:
        """Answer the loaded `bits`, made from the continuous `carried`. Returns whether any weight moved."""
        if not (off := self.are_off(aims, bits)).any():
            self.futile[:] = 0
            return False
        to_free, to_least, to_most, _ = self._errors(aims, bits)
        self._pull = np.minimum(self._pull * _agreement(to_free, self._fair_error), _FAIR_PULL)
        wanted = to_free * (self._pull if aims.fair else 1)
        at_least, at_most = wanted < self._gain * to_least, wanted > self._gain * to_most
        error = np.clip(np.where(at_least, to_least, np.where(at_most, to_most, 0)), -3, 3)
        error = np.where(off, error, 0)
        largest = np.interp(abs(error), *_LARGEST_MOVES)
        self._gain = np.clip(self._gain * _agreement(error, self._error), *_GAINS)
        self._gain = np.minimum(self._gain, largest / np.maximum(abs(error), 1e-3))
        move = np.where(
            at_least | at_most, self._gain * error, np.clip(wanted, -_LARGEST_MOVE, _LARGEST_MOVE)
        )
        move = np.where(at_least, np.maximum(move, wanted), np.where(at_most, np.minimum(move, wanted), move))

        lowest, highest = _LOWEST - np.log(aims.base), _HIGHEST - np.log(aims.base)
        highest = np.maximum(highest, self.log_factor + to_free)
        self.log_factor = np.where(aims.served, np.clip(self.log_factor + move, lowest, highest), 0)
        self._error, self._fair_error, self._moves = error, to_free, self._moves + 1
        missed = bits < aims.minimum
        hopeless = (self.log_factor >= highest) | (self._moves > _MOST_MOVES)
        self.futile = np.where(missed, self.futile + hopeless, 0)

        stiffness = np.where(at_least | at_most, _KINK_STIFFNESS, float(aims.fair)) * aims.served
        to_aim = np.where(at_least, to_least, np.where(at_most, to_most, to_free - move))
        at_nats = (carried + 0.5) * np.log(2) * np.exp(np.clip(to_aim, -1, 1))
        self.bend = UtilityCurve(at_nats, stiffness * aims.base * np.exp(self.log_factor) / at_nats)
        return bool(missed.any() or abs(move[off]).max() > _STILL)


def _agreement(error: Table, before: Table) -> Table:
    """The factor on a gain."""
    return np.where(error * before > 0, _GROWTH, np.where(error * before < 0, 0.5, 1))
