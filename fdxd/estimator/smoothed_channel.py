"""The channel as estimates arrive, with neighbouring tones lending each other their estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.estimator.alignment import alignment
from fdxd.estimator.averaged_channel import AveragedChannel, MeasuredVariances, mean_of
from fdxd.estimator.combs import Comb, nearest, shifted, spread, spread_over
from fdxd.estimator.windows import windows_for
from fdxd.kernels.averaging import Flags
from fdxd.kernels.receivers import turned
from fdxd.kernels.smoothing import Mean, smooth
from fdxd.model.channel import Channel
from fdxd.model.checks import WAYS, check_active, check_arrays, require_known
from fdxd.model.estimates import counted_variance
from fdxd.model.frozen import altered
from fdxd.model.live import ChangedTones, Flaws, LiveChannel
from fdxd.model.positions import Positions, span
from fdxd.model.profile import Profile

Arrays = dict[str, NDArray[Any]]

_ESTIMATED = ("h_up", "h_down")
_STATED = ("noise_up", "noise_down", "error_up", "error_down")  # what a mean's variance is derived from


def _on_every_tone(snapshot: Channel) -> Channel:
    """A comb's snapshot on every tone from its first to its last, with the nearest estimate on each."""
    tone = np.arange(snapshot.tone[0], snapshot.tone[-1] + 1, dtype=np.int32)
    others = {name: array for name, array in snapshot.arrays().items() if name not in ("tone", *_ESTIMATED)}
    arrays = {name: spread(name, array, snapshot.tone, tone) for name, array in others.items()}
    places = nearest(snapshot.tone, tone)[0]
    return altered(snapshot, tone=tone, h_up=snapshot.h_up[places], h_down=snapshot.h_down[places], **arrays)


def _on_comb(channel: Channel, positions: Positions) -> Channel:
    """What a mean needs of the channel, on these tones. It has no use for NEXT or echo."""
    arrays = {
        name: array[span(positions)]
        for name, array in channel.arrays().items()
        if name in ("tone", *_ESTIMATED, *_STATED)
    }
    no_next = np.broadcast_to(np.complex64(0), arrays["h_up"].shape)
    return altered(channel, h_next=no_next, h_echo=None, **arrays)


