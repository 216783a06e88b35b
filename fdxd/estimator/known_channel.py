"""What is known of the channel as updates arrive: a live channel, fed by an estimator for each direction."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.estimator.both_ways import Applied, Flaws, apply_both_ways, reports_in
from fdxd.estimator.estimator import Estimator, Report
from fdxd.estimator.learnt import Learnt, learnt_of_a_comb
from fdxd.estimator.noise.books import Clock, NoiseBooks
from fdxd.estimator.noise.stage import Books, InForce, books_of, find_lacking, take_report, with_psd
from fdxd.kernels.rows import Flags
from fdxd.model.channel import Channel, noise_psd
from fdxd.model.checks import (
    ERRORS,
    ESTIMATED,
    LACKING,
    OPTIONAL,
    SNRS,
    WAYS,
    check_active,
    check_measured,
    check_tone_step,
)
from fdxd.model.combs import Reach, on_every_tone, spread_over, within_channel
from fdxd.model.errors import InputError
from fdxd.model.estimates import with_errors
from fdxd.model.frozen import altered
from fdxd.model.live import ChangedTones, LiveChannel
from fdxd.model.positions import Positions, span
from fdxd.model.profile import Profile
from fdxd.model.training import with_stand_ins

Arrays = dict[str, NDArray[Any]]


def _needs_estimators(profile: Profile) -> bool:
    return profile.averaging > 1 or profile.smoothing


def _checked_step(tone_step: int, profile: Profile) -> int:
    if check_tone_step(tone_step) > 1 and not profile.smoothing:
        raise InputError(
            f"tone_step is {tone_step}, but only profile.smoothing = true can fill in the tones between"
        )
    return int(tone_step)


class KnownChannel:
    """Applies each update whole, or raises and changes nothing.

    Without averaging or smoothing it needs no estimators, and the live channel takes each array as it comes.
    """

    def __init__(
        self,
        snapshot: Channel,
        profile: Profile,
        tone_step: int = 1,
        learnt: Mapping[str, Learnt] | None = None,
        noise: Books | None = None,
    ) -> None:
        """The snapshot holds every `tone_step`th tone. Or it is one `as_stated`, with what was `learnt`."""
        if snapshot.training is not None:
            snapshot = altered(
                snapshot, h_down=with_stand_ins(snapshot.h_down, snapshot.h_up, snapshot.training)
            )
        self._profile = profile  # says what is averaged, smoothed and aligned, and derives variances
        self._estimators: dict[str, Estimator] = {}  # by direction
        self.noise: Books = noise or {}  # replaced whole, so any thread may read it
        self._live = LiveChannel(snapshot)  # the channel that is solved
        self.first_flaws = Flaws()  # of the snapshot
        if _checked_step(tone_step, profile) > 1:
            own = (snapshot.tone - snapshot.tone[0]).astype(np.int64)
            snapshot = on_every_tone(snapshot)
            learnt = dict.fromkeys(WAYS, learnt_of_a_comb(snapshot, own, tone_step))
        if learnt or _needs_estimators(profile):
            self._begin_estimating(snapshot, learnt or {})

    def _begin_estimating(self, first: Channel, learnt: Mapping[str, Learnt]) -> None:
        whole = learnt_of_a_comb(first, np.arange(first.tones), 1)
        solved: Arrays = {}
        for way in WAYS:
            own = learnt.get(way, whole)
            self._estimators[way] = Estimator(way, first, self._profile, own)
            solved[f"h_{way}"], solved[f"error_{way}"] = self._estimators[way].first_solved(own.solved)
        self._live = LiveChannel(altered(first, smoothed=False, **solved), own=solved)
        if not (first.smoothed or any(each.solved is not None for each in learnt.values())):
            staged = self._live.stage({}, slice(0), None, lent=solved)
            applied = apply_both_ways(
                self._estimators, self._live, staged, self._profile, {}, renews_all=True
            )
            self.first_flaws = applied.flaws

    @property
    def lines(self) -> int:
        return self._live.channel.lines

    @property
    def tone(self) -> NDArray[np.int32]:
        return self._live.channel.tone

    @property
    def tones(self) -> int:
        return self._live.channel.tones

    @property
    def line_is_active(self) -> Flags:
        return self._live.channel.line_is_active

    @property
    def line_is_training(self) -> Flags:
        return self._live.channel.line_is_training

    def is_like(self, snapshot: Channel, tone_step: int) -> bool:
        """Say whether a snapshot has this channel's tones, lines and arrays, as one more estimate must."""
        channel = self._with_reported_errors(self._live.channel)
        tone = snapshot.tone if tone_step == 1 else np.arange(snapshot.tone[0], snapshot.tone[-1] + 1)
        has_all = all(
            getattr(snapshot, name) is not None or getattr(channel, name) is None for name in OPTIONAL
        )
        has_form = snapshot.lines == self.lines and snapshot.noise_up.ndim == channel.noise_up.ndim
        return has_all and has_form and not snapshot.smoothed and np.array_equal(tone, self.tone)

    def patch(
        self,
        arrays: Mapping[str, ArrayLike],
        active: ArrayLike | None = None,
        tone_step: int = 1,
        now_s: float = 0.0,
        in_force: InForce | None = None,
        training: ArrayLike | None = None,
    ) -> Applied:
        """Apply an update that holds every `tone_step`th tone. Its SNRs count only with tables `in_force`."""
        step = _checked_step(tone_step, self._profile)
        arrays = within_channel(arrays, self.tone, step)
        unchecked = {name: array for name, array in arrays.items() if name in (*SNRS, *LACKING)}
        others = {name: array for name, array in arrays.items() if name not in unchecked}
        own = self._live.positions_of(arrays) if unchecked else np.arange(0)
        measured = check_measured(unchecked, self.tone[own], self.lines)
        noise_before = self.noise
        is_training = None if training is None else check_active(training, self.lines, "training")
        has_no_reports = (
            (measured or is_training is not None) and others.keys() <= {"tone"} and active is None
        )
        applied = Applied(slice(0))
        if not has_no_reports:
            applied = self._take_reports(others, active, step, now_s, is_training)
        if is_training is not None:
            self._live.set_training(is_training)
        if measured:
            applied = applied._replace(lacking=self._take_measured(own, step, measured, now_s, in_force))
        clock = Clock(now_s, self._profile.noise_hold_s)
        self.noise = {way: books.expired(clock) for way, books in self.noise.items()}
        for way, books in self.noise.items():
            if books is not noise_before.get(way):
                self._hand_on(way, books)
        return applied

    def _take_reports(
        self,
        arrays: Mapping[str, ArrayLike],
        active: ArrayLike | None,
        step: int,
        now_s: float,
        training: Flags | None,
    ) -> Applied:
        # An estimator checks its matrices as it reads them.
        at, values = self._live.checked(arrays, active, unread=ESTIMATED if self._estimators else ())
        channel = self._live.channel
        training = channel.training if training is None else training
        if training is not None and "h_down" in values:
            h_up = values["h_up"] if "h_up" in values else channel.h_up[at]
            values["h_down"] = with_stand_ins(values["h_down"], h_up, training)
        noise = dict(self.noise)
        ways = [
            way for way in WAYS if f"noise_{way}" in values and (way in noise or self._profile.tracks_noise)
        ]
        if not (values and (self._estimators or ways)):
            return self._write(values, at, active, None)
        reach, own = self._in_order(at, values, step)
        values = own | self._spread(reach, own)
        spoken = span(reach.spoken)
        for way in ways:
            name = f"noise_{way}"
            report = (own if own[name].ndim == 2 else values)[name]
            noise[way] = take_report(noise, channel, way, reach, report, self._profile, now_s)
            values[name] = with_psd(values[name], noise[way].counted(spoken))
            if np.array_equal(values[name], getattr(channel, name)[spoken]):
                del values[name]
        applied = self._write(values, spoken, active, reach)
        self.noise = noise
        return applied

    def _write(
        self, values: Arrays, at: slice | Positions, active: ArrayLike | None, reach: Reach | None
    ) -> Applied:
        if not self._estimators or not (values or active is not None):
            self._live.commit(self._live.stage(values, at, active))
            return Applied(at)
        reports = reports_in(values, reach, self._profile) if reach else {}
        plain = {name: array for name, array in values.items() if name not in (*ESTIMATED, *ERRORS)}
        touched = [way for way in WAYS if active is not None or way in reports]
        lent = [f"{kind}_{way}" for way in touched for kind in ("h", "error")]
        staged = self._live.stage(plain, at, active, lent)
        applied = apply_both_ways(self._estimators, self._live, staged, self._profile, reports)
        return applied._replace(positions=at)

    def _in_order(self, at: slice | Positions, values: Arrays, step: int) -> tuple[Reach, Arrays]:
        """Sort an update by tone."""
        own = np.arange(self.tones)[at]
        if (own[1:] < own[:-1]).any():
            order = np.argsort(own)
            own = own[order]
            values = {name: array[order] for name, array in values.items()}
        return Reach.of(self.tone, own, step), values

    def _spread(self, reach: Reach, values: Arrays) -> Arrays:
        """Spread all of a comb but its estimates over the tones that it speaks for."""
        if reach.step == 1:
            return {}
        others = {name: array for name, array in values.items() if name not in ESTIMATED}
        stated = self._with_reported_errors(self._live.channel)
        return spread_over(stated, others, self.tone[reach.own], reach.step, self.tone[reach.spoken])

    def _take_measured(
        self, own: Positions, step: int, measured: Arrays, now_s: float, in_force: InForce | None
    ) -> Arrays:
        """Book what the SNRs show, or what a recording says that they showed. Returns that."""
        reach, measured = self._in_order(own, measured, step)
        channel, profile = self._live.channel, self._profile
        found = {}
        for way, snr_name, name in zip(WAYS, SNRS, LACKING, strict=True):
            books = books_of(self.noise, channel, way)
            lacking = measured.get(name)
            if in_force and snr_name in measured:
                lacking = find_lacking(books, channel, way, reach.own, measured[snr_name], in_force, profile)
            if lacking is not None:
                found[name] = lacking[np.searchsorted(reach.own, own)]
                books = books.with_lacking(self.tone, reach, lacking, Clock(now_s, profile.noise_hold_s))
                self.noise = {**self.noise, way: books}
        return found

    def _hand_on(self, way: str, books: NoiseBooks) -> None:
        """Write the noise to count, on the tones where the channel has another."""
        noise, counted = getattr(self._live.channel, f"noise_{way}"), books.counted()
        at = (counted != noise_psd(noise)).any(axis=1).nonzero()[0]
        if len(at):
            values = {f"noise_{way}": with_psd(noise[at], counted[at])}
            self._write(values, span(at), None, Reach.of(self.tone, at, 1))

    def names_under(self, profile: Profile) -> Collection[str]:
        """Name the arrays that a mode must take under this profile, apart from those that it implies."""
        names = set(self._with_reported_errors(self._live.channel).arrays())
        must_count = not _needs_estimators(profile) and self._counts_more_than_is_stated()
        return names | set(ERRORS) if must_count else names

    def _counts_more_than_is_stated(self) -> bool:
        return any(estimator.counts_more_than_is_stated() for estimator in self._estimators.values())

    def under(self, profile: Profile) -> KnownChannel:
        """Go on under a new profile, in this object or a new one. No error that was found is forgotten."""
        if not (self._estimators and (_needs_estimators(profile) or self._counts_more_than_is_stated())):
            return KnownChannel(self.as_stated(), profile, noise=self.noise)
        everywhere = Report(Reach.of(self.tone, np.arange(self.tones), 1))
        staged = self._live.stage({}, slice(0), None, lent=(*ESTIMATED, *ERRORS))
        renews_all = profile.smoothing != self._profile.smoothing
        staged = staged._replace(has_new_form=True)
        apply_both_ways(
            self._estimators, self._live, staged, profile, dict.fromkeys(WAYS, everywhere), renews_all
        )
        self._profile = profile
        return self

    def _with_reported_errors(self, channel: Channel) -> Channel:
        return altered(channel, **{f"error_{way}": each.reported for way, each in self._estimators.items()})

    def as_stated(self) -> Channel:
        """Give the unsmoothed mean, with the variances as reported, in arrays that never change."""
        channel = self._live.current(but=(*ESTIMATED, *ERRORS) if self._estimators else ())
        copies: dict[str, Any] = {}
        for way, estimator in self._estimators.items():
            copies[f"h_{way}"] = estimator.mean_over(getattr(channel, f"h_{way}"))
            copies[f"error_{way}"] = None if estimator.reported is None else estimator.reported.copy()
        return altered(channel, **copies)

    def learnt(self, with_solved: bool = True) -> dict[str, Learnt]:
        """Copy out, by direction, what it takes to go on, beside the channel `as_stated`.

        Going on is exact only `with_solved`. Else that channel is fitted anew, to the same certainty.
        """
        solved = self._live.channel
        return {
            way: estimator.learnt(getattr(solved, f"h_{way}") if with_solved else None)
            for way, estimator in self._estimators.items()
        }

    def current(self) -> Channel:
        """Give the channel to solve, with the variances to count, in arrays that are never written again."""
        channel = self._live.current()
        if not self._estimators:
            return with_errors(channel, self._profile)
        profile = self._profile
        is_estimate = self._with_reported_errors(channel).is_estimate or profile.derives_errors
        is_exact = not (is_estimate or profile.averaging > 1 or self._counts_more_than_is_stated())
        errors = dict.fromkeys(ERRORS) if is_exact else {}
        return altered(channel, smoothed=profile.smoothing, **errors)

    def take(self) -> tuple[Channel, ChangedTones | None]:
        """As `LiveChannel.take`."""
        return self._live.take()

    def scatter_db(self, way: str) -> list[float | None]:
        """For each line, give the variance measured between estimates over that stated; None if unknown."""
        is_measured = self._estimators and self._profile.averaging > 1
        return self._estimators[way].scatter_db() if is_measured else [None] * self.lines

    def noise_books(self, way: str) -> NoiseBooks:
        return books_of(self.noise, self._live.channel, way)

    def shortfall_db(self, way: str) -> list[float]:
        """For each line, give the noise that is counted over that reported, as a mean over the tones."""
        books = self.noise.get(way)
        return books.shortfall_db() if books else [0.0] * self.lines

    def is_spoken_for(self, way: str) -> Flags:
        """Say which tones an estimate has spoken for. Those in the gap of a comb are not."""
        return self._estimators[way].is_spoken_for if self._estimators else np.ones(self.tones, bool)


def as_solved(channel: Channel, profile: Profile, tone_step: int = 1) -> Channel:
    """Give what a daemon with this profile solves for this snapshot. A `smoothed` one stays as it is."""
    if tone_step == 1 and (channel.smoothed or not profile.smoothing):
        return channel
    return KnownChannel(channel, profile, tone_step).current()
