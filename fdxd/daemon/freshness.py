"""When each tone's matrices and noise were last reported."""

import time
from collections.abc import Container
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.model.positions import Positions

# NEXT and echo are left out, since a DPU may measure them only once.
ARRAYS = ("h_up", "h_down", "noise_up", "noise_down")


class Freshness:
    def __init__(self, tones: int, reported_s: ArrayLike) -> None:
        """`reported_s` is on the monotonic clock: one number, or `[array, tone]` in the order of `ARRAYS`."""
        self._reported_s = np.full((len(ARRAYS), tones), reported_s, float)  # [array, tone], on that clock

    @classmethod
    def restored(cls, tones: int, reported_at: ArrayLike) -> Self:
        """From Unix times. One in the future, after the clock was set back, counts as now."""
        age_s = np.maximum(time.time() - np.asarray(reported_at), 0)
        return cls(tones, time.monotonic() - age_s)

    def reported_at(self) -> NDArray[np.float64]:
        """Unix times, `[array, tone]`."""
        return self._reported_s + (time.time() - time.monotonic())

    def note(self, names: Container[str], positions: slice | Positions, now_s: float) -> None:
        """Note that the arrays of these names were reported for the tones at these positions."""
        for row, name in enumerate(ARRAYS):
            if name in names:
                self._reported_s[row, positions] = now_s

    def ages_s(self) -> dict[str, float]:
        """Those of the oldest tone in either direction, by their keys in the status."""
        matrices_s, noise_s = self._reported_s.reshape(2, -1).min(axis=1).tolist()
        now_s = time.monotonic()
        return {"matrices_age_s": now_s - matrices_s, "noise_age_s": now_s - noise_s}