class SmoothedChannel(LiveChannel):
    """Keeps the mean of the estimates on the tones that are reported, and hands out a smooth fit to it.

    As a `LiveChannel` it holds that fit, and all that is taken as it comes: noise, NEXT, echo, and the
    variances as stated.
    """

    _comb: Comb  # the tones of the mean
    _mean: LiveChannel  # of the estimates on those

    def __init__(
        self, channel: Channel, profile: Profile, comb: Comb, measured: MeasuredVariances | None = None
    ) -> None:
        """`channel` has estimates on the tones of the comb. `measured` is theirs, from before a restart."""
        fits = {name: np.zeros(channel.h_up.shape, np.complex64) for name in _ESTIMATED}
        super().__init__(altered(channel, smoothed=False, **fits))
        self._own = set(fits)  # the arrays that may be written in place
        self._profile = profile  # says what is averaged and aligned, and derives variances
        self._variances = {way: np.zeros(channel.noise_down.shape) for way in WAYS}  # of each fit's error
        self._bad_tones = 0  # found since `take_flaws`, for each direction and estimate
        self._use_comb(channel, comb, measured)
        if channel.smoothed:
            for way in WAYS:
                fits[f"h_{way}"][:] = getattr(channel, f"h_{way}")
                self._variances[way][:] = counted_variance(channel, profile, way)
        else:
            self._smooth(dict.fromkeys(WAYS, np.arange(len(comb.positions))))

    @classmethod
    def of_comb(cls, snapshot: Channel, profile: Profile, step: int) -> "SmoothedChannel":
        """From a snapshot that holds every `step`th tone."""
        positions = (snapshot.tone - snapshot.tone[0]).astype(np.int64)
        return cls(altered(_on_every_tone(snapshot), smoothed=False), profile, Comb(step, positions))

    def _use_comb(self, channel: Channel, comb: Comb, measured: MeasuredVariances | None = None) -> None:
        mean = mean_of(_on_comb(channel, comb.positions), self._profile, measured)
        self._windows = windows_for(channel.tone[comb.positions], channel.tone, comb.step)  # that are fitted
        self._mean = mean
        self._comb = comb

    @property
    def comb(self) -> Comb | None:
        """The tones of the mean, unless those are all."""
        return self._comb if self._comb.step > 1 else None

    def patch(
        self, arrays: Mapping[str, ArrayLike], active: ArrayLike | None = None, tone_step: int = 1
    ) -> slice | Positions:
        """Apply an update, and return the positions of the tones that it is news of.

        Bad input changes nothing.
        """
        if "tone" not in arrays or len(arrays) == 1:  # it has no values, or is refused
            at = super().patch(arrays, active)
            self._mean.patch({}, active)
            self._smooth(dict.fromkeys(WAYS, np.arange(len(self._comb.positions))))
            return at
        was_active = self.line_is_active
        own, given = self._checked(arrays, active)
        estimates = {name: given.pop(name) for name in _ESTIMATED if name in given}
        tone = self._channel.tone
        news = own
        if tone_step > 1:
            news = (nearest(tone[own], tone)[1] < tone_step).nonzero()[0]
            given = spread_over(self._channel, given, tone[own], tone_step, tone[news])
        if estimates:
            self._follow_comb(own, tone_step, estimates)

        samples = np.isin(self._comb.positions, news).nonzero()[0]
        positions = self._comb.positions[samples]
        for_mean = {
            name: given[name][span(np.searchsorted(news, positions))] for name in _STATED if name in given
        }
        for name, estimate in estimates.items():
            for_mean[name] = self._on_samples(name, estimate, own, positions)
        has_samples = bool(for_mean) and len(samples) > 0
        if has_samples or active is not None:
            self._mean.patch({"tone": tone[positions]} | for_mean if has_samples else {}, active)
        if given or active is not None:
            super().patch({"tone": tone[news]} | given if given else {}, active)

        if not np.array_equal(was_active, self.line_is_active):
            self._smooth(dict.fromkeys(WAYS, np.arange(len(self._comb.positions))))
        elif has_samples:
            self._smooth({way: samples for way in WAYS if self._moves_fit(way, for_mean)})
        return span(news)

    def _checked(self, arrays: Mapping[str, ArrayLike], active: ArrayLike | None) -> tuple[Positions, Arrays]:
        """The update's positions, increasing, and its arrays in that order."""
        require_known(arrays)
        if active is not None:
            check_active(active, self.lines)
        tone, at = self._find(arrays["tone"])
        values = {name: np.asarray(array) for name, array in arrays.items() if name != "tone"}
        is_stretch = isinstance(at, slice) and self._comb.step == 1
        # A mean checks the matrices as it reads them, if it is given them as they are.
        values = check_arrays(values, tone, self.lines, _ESTIMATED if is_stretch else ())
        positions = np.arange(self.tones)[at]
        if (np.diff(positions) < 0).any():
            order = np.argsort(positions)
            return positions[order], {name: array[order] for name, array in values.items()}
        return positions, values

    def _follow_comb(self, own: Positions, step: int, estimates: Arrays) -> None:
        """Keep the mean on tones as far apart as these estimates'. What was averaged then counts as one."""
        if step == self._comb.step or (step == 1 and np.isin(own, self._comb.positions).all()):
            return
        tone = self._channel.tone
        positions = ((tone - tone[own[0]]) % step == 0).nonzero()[0]
        if (nearest(tone[positions], tone)[1] < step).all():  # else the channel is coarser than the comb
            check_arrays(estimates, tone[own], self.lines)
            self._use_comb(self.as_stated(), Comb(step, positions))

    def _on_samples(
        self, name: str, estimate: NDArray[Any], own: Positions, samples: Positions
    ) -> NDArray[Any]:
        """An estimate of the tones at `own`, moved to those of the mean at `samples`."""
        is_downstream = name == "h_down"
        fit = getattr(self._channel, name)
        tone = self._channel.tone
        is_in_place = np.array_equal(own, samples)
        # A mean aligns what it is given. But a comb that rotates must fit before it can be moved.
        if self._profile.align_phases and not (is_in_place and self._profile.averaging > 1):
            check_arrays({name: estimate}, tone[own], self.lines)
            variance = self._variances[name.removeprefix("h_")][span(own)]
            estimate = turned(estimate, *alignment(estimate, own, tone[own], fit, variance, is_downstream))
        if is_in_place or not len(samples):
            return estimate
        places = nearest(tone[own], tone[samples])[0]
        return shifted(estimate[span(places)], own[places], samples, fit, is_downstream)

    def _moves_fit(self, way: str, arrays: Arrays) -> bool:
        has_new_variance = f"error_{way}" in arrays or (
            f"noise_{way}" in arrays and self._profile.derives_errors
        )
        return f"h_{way}" in arrays or has_new_variance

    def _smooth(self, samples_by_way: Mapping[str, Positions]) -> None:
        """Fit again the windows that hold these samples."""
        channel = self._mean.take()[0]
        spans = self._windows.spans
        for way, samples in samples_by_way.items():
            name = f"h_{way}"
            holds_a_sample = np.searchsorted(samples, spans[:, 0]) < np.searchsorted(samples, spans[:, 1])
            which = holds_a_sample.nonzero()[0]
            if name not in self._own:
                self._channel = altered(self._channel, **{name: getattr(self._channel, name).copy()})
                self._own.add(name)
            variance = counted_variance(channel, self._profile, way)
            is_confirmed = (
                self._mean.confirmed_rows(way) if isinstance(self._mean, AveragedChannel) else variance == 0
            )
            h = getattr(channel, name).astype(np.complex64, copy=False)
            mean = Mean(h, variance, is_confirmed, self.line_is_active, way == "down")
            is_bad = np.zeros(self._variances[way].shape, bool)
            smooth(self._windows, which, mean, (getattr(self._channel, name), self._variances[way], is_bad))
            self._bad_tones += int(np.count_nonzero(is_bad.any(axis=1)))
            tones = np.concatenate([np.arange(first, end) for first, end in spans[which, 2:4].tolist()])
            if self.comb:
                self._doubt_samples(self._variances[way], tones)
            self._changed = self._marked((name, f"error_{way}"), span(tones))

    def _doubt_samples(self, variance: NDArray[Any], tones: Positions) -> None:
        """Trust a comb's own tones no more than the next: what a rotating comb says is moved by the fit."""
        own = tones[:-1][np.isin(tones[:-1], self._comb.positions)]
        variance[own] = np.maximum(variance[own], variance[own + 1])

    def set_profile(self, profile: Profile) -> None:
        """Go on under a profile that smooths too. What was learnt stays while it averages."""
        if isinstance(self._mean, AveragedChannel) and profile.averaging > 1:
            self._mean.set_profile(profile)
        else:
            self._mean = mean_of(self._mean.as_stated(), profile)
        self._profile = profile
        self._changed = None  # so that the next `take` says that anything may have changed
        self._smooth(dict.fromkeys(WAYS, np.arange(len(self._comb.positions))))

    def as_stated(self) -> Channel:
        """The unsmoothed mean, with the variances as stated. Between a comb's tones it is the fit."""
        mean = self._mean.as_stated()
        matrices = {name: getattr(mean, name) for name in _ESTIMATED}
        if len(self._comb.positions) < self.tones:
            for name, on_comb in matrices.items():
                matrices[name] = getattr(self._channel, name).copy()
                matrices[name][self._comb.positions] = on_comb
        self._own &= set(_ESTIMATED)
        return altered(self._channel, **matrices)

    def _with_variances(self, channel: Channel, up: NDArray[Any], down: NDArray[Any]) -> Channel:
        """An exact channel that is reported on every tone stays exact."""
        if not (
            channel.is_estimate or self._profile.derives_errors or self._profile.averaging > 1 or self.comb
        ):
            return altered(channel, smoothed=True)
        return altered(channel, error_up=up, error_down=down, smoothed=True)

    def current(self) -> Channel:
        return self._with_variances(super().as_stated(), *(self._variances[way].copy() for way in WAYS))

    def take(self) -> tuple[Channel, ChangedTones | None]:
        channel, changes = super().take()
        channel = self._with_variances(channel, self._variances["up"], self._variances["down"])
        if changes is not None and not channel.is_estimate:
            changes = {name: tones for name, tones in changes.items() if not name.startswith("error_")}
        return channel, changes

    def measured_variances(self) -> MeasuredVariances:
        """On every tone, the nearest sample's."""
        places = nearest(self._comb.positions, np.arange(self.tones))[0]
        return {way: values[span(places)] for way, values in self._mean.measured_variances().items()}

    def scatter_db(self, way: str) -> list[float | None]:
        return self._mean.scatter_db(way)

    def frozen_rows(self, way: str) -> Flags | None:
        is_frozen = self._mean.frozen_rows(way)
        if is_frozen is None or self.comb is None:
            return is_frozen
        return is_frozen[nearest(self._comb.positions, np.arange(self.tones))[0]]

    def take_flaws(self) -> Flaws:
        flaws = self._mean.take_flaws()._replace(bad_tones=self._bad_tones)
        self._bad_tones = 0
        return flaws
