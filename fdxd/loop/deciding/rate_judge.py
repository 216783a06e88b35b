"""The one judge of whether a rate has stopped moving: for a few tones, all tones, holding and `settled`."""

import math
from typing import NamedTuple


class Threshold(NamedTuple):
    """What it takes for a rate to count as still."""

    tolerance: float  # how far it may be from its level, as a share of itself
    calm_iterations: int = 3  # for so many in a row; the rate crosses plateaus, so one proves little
    stalled_iterations: float = 25  # or so many without a new record, however much it swings
    following: float = 1.0  # the share of the way that the level follows each rate within the tolerance


class RateJudge:
    """Watches one series of rates, in any unit."""

    def __init__(self, threshold: Threshold) -> None:
        self._threshold = threshold  # what it judges by
        self._level = -math.inf  # the rate that the next is compared with
        self._record = -math.inf  # the highest rate so far
        self._calm = 0  # iterations in a row within the tolerance of the level
        self._stalled = 0  # iterations since the record

    def note(self, rate: float) -> None:
        """Take the rate of one more iteration."""
        slack = self._threshold.tolerance * rate
        if abs(rate - self._level) <= slack:
            self._calm += 1
            self._level += self._threshold.following * (rate - self._level)
        else:
            self._calm = 0
            self._level = rate
        if rate > self._record + slack:
            self._record = rate
            self._stalled = 0
        else:
            self._stalled += 1

    @property
    def has_jumped(self) -> bool:
        """Whether the last rate left its level."""
        return self._calm == 0

    @property
    def is_still(self) -> bool:
        """Whether the rate has stopped moving, or keeps moving without getting higher."""
        threshold = self._threshold
        return self._calm >= threshold.calm_iterations or self._stalled >= threshold.stalled_iterations
