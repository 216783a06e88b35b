"""From the estimates of one direction's matrix to the one that is solved, and the variance of its error.

An estimate is derotated, compared with the solved channel, judged, and blended into the mean. The solved
channel is then renewed from the mean, where that is due.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import setitem
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.estimator.alignment import Band, alignment
from fdxd.estimator.learnt import Kept, Learnt
from fdxd.estimator.scatter import Scatter
from fdxd.estimator.verdict import Expectation, judge
from fdxd.kernels.innovation import POOL, Columns, Comparison, Last, blend, columns_of, compare
from fdxd.kernels.kalman import Evidence, Mean, least_variance, weigh
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.layout import Indices
from fdxd.kernels.phases import ByNt, Rotation, no_rotation
from fdxd.kernels.pools import independent_share, usual_steps
from fdxd.kernels.rows import ByRow, Flags, Matrices
from fdxd.kernels.smoothing import MARGIN, WINDOW, Counted, Renewal, Solved, new_scratch, renew
from fdxd.kernels.threads import most_threads
from fdxd.model.channel import Channel, noise_psd
from fdxd.model.checks import MAX_TONE_STEP, MAX_VARIANCE, check_arrays
from fdxd.model.combs import Reach
from fdxd.model.estimates import error_variance, mean_gain
from fdxd.model.live import Staged
from fdxd.model.positions import span
from fdxd.model.profile import Profile

_WHOLE = 0.9  # of the tones; an estimate that speaks for fewer is one of a band
_AUDIT_EVERY = 8  # estimates; the windows take turns


class Report(NamedTuple):
    """One direction's part of an update."""

    reach: Reach
    h: Matrices | None = None  # on its own tones
    error: ByRow | None = None  # on those that it speaks for


@dataclass(eq=False)
class _State:
    """What an update may replace. It works on a copy that shares the arrays, and leaves those as they are."""

    profile: Profile
    active: Flags
    columns: Columns  # of those lines
    reported: ByRow | None  # the variances that the updates have stated
    mean: Mean
    last: Last
    scatter: Scatter
    is_suspect: Flags  # for each tone: the cable has changed on others since its last estimate
    unaudited: Indices  # for each window, the tones that estimates have spoken for since its last audit


@dataclass(eq=False)
class Prepared:
    """All that an update does to one direction, with the memory for it; and what it was found to hold."""

    state: _State
    is_bad: Flags  # for each tone, once it is committed
    is_audited: Flags  # for each window
    has_impulse: bool = False
    is_frozen: Flags | None = None  # for each row that it speaks for: a copy of the last
    writes: list[Callable[[], Any]] = field(default_factory=list)  # none of them can fail


def _stated(profile: Profile, reported: ByRow | None, gain: ByRow, noise: NDArray[Any]) -> ByRow:
    """Compute the stated variance of some rows. It is never zero."""
    return np.maximum(error_variance(profile, reported, gain, noise_psd(noise)), least_variance(gain))


