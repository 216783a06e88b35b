"""When each tone's matrices and noise were last reported."""

import time
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

# NEXT and echo are left out, since a DPU may measure them only once.
ARRAYS = ("h_up", "h_down", "noise_up", "noise_down")


class Freshness:
    def __init__(self, tone: NDArray[Any], reported_s: ArrayLike) -> None:
        """`reported_s` is on the monotonic clock: one number, or `[array, tone]` in the order of `ARRAYS`."""
        self._tone, self._reported_s = tone, np.full((len(ARRAYS), len(tone)), reported_s, float)

    @classmethod
    def restored(cls, tone: NDArray[Any], reported_at: ArrayLike) -> Self:
        """From Unix times. One in the future, after the clock was set back, counts as now."""
        return cls(tone, time.monotonic() - np.maximum(time.time() - np.asarray(reported_at), 0))

    def reported_at(self) -> NDArray[np.float64]:
        """Unix times, `[array, tone]`."""
        return self._reported_s + (time.time() - time.monotonic())

    def note(self, arrays: Mapping[str, Any], now_s: float) -> None:
        """For an update that has been applied, so that its tones are known."""
        if "tone" not in arrays:
            return
        tone = np.asarray(arrays["tone"], self._tone.dtype)
        at: Any = slice(first := self._tone.searchsorted(tone[0]), first + len(tone))
        if self._tone[at].tobytes() != tone.tobytes():  # mostly they are a stretch, which needs no search
            at = self._tone.searchsorted(tone)
        for row, name in enumerate(ARRAYS):
            if name in arrays:
                self._reported_s[row, at] = now_s

    def ages_s(self) -> dict[str, float]:
        """Those of the oldest tone in either direction, by their keys in the status."""
        matrices_s, noise_s = self._reported_s.reshape(2, -1).min(axis=1).tolist()
        now_s = time.monotonic()
        return {"matrices_age_s": now_s - matrices_s, "noise_age_s": now_s - noise_s}
