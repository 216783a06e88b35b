"""A search for Lagrange multipliers that needs no step size, in place of the subgradient rule (17).

Each multiplier moves in its logarithm, by a gain times the logarithm of power over limit. The gain grows
while that error keeps its sign, and halves when it flips, so it finds its own scale and settles even where
the power jumps, as it does on a bit grid.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Spectrum
from fdxd.modes import Problem

_LARGEST_MOVE = np.log(4)
_GROWTH = 1.25
_SETTLED = 2e-3


class _Gains:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self._gain, self._error = np.full(shape, 0.5), np.zeros(shape)

    def factor(self, used: NDArray[Any], limit: NDArray[Any], pinned: NDArray[np.bool_]) -> NDArray[Any]:
        """What to multiply by. `pinned` multipliers are at their floor, and may only rise."""
        error = np.clip(np.log((used + 1e-30) / (limit + 1e-30)), -_LARGEST_MOVE, _LARGEST_MOVE)
        error[pinned & (error < 0)] = 0
        agreement = error * self._error
        self._gain *= np.where(agreement > 0, _GROWTH, np.where(agreement < 0, 0.5, 1))
        self._gain = np.clip(self._gain, 1e-4, _LARGEST_MOVE / np.maximum(abs(error), 1e-4))
        self._error = error
        return np.exp(self._gain * error)


class Multipliers:
    """Of one direction: `level` for each line's power, and `diagonal`, which adds the mask's on each tone."""

    def __init__(self, problem: Problem, downstream: bool) -> None:
        self._downstream = downstream
        self.level = problem.flat_level(problem.down if downstream else problem.up)
        self.diagonal: Spectrum = np.repeat(self.level[:, None], problem.mask.shape[1], axis=1).astype(
            np.float32
        )
        self.restart()

    def restart(self) -> None:
        """Forget the gains, which have shrunk around a solution that no longer holds."""
        self._level_gains, self._mask_gains = _Gains(self.level.shape), _Gains(self.diagonal.shape)
        self.settled = False

    def step(self, problem: Problem, wire: Spectrum) -> None:
        """Answer the PSD on the wire. Upstream, that must already be within the mask."""
        direction = problem.down if self._downstream else problem.up
        floor, ceiling = problem.level_bounds(direction)
        used = np.minimum(wire, problem.mask).sum(axis=1, dtype=float)
        before = self.level
        factor = self._level_gains.factor(used, direction.budget, before <= floor)
        self.level = np.clip(before * factor, floor, ceiling)
        self.settled = bool(abs(np.log(self.level / before)).max() < _SETTLED)
        at_mask = np.zeros_like(self.diagonal)
        if self._downstream:
            free = self.diagonal <= before[:, None].astype(np.float32)
            at_mask = self.diagonal * self._mask_gains.factor(wire, problem.mask, free)
            at_mask[(free & (wire <= problem.mask)) | (problem.mask == 0)] = 0
        self.diagonal = np.maximum(np.minimum(at_mask, 1e12), self.level[:, None]).astype(np.float32)
