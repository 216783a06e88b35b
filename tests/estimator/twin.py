"""The channel estimator again, in plain NumPy and double precision: slow, and meant to be read.

It shares only named constants with the real one, and the model of the stated variance. It leaves out
variances that the DPU reports, updates of the noise, new profiles and restarts.
"""

from types import SimpleNamespace

import numpy as np

from estimator.twin_comparison import (
    adjacency,
    best_factors,
    compare,
    has_moved,
    mean_gain,
    rotated,
    sketch_entries,
)
from estimator.twin_fit import renew
from estimator.twin_kalman import blend, least_variance, weigh
from estimator.twin_scatter import Scatter, usual_steps
from estimator.twin_verdict import doubt_of, independent_share, judge
from fdxd.estimator.estimator import _AUDIT_EVERY, _WHOLE
from fdxd.kernels.innovation import POOL
from fdxd.kernels.kalman import _EMPHASIS_UNDER_SMOOTHING
from fdxd.kernels.smoothing import WINDOW
from fdxd.model.channel import noise_psd
from fdxd.model.checks import MAX_VARIANCE
from fdxd.model.estimates import error_variance


def _reach(channel_tone, tone, step):
    """Find the positions of an estimate's own tones, and of those that it speaks for."""
    distance = abs(channel_tone[:, None] - tone)
    spoken = np.flatnonzero(distance.min(axis=1) < step)
    own = np.searchsorted(channel_tone, tone)
    return SimpleNamespace(step=step, own=own, spoken=spoken, nearest=distance[spoken].argmin(axis=1))


def _worse_of_neighbours(values, comb, tone):
    below = np.searchsorted(comb, tone, side="right") - 1
    return np.maximum(values[below], values[np.searchsorted(comb, tone)])


