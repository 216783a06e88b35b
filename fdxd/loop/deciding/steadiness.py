"""Tells a cold start from steady tracking, where updates keep the status at "running" in both."""

import math

from fdxd.loop.deciding.rate_judge import RateJudge, Threshold

# The jitter of measurements stays inside this tolerance, and the level follows a slow drift.
_LEVEL = Threshold(tolerance=0.005, calm_iterations=12, stalled_iterations=math.inf, following=0.02)
_CALM_ANSWERS = 1000


class Steadiness:
    """The rate has settled once it has kept its level for a while, and nothing was left to improve.

    A channel that keeps changing may always leave something, so many answers at one level count as well.
    """

    def __init__(self) -> None:
        self.is_level = False  # as the header reports it
        self._judge = RateJudge(_LEVEL)  # of the weighted rate in force
        self._answers = 0  # at the present level
        self._was_improved = False  # whether improving has come to an end at the present level

    def note_nothing_to_improve(self) -> None:
        self._was_improved = True

    def note_rate(self, rate_bps: float, is_answer: bool, is_idle: bool) -> None:
        """Take the weighted rate of one more published allocation."""
        self._judge.note(rate_bps)
        if self._judge.has_jumped:
            self.is_level = False
            self._answers = 0
            self._was_improved = False
        if is_answer:
            self._answers += 1
        if is_idle or self._answers > _CALM_ANSWERS or (self._judge.is_still and self._was_improved):
            self.is_level = True
