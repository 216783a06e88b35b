"""The channel as estimates arrive, with each matrix the mean of the last few."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.estimator.alignment import alignment
from fdxd.estimator.row_filter import Estimate, RowFilter, VarianceModel
from fdxd.kernels.averaging import ByRow, Flags
from fdxd.kernels.receivers import CHUNK
from fdxd.kernels.threads import side_by_side
from fdxd.kernels.turning import unturned
from fdxd.model.channel import Channel, noise_psd
from fdxd.model.checks import WAYS, check_arrays
from fdxd.model.estimates import error_variance
from fdxd.model.frozen import altered
from fdxd.model.live import ChangedTones, Flaws, LiveChannel
from fdxd.model.positions import Positions, span
from fdxd.model.profile import Profile

MeasuredVariances = Mapping[str, ByRow]  # by direction; they may be above those stated

_AVERAGED = ("h_up", "h_down")


def _variance_model(
    channel: Channel, values: Mapping[str, NDArray[Any]], at: Positions, way: str, profile: Profile
) -> VarianceModel:
    """Say what variance is stated for these tones of one direction, once `values` are in the channel."""

    def latest(name: str) -> Any:
        if name in values:
            return values[name]
        whole = getattr(channel, name)
        return None if whole is None else whole[span(at)]

    reported = latest(f"error_{way}")
    noise_w_hz = noise_psd(latest(f"noise_{way}"))
    return lambda gain: error_variance(profile, reported, gain, noise_w_hz)


class AveragedChannel(LiveChannel):
    """Holds the means with the variances as stated, and hands them out with the variances to count."""

    _CHECKED_AS_READ = _AVERAGED  # the matrices whose values the filter checks, as it reads them anyway

    def __init__(
        self, snapshot: Channel, profile: Profile, measured: MeasuredVariances | None = None
    ) -> None:
        """`measured` are the variances that were known before a restart."""
        # The means get their own memory now, or the answer to the first estimate would wait for it.
        means = {name: getattr(snapshot, name).astype(np.complex64) for name in _AVERAGED}
        super().__init__(altered(snapshot, smoothed=False, **means))
        self._own = set(means)  # the arrays that may be written in place
        self._profile = profile  # says how many estimates are averaged, and derives their variances
        self._filters: dict[str, RowFilter] = {}  # by direction, what is known about its mean
        channel = self._channel
        everywhere = np.arange(snapshot.tones)
        for way in WAYS:
            model = _variance_model(channel, {}, everywhere, way, profile)
            variance = None if measured is None else measured.get(way)
            self._filters[way] = RowFilter(
                getattr(channel, f"h_{way}"), model, channel.line_is_active, variance
            )

    def _room_for(self, name: str, values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        if name in _AVERAGED:
            values = values.astype(np.complex64, copy=False)
        return super()._room_for(name, values)

    def _writers(
        self, after: Channel, values: Mapping[str, NDArray[Any]], at: slice | Positions
    ) -> list[Callable[[], None]]:
        plain = {name: array for name, array in values.items() if name not in _AVERAGED}
        writers = super()._writers(after, plain, at)
        rows = np.arange(self.tones)[at]
        if (np.diff(rows) < 0).any():  # a change is looked for among neighbours
            order = np.argsort(rows)
            rows = rows[order]
            values = {name: array[order] for name, array in values.items()}
        has_both_matrices = all(name in values for name in _AVERAGED)
        cost = len(rows) * self.lines**2 if has_both_matrices else 0
        prepare = partial(self._filter_writers, after=after, values=values, rows=rows)
        up, down = side_by_side(partial(prepare, "up"), partial(prepare, "down"), cost)
        return writers + up + down

    def _filter_writers(
        self, way: str, after: Channel, values: Mapping[str, NDArray[Any]], rows: Positions
    ) -> list[Callable[[], None]]:
        """Prepare the steps that put these values into one direction's mean and filter."""
        writers = []
        row_filter = self._filters[way]
        active = after.line_is_active
        if not np.array_equal(active, self.line_is_active):
            everywhere = np.arange(self.tones)
            model = _variance_model(self._channel, {}, everywhere, way, self._profile)
            writers.append(row_filter.recounting(everywhere, model, active))
        model = _variance_model(after, values, rows, way, self._profile)
        name = f"h_{way}"
        if name in values:
            mean = getattr(after, name)
            turning = unturned(way == "down")
            if self._profile.align_phases:
                variance = row_filter.counted[span(rows)]
                turning = alignment(values[name], rows, after.tone[rows], mean, variance, way == "down")
            estimate = Estimate(values[name], rows, turning)
            seen = row_filter.comparison(estimate, mean, active)
            if not seen.gain.max() < 1:  # no cable's is, and it shows a value that is not finite too
                check_arrays({name: values[name]}, after.tone[rows], self.lines)
            if self._profile.align_phases:
                seen, note_raw = row_filter.seen_before_turning(estimate, seen)
                writers.append(note_raw)
            rough = None
            if self._profile.smoothing and len(rows) >= CHUNK:
                rough = row_filter.roughness(estimate, mean, active)
            writers.append(
                row_filter.folding(estimate, mean, seen, rough, model, active, self._profile.averaging)
            )
        elif f"error_{way}" in values or (f"noise_{way}" in values and self._profile.derives_errors):
            writers.append(row_filter.recounting(rows, model, active))
        return writers

    def set_profile(self, profile: Profile) -> None:
        """Go on under a profile that averages too, and may derive other variances."""
        everywhere = np.arange(self.tones)
        writers = []
        for way, row_filter in self._filters.items():
            model = _variance_model(self._channel, {}, everywhere, way, profile)
            writers.append(row_filter.recounting(everywhere, model, self.line_is_active))
        for write in writers:
            write()
        self._profile = profile
        self._changed = None  # so that the next `take` says that anything may have changed

    def measured_variances(self) -> MeasuredVariances:
        """Copy out the variances to begin with after a restart."""
        return {way: row_filter.measured_variance() for way, row_filter in self._filters.items()}

    def scatter_db(self, way: str) -> list[float | None]:
        return self._filters[way].scatter.by_line_db()

    def frozen_rows(self, way: str) -> Flags:
        return self._filters[way].is_frozen

    def confirmed_rows(self, way: str) -> Flags:
        """(tones, receiver): the rows that are exact, or on which several estimates agree."""
        return self._filters[way].confirmed()

    def take_flaws(self) -> Flaws:
        return Flaws(impulses=sum(row_filter.take_impulses() for row_filter in self._filters.values()))

    def current(self) -> Channel:
        up, down = (self._filters[way].counted.copy() for way in WAYS)
        return altered(self.as_stated(), error_up=up, error_down=down)

    def take(self) -> tuple[Channel, ChangedTones | None]:
        if self._changed is not None:
            for way in WAYS:
                marks = self._changed.get(f"h_{way}")
                if marks is not None:  # where a mean has moved, so has its variance
                    self._changed[f"error_{way}"] = marks | self._changed.get(f"error_{way}", False)
        channel, changes = super().take()
        up, down = (self._filters[way].counted for way in WAYS)
        return altered(channel, error_up=up, error_down=down), changes


def mean_of(snapshot: Channel, profile: Profile, measured: MeasuredVariances | None = None) -> LiveChannel:
    """Make a live channel that averages, if the profile asks for that, or else a plain one."""
    if profile.averaging > 1:
        return AveragedChannel(snapshot, profile, measured)
    return LiveChannel(snapshot)
