"""Tells a cold start from steady tracking, where updates keep the status at "running" in both."""

_BAND = 0.005  # of the rate: measurement jitter stays inside it
_CALM_ITERATIONS = 12
_DRIFT = 0.02  # how quickly a settled level follows the rate


class Steadiness:
    """The rate has settled once it has kept its level for a while, and nothing was left to improve."""

    def __init__(self) -> None:
        self.settled = False
        self._level, self._calm, self._improved = 0.0, 0, False

    def note_nothing_to_improve(self) -> None:
        self._improved = True

    def note_rate(self, rate: float, at_rest: bool) -> None:
        if abs(rate - self._level) > _BAND * self._level:
            self.settled, self._level, self._calm, self._improved = False, rate, 0, False
        self._calm += 1
        self.settled |= at_rest or (self._calm > _CALM_ITERATIONS and self._improved)
        if self.settled:
            self._level += _DRIFT * (rate - self._level)
