"""The history's rates: each second's for the last minutes, and each period's mean and lowest before."""

import itertools
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

PERIOD_S = 50.0  # each is saved as it ends, which leaves the disk ten seconds of the minute that may be lost
MAX_PERIODS = 2000  # 27 hours
_DETAILED_PERIODS = 12
_LINE_BYTES = 8


class Sample(msgspec.Struct, frozen=True, array_like=True, gc=False):
    time: float  # Unix seconds
    rates_bps: bytes  # `<f4`, [line, direction], upstream first

    def __post_init__(self) -> None:
        if not self.rates_bps or len(self.rates_bps) % _LINE_BYTES:
            raise ValueError("a sample needs two rates for each line")


class Period(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    id: int  # rises with each, whatever the clock does
    mean: Sample  # of its seconds, at their middle
    seconds: tuple[Sample, ...] = ()  # only the latest periods keep them
    least: Sample | None = None  # each user's lowest second; None in format 1, where the mean stands in

    def __post_init__(self) -> None:
        if self.least and len(self.least.rates_bps) != len(self.mean.rates_bps):
            raise ValueError("the lowest rates are for other lines than the means")

    def without_seconds(self) -> Period:
        return Period(self.id, self.mean, (), self.least)


def _rates_bps(samples: Sequence[Sample]) -> NDArray[np.float32]:
    """[sample, line, direction], with NaN for the lines that a sample lacks."""
    rows = [sample.rates_bps for sample in samples]
    lines = max(map(len, rows), default=0) // _LINE_BYTES
    rates_bps = np.full((len(rows), lines, 2), np.nan, np.float32)
    first = 0
    for size, alike in itertools.groupby(rows, len):
        block = np.frombuffer(b"".join(alike), "<f4").reshape(-1, size // _LINE_BYTES, 2)
        rates_bps[first : first + len(block), : block.shape[1]] = block
        first += len(block)
    return rates_bps


class RateLog:
    def __init__(self, saved: Iterable[Period] = ()) -> None:
        self.periods: deque[Period] = deque(maxlen=MAX_PERIODS)  # that have ended, oldest first
        self._seconds: list[Sample] = []  # of the period under way
        for period in saved:
            self._append(period)
        self._first_id = self._next_id  # of this start

    @property
    def _next_id(self) -> int:
        return self.periods[-1].id + 1 if self.periods else 1

    def _append(self, period: Period) -> None:
        self.periods.append(period)
        if len(self.periods) > _DETAILED_PERIODS:
            older = self.periods[-_DETAILED_PERIODS - 1]
            self.periods[-_DETAILED_PERIODS - 1] = older.without_seconds()

    def add(self, time: float, up_bps: Sequence[float], down_bps: Sequence[float]) -> None:
        self._seconds.append(Sample(time, np.array([up_bps, down_bps], "<f4").T.tobytes()))

    def end_period(self) -> list[Period]:
        """Returns the period without its seconds, or none if it had no rates."""
        seconds = tuple(self._seconds)
        self._seconds = []
        if not seconds:
            return []
        rates_bps = _rates_bps(seconds)
        middle = (seconds[0].time + seconds[-1].time) / 2
        mean = Sample(middle, np.nanmean(rates_bps, axis=0, dtype=float).astype("<f4").tobytes())
        least = Sample(middle, np.nanmin(rates_bps, axis=0).astype("<f4").tobytes())
        period = Period(self._next_id, mean, seconds, least)
        self._append(period)
        return [period.without_seconds()]

    def detailed(self) -> list[Period]:
        """The periods since the start that still have their seconds."""
        return [period for period in self.periods if period.seconds and period.id >= self._first_id]

    def shift(self, step_s: float) -> None:
        """Move the samples since the start by a step of the clock."""

        def moved(*samples: Sample) -> tuple[Sample, ...]:
            return tuple(Sample(sample.time + step_s, sample.rates_bps) for sample in samples)

        self._seconds = list(moved(*self._seconds))
        for index, period in enumerate(list(self.periods)):
            if period.id >= self._first_id:
                mean, least = moved(period.mean, period.least or period.mean)
                self.periods[index] = Period(period.id, mean, moved(*period.seconds), least)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """`time` (T), and the mean and the lowest rates (T, N), for the most lines that there have been."""
        samples = [each for period in self.periods for each in period.seconds or (period.mean,)]
        samples += self._seconds
        lowest = [
            each for period in self.periods for each in period.seconds or (period.least or period.mean,)
        ]
        rates_bps = _rates_bps(samples)
        least_bps = _rates_bps(lowest + self._seconds)
        return {
            "time": np.array([sample.time for sample in samples], float),
            "rate_up_bps": rates_bps[:, :, 0],
            "rate_down_bps": rates_bps[:, :, 1],
            "least_up_bps": least_bps[:, :, 0],
            "least_down_bps": least_bps[:, :, 1],
        }
