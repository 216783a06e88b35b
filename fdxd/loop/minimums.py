"""Meets minimum rates by raising weights, each no further than it must.

The raise is the Lagrange multiplier of the minimum. It moves in its logarithm, by a gain that grows while
the error keeps its sign and halves when it flips. Arrays are (direction, line), upstream first.
"""

from typing import Literal

import numpy as np

from fdxd.kernels import quadratic
from fdxd.link.problem import Problem, Table

_BAND = (1.001, 1.007)  # a rate within these multiples of its minimum is left alone
_FIRST_GAIN, _GROWTH, _LARGEST_MOVE = 0.1, 1.4, 0.3
_LARGEST_WEIGHT = 50.0  # against the largest configured one
_LEAST_WEIGHT, _FIRST_WEIGHT = 1e-5, 1e-2  # of a line that has a minimum and no weight
_PATIENCE = 12  # iterations at the largest weight before a minimum is given up
_LOWERING_ITERATIONS, _RAISING_ITERATIONS = 150, 300  # rates can swing, and the adaptation must end
_RETRY_CHANGE = 0.05


def ceilings_bits(problem: Problem) -> Table:
    """More than a line could carry in a symbol even if all the others were silent."""
    paths = problem.paths
    up = quadratic(paths.up, 1 / paths.noise_up) * problem.up.mask
    down = quadratic(paths.down, 1.0) * problem.mask.sum(axis=0) / paths.noise_down * (problem.mask > 0)
    sinr = np.minimum([up, down], problem.cap_sinr)
    return np.log2(1 + sinr / problem.gap).sum(axis=2, dtype=float)


class Minimums:
    def __init__(self, weights: Table, minimum_bits: Table) -> None:
        """`weights` as in a `Problem`; `minimum_bits` for each symbol, and zero on inactive lines."""
        self._configured, self._minimum_bits = weights, minimum_bits
        self._base = np.where(weights > 0, weights, _LEAST_WEIGHT)
        self._first_raise = np.where(weights > 0, 0, np.log(_FIRST_WEIGHT / _LEAST_WEIGHT))
        self._pursued = minimum_bits > 0
        self._ceilings_when_given_up: Table | None = None
        self._begin()

    def _begin(self) -> None:
        self._raised, self._futile = self._first_raise, np.zeros(self._base.shape, int)
        self._gain, self._error = np.zeros_like(self._base), np.zeros_like(self._base)
        self.renew()

    def renew(self) -> None:
        """The channel has changed. Little is forgotten, since it may change at every iteration."""
        self._gain, self._moves, self._screened = np.maximum(self._gain, _FIRST_GAIN), 0, False

    @property
    def weights(self) -> Table:
        return np.where(self._pursued, self._base * np.exp(self._raised), self._configured)

    def adapt(self, problem: Problem, bits: Table, hurry: bool) -> Literal["steady", "moved", "restart"]:
        """Answer the bits that each line carries. A "restart" brings back those that were pushed aside."""
        if not self._minimum_bits.any():
            return "steady"
        if not (self._screened or hurry):
            self._screened = True
            if self._reconsider(ceilings_bits(problem)):
                return "restart"
        share = np.where(self._pursued, bits / np.maximum(self._minimum_bits, 1e-30), np.inf)
        may_fall = self._pursued & (self._raised > 0) & (self._moves < _LOWERING_ITERATIONS)
        off = (share < _BAND[0]) | (may_fall & (share > _BAND[1]))
        if not off.any():
            self._futile[:] = 0
            return "steady"
        error = np.where(off, np.log(np.mean(_BAND) / np.clip(share, 0.5, 2)), 0)
        self._gain *= np.where(error * self._error > 0, _GROWTH, np.where(error * self._error < 0, 0.5, 1))
        self._gain = np.clip(self._gain, 1e-3, _LARGEST_MOVE / np.maximum(abs(error), 1e-3))
        top = np.log(_LARGEST_WEIGHT / self._base)
        self._raised = np.clip(self._raised + self._gain * error, 0, top)
        self._error, self._moves = error, self._moves + 1
        self._futile += ((self._raised == top) | (self._moves > _RAISING_ITERATIONS)) & (share < _BAND[0])
        if self._futile.max() < _PATIENCE:
            return "moved"
        # One at a time, the furthest from its minimum first: without it the others may fit.
        self._pursued.flat[np.where(self._futile > 0, share, np.inf).argmin()] = False
        self._ceilings_when_given_up = ceilings_bits(problem)
        self._begin()
        return "restart"

    def _reconsider(self, ceilings: Table) -> bool:
        """Drop what is out of reach, and take up again what the channel may now allow. Trying costs rate."""
        then, before = self._ceilings_when_given_up, self.weights
        if then is None or (ceilings > (1 + _RETRY_CHANGE) * then).any():
            self._pursued, self._ceilings_when_given_up = self._minimum_bits > 0, None
        self._pursued &= self._minimum_bits <= ceilings
        self._raised = np.where(self._pursued, self._raised, self._first_raise)
        return not np.array_equal(self.weights, before)
