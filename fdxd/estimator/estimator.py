"""From the estimates of one direction's matrix to the one that is solved, and the variance of its error.

An estimate is derotated, compared with the solved channel, judged, and blended into the mean. The solved
channel is then renewed from the mean, where that is due.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.estimator.alignment import Band, alignment
from fdxd.estimator.combs import Reach
from fdxd.estimator.pending import Pending
from fdxd.estimator.renewal import Dues, Renewal, Source
from fdxd.estimator.scatter import Scatter, Steps
from fdxd.estimator.spacing import Spacing
from fdxd.estimator.verdict import Expectation, doubt_of, judge
from fdxd.kernels.innovation import POOL, Columns, Comparison, Last, blend, columns_of, compare
from fdxd.kernels.kalman import Evidence, Rows, Weighed, least_variance, weigh
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.layout import Indices
from fdxd.kernels.phases import Rotation, no_rotation
from fdxd.kernels.pools import independent_share
from fdxd.kernels.rows import ByRow, Flags, Matrices
from fdxd.kernels.smoothing import Due
from fdxd.model.channel import Channel, noise_psd
from fdxd.model.checks import MAX_VARIANCE, check_arrays
from fdxd.model.estimates import error_variance, mean_gain
from fdxd.model.live import Staged
from fdxd.model.positions import Positions, span
from fdxd.model.profile import Profile

# A fit keeps all that is left of a change in the mean, as that is smooth, and little of the noise.
_EMPHASIS_UNDER_SMOOTHING = 16.0
_WHOLE = 0.9  # of the tones; an estimate that speaks for fewer is one of a band


class Learnt(NamedTuple):
    """What an estimator begins with, beside the mean."""

    variance: ByRow | None  # of one estimate, as it was measured before a restart
    is_known: Flags  # (tones, receiver): the rows that hold an estimate
    tone_step: Indices  # (tones,): of the last estimate that spoke for the tone; 0 if none has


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
    rows: Rows
    last: Last
    scatter: Scatter
    passed_over: NDArray[np.float64]  # for each tone, the estimates since it had one of its own


def _stated(profile: Profile, reported: ByRow | None, gain: ByRow, noise: NDArray[Any]) -> ByRow:
    """Compute the stated variance of some rows. It is never zero."""
    return np.maximum(error_variance(profile, reported, gain, noise_psd(noise)), least_variance(gain))


def _on(rows: Rows, at: Positions) -> Rows:
    return Rows._make(values[span(at)] for values in rows)


def _forgetting(rows: Rows, is_forgotten: Flags) -> Rows:
    scattered, variance = (np.where(is_forgotten, np.inf, each) for each in (rows.scattered, rows.variance))
    return rows._replace(scattered=scattered, variance=variance)


class Estimator:
    """Keeps the mean of one direction, and writes its `h_` and `error_` in the channel that is solved."""

    def __init__(self, way: str, first: Channel, profile: Profile, learnt: Learnt) -> None:
        """`first` holds the mean, which counts as one estimate, and the variances as they were reported."""
        shape = first.tones, first.lines
        self._way = way
        self._tone = first.tone.astype(np.int64)
        self._mean = np.array(getattr(first, f"h_{way}"), np.complex64, order="C")
        self._factors_found = np.ones(shape, np.complex64)  # by the last alignment of each tone
        self.tone_step = learnt.tone_step.astype(np.int64)  # as in `Learnt`
        reported = getattr(first, f"error_{way}")
        gain = mean_gain(self._mean)
        stated = _stated(profile, reported, gain, getattr(first, f"noise_{way}"))
        variance = stated if learnt.variance is None else np.maximum(stated, learnt.variance)
        is_exact = variance <= 2 * least_variance(gain)
        rows = Rows(variance, stated.copy(), variance, np.where(is_exact, 0, np.inf), is_exact, gain, stated)
        self._state = _State(
            profile=profile,
            active=first.line_is_active,
            columns=columns_of(first.line_is_active),
            reported=None if reported is None else reported.copy(),
            rows=_forgetting(rows, ~learnt.is_known),
            last=Last(np.full((*shape, WIDTH), np.nan, np.float32), *np.full((2, *shape), np.nan)),
            scatter=Scatter.begun(*shape, None if learnt.variance is None else variance / stated),
            passed_over=np.zeros(first.tones),
        )
        self._renewal = Renewal(way, np.where(self.tone_step[:, None] > 0, variance, MAX_VARIANCE))
        if learnt.variance is None and not first.smoothed:  # else it is no estimate as the DPU makes them
            self._remember_first(learnt.is_known)

    def _remember_first(self, is_known: Flags) -> None:
        state = self._state
        at = np.arange(len(self._tone))
        rotation = no_rotation(len(state.active), self._way == "down")
        seen = compare(self._mean, at, at < 0, rotation, state.columns, state.last, self._mean)
        blend(self._mean, at, rotation, state.columns, np.zeros(is_known.shape), state.last, self._mean)
        state.last.sketch[~is_known] = np.nan
        state.last.gain[:] = np.where(is_known, seen.gain, np.nan)
        state.last.checksum[:] = seen.checksum

    def first_solved(self) -> tuple[Matrices, ByRow]:
        """Make the matrices and the variances that the solved channel begins with."""
        return self._mean * (self.tone_step > 0)[:, None, None], self._renewal.variance.copy()

    def prepare(self, staged: Staged, profile: Profile, report: Report | None, renews_all: bool) -> Pending:
        """Work out all that an update does. Nothing changes until that is committed."""
        pending = Pending()
        state = replace(self._state, profile=profile)
        pending.assign(self, "_state", state)
        has_returned = self._take_lines(state, staged.channel.line_is_active)
        dues = self._renewal.everywhere(Due.NOTHING)
        if report is not None:
            dues = self._take_report(pending, state, staged, report)
        if has_returned or renews_all:
            dues = self._renewal.everywhere(Due.RENEWAL)
        most_step = max(int(self.tone_step.max()), report.reach.step if report else 1)
        source = Source(
            self._mean, state.rows, self._tone, self.tone_step, most_step, state.columns, profile.smoothing
        )
        self._renewal.plan(pending, staged, dues, source)
        return pending

    def _take_lines(self, state: _State, active: Flags) -> bool:
        """Take these lines as the active ones, and say whether one has returned."""
        if np.array_equal(active, state.active):
            return False
        has_returned = bool((active & ~state.active).any())
        state.active = active
        state.columns = columns_of(active)
        state.last = state.last._replace(sketch=np.full_like(state.last.sketch, np.nan))
        if has_returned:  # nothing has checked its paths, and they are in every row
            rows = state.rows
            scattered, variance = (np.maximum(each, rows.stated) for each in (rows.scattered, rows.variance))
            state.rows = rows._replace(scattered=scattered, variance=variance)
            state.passed_over = np.full(len(self._tone), np.inf)
        return has_returned

    def _take_report(self, pending: Pending, state: _State, staged: Staged, report: Report) -> Dues:
        """Take what is stated of the variances, with or without an estimate."""
        reach = report.reach
        spoken = span(reach.spoken)
        noise = staged.values.get(f"noise_{self._way}")
        if noise is None:
            noise = getattr(staged.channel, f"noise_{self._way}")[spoken]
        reported = None if state.reported is None else state.reported[spoken]
        if report.error is not None:
            reported = report.error
            state.reported = np.zeros(state.rows.gain.shape) if state.reported is None else state.reported
            pending.write(state.reported, reach.spoken, reported)
        if report.h is None:
            rows = _on(state.rows, reach.spoken)
            stated = _stated(state.profile, reported, rows.gain, noise)
            dues = self._renewal.everywhere(Due.NOTHING)
        else:
            seen, rotation = self._compare(pending, state, staged.channel, report.h, reach)
            stated = _stated(state.profile, reported, seen.gain[reach.nearest], noise)
            weighed = self._weigh(pending, state, seen, stated[reach.own_places], reach)
            estimate = report.h, reach.own, rotation, state.columns
            pending.call(blend, *estimate, weighed.kalman_gain, state.last, self._mean)
            rows, dues = self._keep_books(pending, state, weighed, stated, reach)
        # A larger variance is believed of the mean too, but a smaller one only while nothing is measured.
        is_measured = state.scatter.on(~np.isnan(state.scatter.errors.ratio), reach.spoken)
        self._renewal.restate(pending, staged, reach.spoken, np.maximum(stated / rows.stated, is_measured))
        return dues

    def _compare(
        self, pending: Pending, state: _State, channel: Channel, h: Matrices, reach: Reach
    ) -> tuple[Comparison, Rotation]:
        """Derotate an estimate and compare it with the solved channel. A bad value raises `InputError`."""
        name = f"h_{self._way}"
        solved = getattr(channel, name)
        tone = channel.tone[span(reach.own)]
        rotation = no_rotation(channel.lines, self._way == "down")
        if state.profile.align_phases:
            rotation = self._align(pending, state, solved, h, reach)
        is_adjacent = Spacing.of(tone).is_adjacent
        seen = compare(h, reach.own, is_adjacent, rotation, state.columns, state.last, solved)
        if not seen.gain.max() < 1:  # no cable's is, and it shows a value that is not finite too
            check_arrays({name: h}, tone, channel.lines)
        pending.write(state.last.gain, reach.own, seen.gain)
        pending.write(state.last.checksum, reach.own, seen.checksum)
        return seen, rotation

    def _align(
        self, pending: Pending, state: _State, solved: Matrices, h: Matrices, reach: Reach
    ) -> Rotation:
        band = None
        if len(reach.spoken) < _WHOLE * np.count_nonzero(self.tone_step):
            band = Band(float(independent_share(state.scatter.errors.correlation).min()), self._factors_found)
        variance = state.rows.stated + self._renewal.variance
        with np.errstate(all="ignore"):  # its values are checked once they have been read
            aligned = alignment(h, reach.own, self._tone, solved, variance, self._way == "down", band)
        pending.write(self._factors_found, reach.spoken, aligned.found[reach.nearest])
        return aligned.rotation

    def _expect(self, state: _State, seen: Comparison, stated: ByRow, old: Rows, reach: Reach) -> Expectation:
        """Measure the scatter with this estimate, and say by that what it should be like."""
        spacing = Spacing.of(self._tone[span(reach.own)])
        entries = state.columns.sketch_entries
        if state.profile.averaging > 1:
            steps = Steps.of(seen, stated, old, spacing, entries)
            state.scatter = state.scatter.measuring(steps, reach, expects_impulses=state.profile.smoothing)
        scatter = state.scatter
        return Expectation(
            noise=np.minimum(stated * scatter.on(scatter.errors.scale, reach.own), MAX_VARIANCE),
            counted=self._renewal.variance[span(reach.own)],
            is_smoothed=state.profile.smoothing,
            repeating=scatter.on(scatter.errors.repeating, reach.own[::POOL]),
            correlation=scatter.on(scatter.errors.correlation, reach.own[::POOL]),
            spacing=spacing,
            entries=entries,
        )

    def _weigh(
        self, pending: Pending, state: _State, seen: Comparison, stated: ByRow, reach: Reach
    ) -> Weighed:
        """Judge an estimate, and weigh it by the verdict. All arrays are for its own tones."""
        most = state.profile.averaging
        smooths = state.profile.smoothing
        old = _on(state.rows, reach.own)
        expected = self._expect(state, seen, stated, old, reach)
        is_exact = expected.noise <= 2 * least_variance(seen.gain)
        # Without the last estimate, nothing could say that a rough change has come again.
        may_be_noise = ((seen.step >= 0) | np.isinf(old.scattered)) & ~is_exact & (smooths and most > 1)
        verdict = judge(seen, expected, may_be_noise)
        pending.has_impulse = verdict.has_impulse
        if most > 1 and seen.is_copy.any():  # a row of zeros only says that nothing is measured
            pending.is_frozen = (seen.is_copy & state.active & (seen.gain > 0) & ~is_exact)[reach.nearest]

        blame = self._renewal.blame[span(reach.own)]
        is_afresh = state.passed_over[span(reach.own)] + 1 >= most
        may_jump = verdict.change.any() or blame.any() or is_afresh.any() or np.isinf(old.scattered).any()
        evidence = Evidence(
            gain=seen.gain,
            stated=stated,
            usual_noise=expected.noise,
            noise=verdict.noise,
            repeating=expected.repeating,
            change=verdict.change,
            doubt=doubt_of(seen, expected, verdict) if may_jump and smooths else np.zeros(stated.shape),
            blame=blame,
            is_old=seen.is_copy & ~verdict.is_surprising,  # unless the solved channel is still far from it
            is_exact=is_exact,
            may_hide_a_step=verdict.may_hide_a_step,
            is_afresh=is_afresh,
        )
        return weigh(old, evidence, most, _EMPHASIS_UNDER_SMOOTHING if smooths else 1.0)

    def _keep_books(
        self, pending: Pending, state: _State, weighed: Weighed, stated: ByRow, reach: Reach
    ) -> tuple[Rows, Dues]:
        """Note an estimate on the tones that it speaks for. Returns their rows, and what is then due."""
        rows = weighed.rows
        if reach.step > 1:
            rows = self._among_tones_between(pending, state, weighed, stated, reach)
        if len(reach.spoken) == len(self._tone):
            state.rows = rows
        else:
            for whole, part in zip(state.rows, rows, strict=True):
                pending.write(whole, reach.spoken, part)
        pending.write(self.tone_step, reach.spoken, reach.step)
        pending.write(state.passed_over, reach.spoken, state.passed_over[reach.spoken] + 1)
        pending.write(state.passed_over, reach.own, 0)

        is_taken = weighed.kalman_gain > 0
        is_doubted = (weighed.rows.doubt > 0) | (self._renewal.blame[span(reach.own)] > 0)
        is_news = (weighed.has_jumped | (is_taken & is_doubted))[reach.nearest]
        is_new = np.any(is_taken, axis=1)[reach.nearest]
        smooths = state.profile.smoothing
        return rows, self._renewal.dues_after(pending, reach, rows.variance, is_new, is_news, smooths)

    def _among_tones_between(
        self, pending: Pending, state: _State, weighed: Weighed, stated: ByRow, reach: Reach
    ) -> Rows:
        """Put a comb's rows among those that it speaks for. These forget what is too old, or has changed."""
        is_too_old = state.passed_over[reach.spoken] + 1 >= state.profile.averaging
        has_changed = weighed.has_jumped[reach.nearest] & ~is_too_old[:, None]
        between = _forgetting(_on(state.rows, reach.spoken), is_too_old[:, None] | has_changed)
        between = between._replace(gain=weighed.rows.gain[reach.nearest], stated=stated)
        rows = Rows._make(values.copy() for values in between)
        for values, own in zip(rows, weighed.rows, strict=True):
            values[reach.own_places] = own
        # Or the same change would pass for scatter, as the comb comes round.
        has_changed[reach.own_places] = False
        tones, receivers = has_changed.nonzero()
        pending.call(state.last.sketch.__setitem__, (reach.spoken[tones], receivers), np.nan)
        return rows

    @property
    def reported(self) -> ByRow | None:
        """The variances that the updates have stated."""
        return self._state.reported

    def scatter_db(self) -> list[float | None]:
        return self._state.scatter.by_line_db()

    def counts_more_than_is_stated(self) -> bool:
        return bool((self._renewal.variance > 2 * self._state.rows.stated).any())

    def mean_over(self, solved: Matrices) -> Matrices:
        """Copy the mean out. Where that is not known, take the solved channel."""
        return np.where(np.isinf(self._state.rows.variance)[:, :, None], solved, self._mean)

    def learnt(self) -> Learnt:
        """Copy out what to begin with after a restart."""
        state = self._state
        is_known = np.isfinite(state.rows.variance)
        measured = state.rows.stated * state.scatter.errors.scale[state.scatter.band]
        counted = np.where(is_known, state.rows.variance + self._renewal.blame, self._renewal.variance)
        variance = np.minimum(np.maximum(measured, counted), MAX_VARIANCE)
        return Learnt(variance, is_known, self.tone_step.copy())