class Estimator:
    """Keeps the mean of one direction, and writes its `h_` and `error_` in the channel that is solved."""

    def __init__(self, way: str, first: Channel, profile: Profile, learnt: Learnt) -> None:
        """`first` holds the mean, and the variances as they were reported."""
        shape = first.tones, first.lines
        h = np.array(getattr(first, f"h_{way}"), np.complex64, order="C")
        reported = getattr(first, f"error_{way}")
        gain = mean_gain(h)
        stated = _stated(profile, reported, gain, getattr(first, f"noise_{way}"))
        variance = stated if learnt.variance is None else np.maximum(stated, learnt.variance)
        is_exact = variance <= 2 * least_variance(gain)
        mean = Mean(
            h=h,
            scattered=np.where(learnt.is_known, variance, np.inf),
            repeated=stated.copy(),
            variance=np.where(learnt.is_known, variance, np.inf),
            doubt=np.where(is_exact, 0, np.inf),
            blame=np.zeros(shape),
            is_raw=is_exact,
            has_news=np.zeros(shape, bool),
            gain=gain,
            stated=stated,
            tone_step=learnt.tone_step.astype(np.int64),
            passed_over=np.zeros(first.tones),
        )
        self._way = way
        self._tone = first.tone.astype(np.int64)
        self._factors_found: ByNt = np.ones(shape, np.complex64)  # by the last alignment of each tone
        counted = np.where(learnt.tone_step[:, None] > 0, variance, MAX_VARIANCE)
        self._counted = Counted(counted, np.ones(shape), np.full(shape, np.inf))
        self._state = _State(
            profile=profile,
            active=first.line_is_active,
            columns=columns_of(first.line_is_active),
            reported=None if reported is None else reported.copy(),
            mean=mean,
            last=Last(np.full((*shape, WIDTH), np.nan, np.float32), np.full(shape, np.nan, np.complex64)),
            scatter=Scatter.begun(*shape, None if learnt.variance is None else variance / stated),
            is_suspect=np.zeros(first.tones, bool),
            unaudited=np.arange(-(-first.tones // WINDOW)) % _AUDIT_EVERY * WINDOW,
        )
        if learnt.kept:
            self._take_up(learnt.kept)
        elif learnt.variance is None and not first.smoothed:  # else it is no estimate as the DPU makes them
            self._remember_first(learnt.is_known)

    def _take_up(self, kept: Kept) -> None:
        state = self._state
        state.mean.scattered[:] = kept.scattered
        state.mean.variance[:] = kept.variance
        self._counted.made_from[:] = kept.made_from
        state.mean.blame[:] = state.mean.doubt[:] = kept.blame
        state.mean.is_raw[:] = kept.is_raw
        self._counted.variance[:] = kept.counted
        state.scatter = state.scatter.resumed(
            kept.scatter, state.columns.sketch_entries, state.profile.smoothing
        )

    def _remember_first(self, is_known: Flags) -> None:
        h, columns, last = self._state.mean.h, self._state.columns, self._state.last
        at = np.arange(len(h))
        rotation = no_rotation(h.shape[1], self._way == "down")
        seen = compare(h, at, at < 0, rotation, columns, last, h)
        blend(h, at, rotation, columns, np.zeros(is_known.shape), last, h)
        last.sketch[~is_known] = np.nan
        last.fingerprint[is_known] = seen.fingerprint[is_known]

    def first_solved(self, saved: Matrices | None) -> tuple[Matrices, ByRow]:
        """Make the matrices and the variances that the solved channel begins with."""
        h = self._state.mean.h * self.is_spoken_for[:, None, None] if saved is None else np.array(saved)
        return h, self._counted.variance.copy()

    def prepare(self, staged: Staged, profile: Profile, report: Report | None, renews_all: bool) -> Prepared:
        """Work out all that an update does. Nothing changes until that is committed."""
        state = replace(self._state, profile=profile)
        prepared = Prepared(state, np.zeros(len(self._tone), bool), np.zeros(len(state.unaudited), bool))
        renews_all |= self._take_lines(state, staged.channel.line_is_active)
        windows = np.arange(len(state.unaudited) * renews_all)
        if report is not None:
            self._take_report(prepared, staged, report)
            within = MARGIN * MAX_TONE_STEP  # of a fit that may reach its tones
            first, last = (report.reach.spoken[[0, -1]] + [-within, within]) // WINDOW
            windows = np.union1d(windows, np.arange(max(first, 0), min(last + 1, len(state.unaudited))))
        if renews_all:
            prepared.writes.append(partial(state.mean.has_news.fill, True))
        if len(windows):
            h, error = f"h_{self._way}", f"error_{self._way}"
            arrays = getattr(staged.channel, h), getattr(staged.channel, error)
            solved = Solved(*arrays, staged.marks[h], staged.marks[error], prepared.is_bad)
            most_step = max(int(state.mean.tone_step.max()), report.reach.step if report else 1)
            scratches = [
                new_scratch(len(state.active), most_step, self._way == "down") for _ in range(most_threads())
            ]
            plan = Renewal(windows, prepared.is_audited, state.columns, profile.smoothing)
            prepared.writes.append(
                partial(renew, plan, state.mean, self._tone, self._counted, solved, scratches)
            )
        return prepared

    def commit(self, prepared: Prepared) -> None:
        self._state = prepared.state
        for write in prepared.writes:
            write()

    def _take_lines(self, state: _State, active: Flags) -> bool:
        """Take these lines as the active ones, and say whether one has returned."""
        if np.array_equal(active, state.active):
            return False
        has_returned = bool((active & ~state.active).any())
        state.active = active
        state.columns = columns_of(active)
        state.last = state.last._replace(sketch=np.full_like(state.last.sketch, np.nan))
        if has_returned:  # nothing has checked its paths, and they are in every row
            state.mean = state.mean._replace(
                scattered=np.maximum(state.mean.scattered, state.mean.stated),
                variance=np.maximum(state.mean.variance, state.mean.stated),
                passed_over=np.full(len(self._tone), np.inf),
            )
        return has_returned

    def _take_report(self, prepared: Prepared, staged: Staged, report: Report) -> None:
        """Take what is stated of the variances, with or without an estimate."""
        state = prepared.state
        spoken = span(report.reach.spoken)
        noise = staged.values.get(f"noise_{self._way}")
        if noise is None:
            noise = getattr(staged.channel, f"noise_{self._way}")[spoken]
        reported = None if state.reported is None else state.reported[spoken]
        if report.error is not None:
            reported = report.error
            state.reported = np.zeros(state.mean.gain.shape) if state.reported is None else state.reported
            prepared.writes.append(partial(setitem, state.reported, spoken, reported))
        stated_for = partial(_stated, state.profile, reported, noise=noise)
        restated: ByRow | float = 1.0
        if report.h is None:
            # A larger variance is believed of the mean too, but a smaller one only while nothing is measured.
            is_measured = state.scatter.on(~np.isnan(state.scatter.errors.ratio), report.reach.spoken)
            restated = np.maximum(
                stated_for(state.mean.gain[spoken]) / state.mean.stated[spoken], is_measured
            )
        else:
            self._take_estimate(prepared, staged.channel, report.h, report.reach, stated_for)
        prepared.writes.append(partial(setitem, self._counted.restated, spoken, restated))

    def _take_estimate(
        self,
        prepared: Prepared,
        channel: Channel,
        h: Matrices,
        reach: Reach,
        stated_for: Callable[[ByRow], ByRow],
    ) -> None:
        """Derotate an estimate, compare it with the solved channel and judge it. A bad value raises."""
        state, name = prepared.state, f"h_{self._way}"
        most, smooths = state.profile.averaging, state.profile.smoothing
        rotation = self._align(prepared, getattr(channel, name), h, reach)
        seen = compare(
            h, reach.own, reach.is_adjacent, rotation, state.columns, state.last, getattr(channel, name)
        )
        if not seen.gain.max() < 1:  # no cable's is, and it shows a value that is not finite too
            check_arrays({name: h}, channel.tone[reach.own], channel.lines)
        stated = stated_for(seen.gain[reach.nearest])
        expected = self._expect(state, seen, stated[reach.own_places], reach)

        def has_error() -> Flags:
            return expected.noise > 2 * least_variance(seen.gain)

        def may_be_noise() -> Flags:
            # Without the last estimate, nothing could say that a rough change has come again.
            can_tell = (seen.step >= 0) | np.isinf(state.mean.scattered[reach.own])
            return can_tell & has_error() & (smooths and most > 1)

        verdict = judge(seen, expected, may_be_noise)
        prepared.has_impulse = verdict.has_impulse
        state.is_suspect = state.is_suspect | verdict.is_of_the_cable
        state.is_suspect[reach.spoken] = False
        fresh = reach.spoken
        if most > 1 and seen.is_copy.any():  # a row of zeros only says that nothing is measured
            prepared.is_frozen = (seen.is_copy & state.active & (seen.gain > 0) & has_error())[reach.nearest]
            fresh = fresh[np.any(~seen.is_copy, axis=1)[reach.nearest]]
        unaudited = state.unaudited + np.bincount(fresh // WINDOW, minlength=len(state.unaudited))
        prepared.is_audited = unaudited >= _AUDIT_EVERY * WINDOW
        state.unaudited = unaudited % (_AUDIT_EVERY * WINDOW)

        new = Evidence(
            reach.own, reach.spoken, reach.edges, reach.step, seen, verdict, stated, expected.repeating
        )
        kalman_gain = np.empty(seen.gain.shape)
        prepared.writes += [
            partial(weigh, state.mean, state.last, new, most, smooths, kalman_gain),
            partial(blend, h, reach.own, rotation, state.columns, kalman_gain, state.last, state.mean.h),
        ]

    def _align(self, prepared: Prepared, solved: Matrices, h: Matrices, reach: Reach) -> Rotation:
        state = prepared.state
        if not state.profile.align_phases:
            return no_rotation(len(state.active), self._way == "down")
        band = None
        if len(reach.spoken) < _WHOLE * np.count_nonzero(state.mean.tone_step):
            band = Band(float(independent_share(state.scatter.errors.correlation).min()), self._factors_found)
        variances = state.mean.stated, self._counted.variance
        with np.errstate(all="ignore"):  # its values are checked once they have been read
            aligned = alignment(h, reach.own, self._tone, solved, variances, self._way == "down", band)
        prepared.writes.append(
            partial(setitem, self._factors_found, span(reach.spoken), aligned.found[reach.nearest])
        )
        return aligned.rotation

    def _expect(self, state: _State, seen: Comparison, stated: ByRow, reach: Reach) -> Expectation:
        """Measure the scatter with this estimate, and say by that what it should be like."""
        own, entries = span(reach.own), state.columns.sketch_entries
        if state.profile.averaging > 1:
            steps = usual_steps(seen, stated, state.mean.stated[own], state.mean.gain[own], entries)
            state.scatter = state.scatter.measuring(steps, seen, reach, entries, state.profile.smoothing)
        scatter = state.scatter
        return Expectation(
            noise=np.minimum(stated * scatter.on(scatter.errors.scale, reach.own), MAX_VARIANCE),
            counted=self._counted.variance[own],
            is_smoothed=state.profile.smoothing,
            is_suspect=bool(state.is_suspect[own].any()),
            repeating=scatter.on(scatter.errors.repeating, reach.own[::POOL]),
            correlation=scatter.on(scatter.errors.correlation, reach.own[::POOL]),
            entries=entries,
            tone_step=reach.step,
        )

    @property
    def reported(self) -> ByRow | None:
        """The variances that the updates have stated."""
        return self._state.reported

    @property
    def is_spoken_for(self) -> Flags:
        """For each tone, whether an estimate has spoken for it. Those in the gap of a comb are not."""
        return self._state.mean.tone_step > 0

    def scatter_db(self) -> list[float | None]:
        return self._state.scatter.by_line_db()

    def counts_more_than_is_stated(self) -> bool:
        return bool((self._counted.variance > 2 * self._state.mean.stated).any())

    def mean_over(self, solved: Matrices) -> Matrices:
        """Copy the mean out. Where that is not known, take the solved channel."""
        return np.where(np.isinf(self._state.mean.variance)[:, :, None], solved, self._state.mean.h)

    def learnt(self, solved: Matrices | None) -> Learnt:
        """Copy out what to go on from. A larger variance that was stated since an estimate is taken in."""
        mean, restated = self._state.mean, self._counted.restated
        kept = Kept(
            solved=None if solved is None else solved.copy(),
            counted=np.minimum(self._counted.variance * restated, MAX_VARIANCE),
            made_from=self._counted.made_from * restated,
            scattered=mean.scattered * restated,
            variance=mean.variance * restated,
            blame=mean.blame.copy(),
            is_raw=mean.is_raw.copy(),
            scatter=self._state.scatter.sums,
        )
        return Learnt(None, np.isfinite(mean.variance), mean.tone_step.copy(), kept)
