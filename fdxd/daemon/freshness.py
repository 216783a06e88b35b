"""When each tone's matrices and noise were last reported."""

import time
from collections.abc import Container

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.daemon.host.boot import boot_id
from fdxd.daemon.store.state import REPORTED
from fdxd.estimator.both_ways import Applied
from fdxd.estimator.known_channel import KnownChannel
from fdxd.model.checks import WAYS
from fdxd.wire.codec import Header

_CLOCK_JITTER_S = 1.0


def to_unix_time(monotonic_s: ArrayLike) -> NDArray[np.float64]:
    """For saving. Zero stands for a time that is not known."""
    return np.maximum(np.add(monotonic_s, time.time() - time.monotonic()), 0)


def from_unix_time(saved_at: ArrayLike, saved_in_boot: str) -> NDArray[np.float64]:
    """Saved times on the monotonic clock. One that cannot be known is minus infinity, and so stale.

    None can be if the clock has been set back. Nor after a reboot: without a battery, a clock begins in 1970
    or where it stopped, however long the power was off.
    """
    unix_s = np.asarray(saved_at, float)
    age_s = time.time() - unix_s
    is_same_clock = saved_in_boot in ("", boot_id()) and age_s.min() > -_CLOCK_JITTER_S
    return np.where(is_same_clock & (unix_s > 0), time.monotonic() - np.maximum(age_s, 0), -np.inf)


class Freshness:
    """Of one live channel. The matrices are kept by row, since one line's estimates can freeze alone."""

    def __init__(self, live: KnownChannel, reported_s: ArrayLike, updated_s: float) -> None:
        """`reported_s` is on the monotonic clock: one number, or `[array, tone]` as in `REPORTED`."""
        self.updated_s = updated_s  # when the last update of any kind arrived
        by_tone_s = np.full((len(REPORTED), live.tones), reported_s, float)
        is_spoken_for = [live.is_spoken_for(name.split("_")[1]) for name in REPORTED]
        by_tone_s[~np.array(is_spoken_for)] = np.inf  # the gap of a comb has no report that could grow old
        self._matrices_s = np.repeat(by_tone_s[:2, None], live.lines, axis=1)  # [direction, line, tone]
        self._noise_s = by_tone_s[2:]  # [direction, tone]

    def reported_at(self) -> NDArray[np.float64]:
        """Unix times, `[array, tone]`, of each matrix's oldest row."""
        reported_s = np.concatenate([self._matrices_s.min(axis=1), self._noise_s])
        return to_unix_time(np.minimum(reported_s, time.monotonic()))

    def note(self, names: Container[str], applied: Applied, now_s: float) -> None:
        """Note that an update has reported the arrays of these names. A frozen row is no report."""
        self.updated_s = now_s
        positions = applied.positions
        for index, way in enumerate(WAYS):
            if f"noise_{way}" in names:
                self._noise_s[index, positions] = now_s
            reported_s = self._matrices_s[index]
            if way in applied.frozen_rows:
                reported_s[:, positions] = np.where(
                    applied.frozen_rows[way].T, reported_s[:, positions], now_s
                )
            elif f"h_{way}" in names:
                reported_s[:, positions] = now_s

    def line_ages_s(self) -> NDArray[np.float64]:
        """For each line, the age of its oldest row in either direction."""
        return time.monotonic() - self._matrices_s.min(axis=(0, 2))

    def noise_age_s(self) -> float:
        """That of the oldest tone in either direction."""
        return time.monotonic() - float(self._noise_s.min())

    def report(self, active: NDArray[np.bool_], stale_after_s: float) -> Header:
        """Its part of the status. Matrices older than `stale_after_s` are stale, unless that is 0."""
        ages_s = self.line_ages_s()
        oldest_s = float(ages_s[active].max() if active.any() else ages_s.max())
        is_stale = active & (ages_s > stale_after_s) & (stale_after_s > 0)
        return {
            "channel_age_s": time.monotonic() - self.updated_s,
            "matrices_age_s": oldest_s,
            "noise_age_s": self.noise_age_s(),
            "stale": 0 < stale_after_s < oldest_s,
            "stale_lines": np.flatnonzero(is_stale).tolist(),
        }
