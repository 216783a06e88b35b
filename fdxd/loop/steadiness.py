"""Tells a cold start from steady tracking, where updates keep the status at "running" in both."""

_BAND = 0.005  # of the rate: measurement jitter stays inside it
_CALM_ITERATIONS = 12
_CALM_UPDATES = 1000
_DRIFT = 0.02  # how quickly a settled level follows the rate


class Steadiness:
    """The rate has settled once it has kept its level for a while, and nothing was left to improve.

    A channel that keeps changing may always leave something, so many updates at one level count as well.
    """

    def __init__(self) -> None:
        self.settled = False
        self._level, self._calm, self._updates, self._improved = 0.0, 0, 0, False

    def note_nothing_to_improve(self) -> None:
        self._improved = True

    def note_rate(self, rate: float, is_answer: bool, at_rest: bool) -> None:
        if abs(rate - self._level) > _BAND * self._level:
            self.settled, self._level, self._calm, self._updates, self._improved = False, rate, 0, 0, False
        self._calm, self._updates = self._calm + 1, self._updates + is_answer
        self.settled |= at_rest or self._updates > _CALM_UPDATES
        self.settled |= self._calm > _CALM_ITERATIONS and self._improved
        if self.settled:
            self._level += _DRIFT * (rate - self._level)