class Twin:
    """Estimates one direction. The solver would get `h` and `error`."""

    def __init__(self, way, snapshot, profile, tone_step=1):
        self.is_downstream = way == "down"
        self.profile = profile
        self.active = snapshot.line_is_active
        comb = snapshot.tone.astype(int)
        self.tone = comb if tone_step == 1 else np.arange(comb[0], comb[-1] + 1)
        self.noise_w_hz = _worse_of_neighbours(noise_psd(getattr(snapshot, f"noise_{way}")), comb, self.tone)
        self.mean = getattr(snapshot, f"h_{way}").astype(complex)[abs(self.tone[:, None] - comb).argmin(1)]
        tones, lines = shape = self.mean.shape[:2]

        reach = _reach(self.tone, comb, tone_step)
        self.tone_step = np.where(np.isin(np.arange(tones), reach.spoken), tone_step, 0)
        self.passed_over = np.zeros(tones)  # estimates since the tone had one of its own
        is_known = np.isin(self.tone, comb)[:, None]
        self.last_sent = np.where(is_known[:, :, None], self.mean, np.nan)  # tells a copy
        self.last = self.last_sent.copy()  # derotated; NaN where a step from it would be no scatter
        self.factors_found = np.ones(shape, complex)
        self.scatter = Scatter(tones, lines)

        gain = mean_gain(self.mean)
        stated = self._stated(gain, np.arange(tones))
        is_exact = stated <= 2 * least_variance(gain)
        self.rows = SimpleNamespace(
            scattered=np.where(is_known, stated, np.inf),
            repeated=stated.copy(),
            variance=np.where(is_known, stated, np.inf),
            doubt=np.where(is_exact, 0, np.inf),
            is_raw=is_exact,
            has_news=np.ones(shape, bool),
            gain=gain,
            stated=stated,
        )
        is_spoken_for = self.tone_step[:, None] > 0
        self.solved = SimpleNamespace(
            h=self.mean * is_spoken_for[:, :, None],
            variance=np.where(is_spoken_for, stated, MAX_VARIANCE),
            blame=np.zeros(shape),
            made_from=np.full(shape, np.inf),
            is_renewed=np.zeros(tones, bool),
            is_bad=np.zeros(tones, bool),
        )
        self.windows = int(np.ceil(tones / WINDOW))
        self.tones_since_audit = np.arange(self.windows) % _AUDIT_EVERY * WINDOW  # the windows take turns
        self.impulses = 0
        self.is_suspect = np.zeros(tones, bool)
        self._renew(np.zeros(self.windows, bool))

    @property
    def h(self):
        return self.solved.h

    @property
    def error(self):
        return self.solved.variance

    def update(self, tone=None, h=None, active=None, tone_step=1):
        """Take an estimate on these increasing tones, or which lines are active, or both."""
        has_returned = active is not None and self._take_lines(np.asarray(active))
        is_audited = np.zeros(self.windows, bool)
        if h is not None:
            is_inside = np.isin(tone, self.tone)  # a comb may rotate past the end
            is_audited = self._take_estimate(
                h[is_inside].astype(complex), _reach(self.tone, tone[is_inside], tone_step)
            )
        self.rows.has_news |= has_returned
        self._renew(is_audited)

    def _take_lines(self, active):
        """Say whether a line has returned. Nothing has checked its paths, so the mean starts afresh."""
        has_returned = (active & ~self.active).any()
        if (active != self.active).any():
            self.last[:] = np.nan
        if has_returned:
            self.rows.scattered = np.maximum(self.rows.scattered, self.rows.stated)
            self.rows.variance = np.maximum(self.rows.variance, self.rows.stated)
            self.passed_over[:] = np.inf
        self.active = active
        return has_returned

    def _take_estimate(self, sent, reach):
        """Derotate, compare, judge, weigh and blend. Returns the windows that are due an audit."""
        own = reach.own
        h = self._aligned(sent, reach) if self.profile.align_phases else sent
        is_copy = np.all(sent == self.last_sent[own], axis=2)
        is_adjacent = adjacency(self.tone[own])[1]
        seen = compare(h, self.solved.h[own], self.last[own], is_copy, is_adjacent, self.active)
        stated = self._stated(seen.gain, own)
        if self.profile.averaging > 1:
            self._measure_scatter(seen, stated, reach)
        weighed = self._weigh(seen, stated, reach)

        self.mean[own] = blend(self.mean[own], h, weighed.kalman_gain, self.active)
        self.last_sent[own] = sent
        self.last[own] = h
        self._speak_for_tones_between(weighed, seen, reach)
        for name, values in weighed.rows.items():
            getattr(self.rows, name)[own] = values
        self.tone_step[reach.spoken] = reach.step
        self.passed_over[reach.spoken] += 1
        self.passed_over[own] = 0
        self.is_suspect[reach.spoken] = False
        is_fresh = np.any(~is_copy, axis=1) | (self.profile.averaging == 1)
        self.tones_since_audit += np.bincount(
            reach.spoken[is_fresh[reach.nearest]] // WINDOW, None, self.windows
        )
        audits, self.tones_since_audit = np.divmod(self.tones_since_audit, _AUDIT_EVERY * WINDOW)
        return audits > 0

    def _stated(self, gain, at):
        return np.maximum(error_variance(self.profile, None, gain, self.noise_w_hz[at]), least_variance(gain))

    def _aligned(self, h, reach):
        """In a band, a change of the cable can look like a phase. There only an NT that moved is turned."""
        own = reach.own
        known = self.solved.h[own]
        weight = 1 / (self.rows.stated[own] + self.solved.variance[own])
        found = factors = best_factors(h, known, weight, self.tone[own], self.is_downstream)
        if len(reach.spoken) < _WHOLE * np.count_nonzero(self.tone_step):
            share = independent_share(self.scatter.believed("correlation", slice(None))).min()
            is_turned = has_moved(h, known, weight, found, self.factors_found[own], share, self.is_downstream)
            factors = np.where(is_turned, found, 1)
        self.factors_found[reach.spoken] = found[reach.nearest]
        return rotated(h, factors, self.is_downstream)

    def _measure_scatter(self, seen, stated, reach):
        own = reach.own
        entries = sketch_entries(self.active)
        spacing, is_adjacent = adjacency(self.tone[own])
        steps = usual_steps(seen, stated, self.rows.stated[own], self.rows.gain[own], entries)
        self.scatter.gather(seen, steps, own, spacing, is_adjacent)
        self.scatter.complete(own[-1], reach.step)
        self.scatter.believe(entries, spacing, expects_impulses=self.profile.smoothing)

    def _weigh(self, seen, stated, reach):
        own = reach.own
        most, smooths = self.profile.averaging, self.profile.smoothing
        expected = SimpleNamespace(
            noise=np.minimum(stated * self.scatter.believed("scale", own), MAX_VARIANCE),
            counted=self.solved.variance[own],
            is_smoothed=smooths,
            is_suspect=self.is_suspect[own].any(),
            repeating=self.scatter.believed("repeating", own[::POOL]),
            correlation=self.scatter.believed("correlation", own[::POOL]),
            is_adjacent=adjacency(self.tone[own])[1],
            entries=sketch_entries(self.active),
            step=reach.step,
        )
        is_exact = expected.noise <= 2 * least_variance(seen.gain)
        verdict = judge(seen, expected, may_be_noise=~is_exact & ~seen.is_copy & (smooths and most > 1))
        self.impulses += verdict.has_impulse
        self.is_suspect |= verdict.is_of_the_cable

        old = SimpleNamespace(**{name: values[own] for name, values in vars(self.rows).items()})
        blame = self.solved.blame[own]
        is_afresh = self.passed_over[own] + 1 >= most
        new = SimpleNamespace(
            gain=seen.gain,
            stated=stated,
            usual_noise=expected.noise,
            noise=verdict.noise,
            repeating=expected.repeating,
            change=verdict.change,
            doubt=doubt_of(seen, expected, verdict) if smooths else 0,
            blame=blame,
            is_old=seen.is_copy & ~verdict.is_surprising,
            is_exact=is_exact,
            may_hide_a_step=verdict.may_hide_a_step,
            is_afresh=is_afresh,
        )
        return weigh(old, new, most, _EMPHASIS_UNDER_SMOOTHING if smooths else 1)

    def _speak_for_tones_between(self, weighed, seen, reach):
        """A tone between a comb's own forgets its mean if that is too old, or if the nearest has jumped."""
        is_between = ~np.isin(reach.spoken, reach.own)
        between, nearest = reach.spoken[is_between], reach.nearest[is_between]
        is_too_old = self.passed_over[between, None] + 1 >= self.profile.averaging
        has_changed = weighed.has_jumped[nearest] & ~is_too_old
        for variance in self.rows.scattered, self.rows.variance:
            variance[between] = np.where(is_too_old | has_changed, np.inf, variance[between])
        self.last[between] = np.where(has_changed[:, :, None], np.nan, self.last[between])
        self.rows.has_news[between] = weighed.rows["has_news"][nearest]
        self.rows.gain[between] = weighed.rows["gain"][nearest]
        self.rows.stated[between] = self._stated(seen.gain[nearest], between)

    def _renew(self, is_audited):
        mean = SimpleNamespace(h=self.mean, tone=self.tone, tone_step=self.tone_step, **vars(self.rows))
        renew(is_audited, mean, self.active, self.is_downstream, self.profile.smoothing, self.solved)
        self.rows.has_news[:] = False
