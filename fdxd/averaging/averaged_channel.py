"""The channel as estimates arrive, with each matrix the mean of the last few."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.averaging.row_filter import RowFilter, VarianceModel
from fdxd.kernels.averaging import ByRow
from fdxd.kernels.threads import side_by_side
from fdxd.model.channel import Channel, noise_psd
from fdxd.model.checks import WAYS, check_arrays
from fdxd.model.estimates import error_variance
from fdxd.model.frozen import altered
from fdxd.model.live import ChangedTones, LiveChannel
from fdxd.model.positions import Positions, span
from fdxd.model.profile import Profile

MeasuredVariances = Mapping[str, ByRow]  # by direction; they may be above those stated

_AVERAGED = ("h_up", "h_down")


class AveragedChannel(LiveChannel):
    """Holds the means with the variances as stated, and hands them out with the variances to count."""

    _CHECKED_AS_READ = _AVERAGED

    def __init__(self, snapshot: Channel, profile: Profile, doubts: MeasuredVariances | None = None) -> None:
        # The means get their own memory now, or the answer to the first estimate would wait for it.
        means = {name: getattr(snapshot, name).astype(np.complex64) for name in _AVERAGED}
        super().__init__(altered(snapshot, **means))
        self._own = set(means)
        self._profile, channel, at = profile, self._channel, np.arange(snapshot.tones)
        self._filters = {
            way: RowFilter(
                getattr(channel, f"h_{way}"),
                self._stating(channel, {}, at, way, profile),
                channel.line_is_active,
                (doubts or {}).get(way),
            )
            for way in WAYS
        }

    @staticmethod
    def _stating(
        channel: Channel, values: Mapping[str, NDArray[Any]], at: Positions, way: str, profile: Profile
    ) -> VarianceModel:
        """For these tones, once `values` are in the channel."""

        def latest(name: str) -> Any:
            whole = getattr(channel, name)
            return values[name] if name in values else None if whole is None else whole[span(at)]

        reported, noise_w_hz = latest(f"error_{way}"), noise_psd(latest(f"noise_{way}"))
        return lambda gain: error_variance(profile, reported, gain, noise_w_hz)

    def _room_for(self, name: str, values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        return super()._room_for(
            name, values.astype(np.complex64, copy=False) if name in _AVERAGED else values
        )

    def _writers(
        self, after: Channel, values: Mapping[str, NDArray[Any]], at: slice | Positions
    ) -> list[Callable[[], None]]:
        plain = {name: array for name, array in values.items() if name not in _AVERAGED}
        writers, rows = super()._writers(after, plain, at), np.arange(self.tones)[at]
        if (np.diff(rows) < 0).any():  # a change is looked for among neighbours
            order = np.argsort(rows)
            rows, values = rows[order], {name: array[order] for name, array in values.items()}
        cost = len(rows) * self.lines**2 if all(name in values for name in _AVERAGED) else 0
        prepare = partial(self._filtering, after=after, values=values, rows=rows)
        up, down = side_by_side(partial(prepare, "up"), partial(prepare, "down"), cost)
        return writers + up + down

    def _filtering(
        self, way: str, after: Channel, values: Mapping[str, NDArray[Any]], rows: Positions
    ) -> list[Callable[[], None]]:
        """The steps that put these values into one direction's mean and filter."""
        writers, row_filter, active = [], self._filters[way], after.line_is_active
        if not np.array_equal(active, self.line_is_active):
            everywhere = np.arange(self.tones)
            stating = self._stating(self._channel, {}, everywhere, way, self._profile)
            writers.append(row_filter.restating(everywhere, stating, active))
        stating = self._stating(after, values, rows, way, self._profile)
        if (name := f"h_{way}") in values:
            estimate, mean = values[name], getattr(after, name)
            seen = row_filter.comparison(estimate, rows, mean, active)
            if not seen.gain.max() < 1:  # no cable's is, and it shows a value that is not finite too
                check_arrays({name: estimate}, after.tone[rows], self.lines)
            writers.append(
                row_filter.folding(estimate, rows, mean, seen, stating, active, self._profile.averaging)
            )
        elif f"error_{way}" in values or (f"noise_{way}" in values and self._profile.derives_errors):
            writers.append(row_filter.restating(rows, stating, active))
        return writers

    def set_profile(self, profile: Profile) -> None:
        """Go on under a profile that averages too, and may derive other variances."""
        at, active = np.arange(self.tones), self.line_is_active
        writers = [
            row_filter.restating(at, self._stating(self._channel, {}, at, way, profile), active)
            for way, row_filter in self._filters.items()
        ]
        for write in writers:
            write()
        self._profile, self._changed = profile, None

    def doubts(self) -> MeasuredVariances:
        """The variances to begin with after a restart, in new arrays."""
        return {way: row_filter.doubt() for way, row_filter in self._filters.items()}

    def scatter_db(self, way: str) -> list[float | None]:
        return self._filters[way].scatter.by_line_db()

    def current(self) -> Channel:
        up, down = (self._filters[way].counted.copy() for way in WAYS)
        return altered(self.as_stated(), error_up=up, error_down=down)

    def take(self) -> tuple[Channel, ChangedTones | None]:
        for way in WAYS:
            if self._changed is not None and (marks := self._changed.get(f"h_{way}")) is not None:
                self._changed[f"error_{way}"] = marks | self._changed.get(f"error_{way}", False)
        channel, changes = super().take()
        up, down = (self._filters[way].counted for way in WAYS)
        return altered(channel, error_up=up, error_down=down), changes


def live_channel(snapshot: Channel, profile: Profile, doubts: MeasuredVariances | None = None) -> LiveChannel:
    """The kind that the profile asks for."""
    return AveragedChannel(snapshot, profile, doubts) if profile.averaging > 1 else LiveChannel(snapshot)


def under_profile(live: LiveChannel, profile: Profile) -> LiveChannel:
    """The same channel, to go on with under a new profile. What was learnt stays while it averages."""
    if not isinstance(live, AveragedChannel) or profile.averaging == 1:
        return live_channel(live.as_stated(), profile)
    live.set_profile(profile)
    return live
