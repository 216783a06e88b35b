"""What is known of one direction's noise: the mean of its reports, what they lack, and what is held."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.estimator.noise.scatter import ByTone, beyond_chance, decibels, scatter_db
from fdxd.model.combs import Reach, spread_from
from fdxd.model.positions import Positions, span

_MOST_LAG_DB = 0.5  # the mean is handed on once it has moved so far, or by its scatter if that is less
_SCATTER_MEMORY = 8  # reports
_BURST = 1.6  # a step by this factor, 2 dB, is a rise or a fall
_UNMEASURED_S = 60.0  # without a hold, a shortfall that nothing measures any more lasts so long


def _with(array: NDArray[Any], at: Positions, values: Any) -> NDArray[Any]:
    copy = np.array(array)
    copy[span(at)] = values
    return copy


class Clock(NamedTuple):
    now_s: float  # on any clock that does not step
    hold_s: float  # the profile's `noise_hold_s`


class NoiseBooks(NamedTuple):
    """No array is ever written: each step gives new books. They are (tones, lines), in W/Hz or in seconds."""

    last: ByTone  # each tone's own last report
    mean: ByTone  # the geometric mean of those since the last change
    reports: ByTone  # how many that is of
    scatter_db: NDArray[np.float64]  # of a report, by line
    reported: ByTone  # the mean as it was last handed on, with the gaps of a comb filled
    lacking: ByTone  # what the receivers measure beyond that
    measured_at_s: ByTone  # when they last did; infinite where nothing is lacking
    fell_at_s: ByTone  # when the sum of those two last fell
    has_returned: NDArray[np.bool_]  # its last rise came within the hold of a fall
    held: ByTone  # the level of the noise that keeps coming back, or 0
    held_at_s: ByTone  # when that last went away; infinite where none is held

    @classmethod
    def of(cls, first: ByTone) -> Self:
        """Begin with one report."""

        def full(value: float) -> NDArray[Any]:
            return np.broadcast_to(value, first.shape)

        first = first.copy()
        return cls(
            last=first,
            mean=first,
            reports=full(1.0),
            scatter_db=np.zeros(first.shape[1]),
            reported=first,
            lacking=full(0.0),
            measured_at_s=full(np.inf),
            fell_at_s=full(-np.inf),
            has_returned=full(False),
            held=full(0.0),
            held_at_s=full(np.inf),
        )

    def counted(self, at: slice | Positions = slice(None)) -> ByTone:
        return np.maximum(self.reported[at] + self.lacking[at], self.held[at])

    def shortfall_db(self) -> list[float]:
        if not (self.lacking.any() or self.held.any()):
            return [0.0] * len(self.scatter_db)
        return list((decibels(self.counted()) - decibels(self.reported)).mean(axis=0).tolist())

    def later_by(self, seconds: float) -> Self:
        """Move all times, as to another clock."""
        times = ("measured_at_s", "fell_at_s", "held_at_s")
        return self._replace(**{name: getattr(self, name) + seconds for name in times})

    def with_report(
        self, tone: NDArray[np.int32], reach: Reach, report: ByTone, most: int, clock: Clock
    ) -> Self:
        """Take a report for `reach.own` into a mean of `most` at most. With 1, it is taken as it comes."""
        if most > 1 and np.array_equal(report, self.last[span(reach.own)]):
            return self  # it was sent again, and not measured again
        books = self._averaged(reach.own, report, most)
        mean = spread_from(books.mean, tone, reach)
        before = self.reported[span(reach.spoken)]
        lag_db = np.minimum(books.scatter_db, _MOST_LAG_DB)
        has_moved = (mean != before) & (abs(decibels(mean) - decibels(before)) >= lag_db)
        if not has_moved.any():
            return books
        reported = _with(self.reported, reach.spoken, np.where(has_moved, mean, before))
        return books._replace(reported=reported)._holding(self, reach.spoken, clock)

    def _averaged(self, own: Positions, report: ByTone, most: int) -> Self:
        mean, reports = report, np.ones(report.shape)
        remembered_db = np.zeros_like(self.scatter_db)
        if most > 1:
            before, count = self.mean[span(own)], self.reports[span(own)]
            step_db = decibels(report) - decibels(before)
            innovation_db = step_db / np.sqrt(1 + 1 / count)  # the mean has its error too
            remembered_db = self.scatter_db
            spread_db = scatter_db(innovation_db)
            if spread_db is not None:
                blended_db = remembered_db + (spread_db - remembered_db) / _SCATTER_MEMORY
                remembered_db = np.where(remembered_db > 0, blended_db, spread_db)
            spread_db = remembered_db if spread_db is None else np.maximum(spread_db, remembered_db)
            is_change = beyond_chance(innovation_db, spread_db, np.ones(report.shape, bool)) != 0
            reports = np.where(is_change, 1, np.minimum(count + 1, most))
            mean = np.where(
                is_change, report, before * 10 ** (np.where(is_change, 0, step_db) / reports / 10)
            )
        return self._replace(
            last=_with(self.last, own, report),
            mean=_with(self.mean, own, mean),
            reports=_with(self.reports, own, reports),
            scatter_db=remembered_db,
        )

    def with_lacking(self, tone: NDArray[np.int32], reach: Reach, found: ByTone, clock: Clock) -> Self:
        """Take what the receivers lack on `reach.own`. It is NaN where they have not measured."""
        is_measured = ~np.isnan(found)
        own = span(reach.own)
        lacking = _with(self.lacking, reach.own, np.where(is_measured, found, self.lacking[own]))
        is_spoken = spread_from(_with(np.zeros(lacking.shape, bool), reach.own, is_measured), tone, reach)
        at = span(reach.spoken)
        lacking = np.where(is_spoken, spread_from(lacking, tone, reach), self.lacking[at])
        measured_at_s = np.where(is_spoken, clock.now_s, self.measured_at_s[at])
        books = self._replace(
            lacking=_with(self.lacking, reach.spoken, lacking),
            measured_at_s=_with(
                self.measured_at_s, reach.spoken, np.where(lacking > 0, measured_at_s, np.inf)
            ),
        )
        return books._holding(self, reach.spoken, clock)

    def expired(self, clock: Clock) -> Self:
        """Let go of noise that has stayed away, and of a shortfall that nothing measures any more."""
        books = self
        since_s = clock.now_s - clock.hold_s
        if self.held_at_s.min() <= since_s:
            is_over = self.held_at_s <= since_s
            books = books._replace(
                held=np.where(is_over, 0, self.held), held_at_s=np.where(is_over, np.inf, self.held_at_s)
            )
        since_s = clock.now_s - (clock.hold_s or _UNMEASURED_S)
        if self.measured_at_s.min() <= since_s:
            is_over = self.measured_at_s <= since_s
            books = books._replace(
                lacking=np.where(is_over, 0, self.lacking),
                measured_at_s=np.where(is_over, np.inf, self.measured_at_s),
                fell_at_s=np.where(is_over, clock.now_s, self.fell_at_s),
            )
        return books

    def _holding(self, before: Self, positions: Positions, clock: Clock) -> Self:
        """Note the rises and falls since the books `before`, and hold what has come back and gone again."""
        at = span(positions)
        was, level = (books.reported[at] + books.lacking[at] for books in (before, self))
        rises, falls = level / _BURST > was, level < was / _BURST
        if not (clock.hold_s and (rises.any() or falls.any())):
            return self
        is_soon = clock.now_s - self.fell_at_s[at] < clock.hold_s
        has_returned = np.where(rises, is_soon, self.has_returned[at])
        # Smaller bursts must not keep the level of a larger one held for ever.
        is_held = falls & has_returned & (was > self.held[at] / _BURST)
        return self._replace(
            fell_at_s=_with(self.fell_at_s, positions, np.where(falls, clock.now_s, self.fell_at_s[at])),
            has_returned=_with(self.has_returned, positions, has_returned),
            held=_with(self.held, positions, np.maximum(self.held[at], was * is_held)),
            held_at_s=_with(self.held_at_s, positions, np.where(is_held, clock.now_s, self.held_at_s[at])),
        )
