"""When to stop iterating: one rule for every mode."""

_CALM_ITERATIONS = 3  # the rate crosses plateaus, so one small change proves little
_STALLED_ITERATIONS = 25


class Convergence:
    """Converged once the rate has stopped moving, or keeps moving without getting higher."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._last = self._record = -1.0
        self._calm = self._stalled = 0

    def reached(self, rate: float) -> bool:
        """Call it once for each iterate."""
        slack = self._tolerance * rate
        self._calm = self._calm + 1 if abs(rate - self._last) <= slack else 0
        self._last = rate
        self._stalled += 1
        if rate > self._record + slack:
            self._record, self._stalled = rate, 0
        return self._calm >= _CALM_ITERATIONS or self._stalled >= _STALLED_ITERATIONS
