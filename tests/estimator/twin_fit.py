"""The twin's renewal of the solved channel: a robust polynomial fit of each row, where it beats the mean.

`mean` has the fields of the kernel's `Mean`, and `solved` those of its `Solved` and `Counted`.
"""

from types import SimpleNamespace

import numpy as np
from numpy.polynomial.legendre import legvander

from estimator.twin_comparison import phase_ramps, rotated
from estimator.twin_verdict import chance_bound
from fdxd.kernels.innovation import POOL
from fdxd.kernels.polynomials import _TERM_PENALTY, MOST_TERMS
from fdxd.kernels.smoothing import (
    _AT_AN_AUDIT,
    _AT_ONCE,
    _LEAST_FREEDOM,
    _MISFIT_KEPT,
    _NOISE_KEPT,
    _ROBUST_PASSES,
    MARGIN,
    WINDOW,
)
from fdxd.model.checks import MAX_VARIANCE


def _over_active(by_path, active):
    return by_path[..., active].sum(axis=-1) / max(active.sum(), 1)


def _orthonormal_polynomials(tone, weight):
    """Make one polynomial for every two samples, as (tone, term)."""
    sampled = tone[weight > 0]
    terms = np.clip(len(sampled) // 2, 1, MOST_TERMS)
    abscissa = (2 * tone - sampled[0] - sampled[-1]) / max(sampled[-1] - sampled[0], 1)
    legendre = legvander(abscissa, terms - 1)
    return legendre @ np.linalg.inv(np.linalg.qr(np.sqrt(weight)[:, None] * legendre, mode="r"))


def _fit(tone, paths, weight, active):
    """Fit each path with as many terms as pay for their noise."""
    basis = _orthonormal_polynomials(tone, weight)
    terms = basis.T @ (weight[:, None] * paths)
    gained = np.cumsum(abs(terms[1:]) ** 2 - _TERM_PENALTY, axis=0)
    last_kept = np.pad(gained, ((1, 0), (0, 0))).argmax(axis=0)
    is_kept = np.arange(len(terms))[:, None] <= last_kept
    fitted = basis @ (terms * is_kept)
    return SimpleNamespace(
        paths=fitted,
        residual=_over_active(abs(paths - fitted) ** 2, active),
        variance=basis**2 @ _over_active(is_kept, active),
    )


def _are_outliers(surprise, bound):
    usual = np.inf
    for _ in range(_ROBUST_PASSES):
        usual = max(surprise[surprise <= bound * usual].mean(), 1)
    return surprise > bound * usual


def _robust_fit(tone, paths, variance, active):
    """Fit again and again without the outliers. In the result, these have no `weight`."""
    is_sample = np.isfinite(variance)
    weight = 1 / variance
    fit = _fit(tone, paths, weight, active)
    for _ in range(_ROBUST_PASSES):
        # A sample draws the fit towards itself, unless it was left out.
        expected = variance + np.where(weight > 0, -fit.variance, fit.variance)
        surprise = fit.residual / np.maximum(expected, _LEAST_FREEDOM * variance)
        is_outlier = np.zeros(len(tone), bool)
        is_outlier[is_sample] = _are_outliers(surprise[is_sample], chance_bound(max(active.sum(), 1)))
        weight = np.where(is_outlier, 0, 1 / variance)
        fit = _fit(tone, paths, weight, active)
    fit.weight = weight
    return fit


def _misfit(fit, is_among):
    """Say what the residual has beyond the variance, for each set of tones in `is_among`, (sets, tone)."""
    free = np.where(fit.weight > 0, 1 - fit.weight * fit.variance, 0)
    level = fit.weight * fit.residual
    freedom = is_among @ free
    can_tell = freedom >= 0.5
    weights = np.where(can_tell, is_among @ (fit.weight**2 * free), 1)
    return SimpleNamespace(
        power=np.where(can_tell, is_among @ (fit.weight * (level - free)) / weights, MAX_VARIANCE),
        level=np.where(can_tell, is_among @ level / np.maximum(freedom, 0.5), 0),
        freedom=freedom,
    )


def _variance_of_fit(fit, tone_step, lines):
    """Count the noise that the fit keeps, what it misses, and the smooth error that it cannot see."""
    place = np.arange(len(tone_step))
    overall = _misfit(fit, np.ones((1, len(place))))
    nearby = _misfit(fit, 1.0 * (abs(place[:, None] - place) <= POOL // 2 * tone_step[:, None]))
    stands_out = nearby.level > chance_bound(lines * np.maximum(nearby.freedom, 1))
    misfit = np.maximum(np.maximum(overall.power, 0), np.where(stands_out, nearby.power, 0))
    lacking = np.maximum(-overall.power, 0)
    return _NOISE_KEPT * fit.variance * (1 + misfit * fit.weight.max()) + _MISFIT_KEPT * misfit + lacking


def _means(row):
    """Choose the mean wherever it is known."""
    return SimpleNamespace(
        is_given=np.isfinite(row.variance),
        paths=row.paths,
        variance=row.variance,
        blame=np.zeros(len(row.tone)),
        is_bad=np.zeros(len(row.tone), bool),
    )


def _fits_or_means(row, factors, active):
    """Choose the fit between the samples, and on those where it has less error than the mean."""
    fit = _robust_fit(row.tone, row.paths * factors, row.variance, active)
    of_fit = _variance_of_fit(fit, row.tone_step, max(active.sum(), 1))
    is_sample = np.isfinite(row.variance)
    is_outlier = is_sample & (fit.weight == 0)
    outlier_residual = np.where(is_outlier, fit.residual, 0)

    speaks_for = is_sample & (abs(row.tone[:, None] - row.tone) < row.tone_step[:, None])
    is_filled_in = ~is_sample & speaks_for.any(axis=1)
    is_smoothed = is_sample & ~is_outlier & ~row.is_raw & (of_fit < row.variance)
    is_fitted = is_filled_in | is_smoothed
    # Of a row that was never compared, only the outliers are doubted.
    doubt = np.where(np.isfinite(row.doubt), row.doubt, outlier_residual)
    blame = np.where(is_sample & ~is_smoothed, doubt, 0)
    variance = np.select(
        [is_filled_in, is_smoothed],
        [of_fit + np.max(speaks_for * outlier_residual, axis=1), of_fit],
        row.variance + blame,
    )
    fitted = np.where(variance[:, None] < MAX_VARIANCE, fit.paths / factors, 0)
    return SimpleNamespace(
        is_given=is_sample | is_filled_in,
        paths=np.where(is_fitted[:, None], fitted, row.paths),
        variance=np.minimum(variance, MAX_VARIANCE),
        blame=blame,
        is_bad=is_outlier & (blame > 0),
    )


def _delay_slope_rad(direct, tone):
    """Measure the turn of a direct path by its closest samples. A cable only delays."""
    if len(tone) < 2:
        return 0.0
    spacing = np.diff(tone)
    angle = np.angle(0j + np.sum((direct[1:] * direct[:-1].conj())[spacing == spacing.min()]))
    return (angle - 2 * np.pi if angle > np.pi / 4 else angle) / spacing.min()


def _derotation(mean, at, is_downstream):
    """Make the factor of each path that takes out its NT's delay."""
    known = [at[np.isfinite(variance)] for variance in mean.variance[at].T]
    slopes = np.array([_delay_slope_rad(mean.h[k, n, n], mean.tone[k]) for n, k in enumerate(known)])
    return rotated(np.ones(mean.h[at].shape), phase_ramps(0, slopes, mean.tone[at]), is_downstream)


def _with_margins(mean, window):
    """Find the positions of a window's fit. At an end of the channel, the other margin is longer."""
    margin = MARGIN * mean.tone_step[window * WINDOW :][:WINDOW].max()
    tones = min(WINDOW + 2 * margin, len(mean.tone))
    return np.clip(window * WINDOW - margin, 0, len(mean.tone) - tones) + np.arange(tones)


def _is_due(mean, window, n, is_audited, active, smooths, solved):
    """Renew a row whose fit reaches news, whose variance has moved, or that an audit finds behind."""
    place = np.arange(len(mean.tone))
    inside = place[place // WINDOW == window]
    margin = MARGIN * mean.tone_step[inside].max() * smooths
    has_news = mean.has_news[max(inside[0] - margin, 0) : inside[-1] + 1 + margin, n].any()
    now, then = mean.variance[inside, n], solved.made_from[inside, n]
    factor = _AT_AN_AUDIT if is_audited else _AT_ONCE
    has_moved = np.any((now < factor * then) | (then < factor * now))
    known = inside[np.isfinite(now)]
    distance = abs(mean.h[known, n] - solved.h[known, n])[:, active] ** 2
    level = distance / (mean.variance[known, n] + solved.variance[known, n])[:, None]
    return has_news or has_moved or (is_audited and level.sum() > level.size * chance_bound(level.size or 1))


def renew(is_audited, mean, active, is_downstream, smooths, solved):
    for window, n in np.ndindex(len(is_audited), len(active)):
        if not _is_due(mean, window, n, is_audited[window], active, smooths, solved):
            continue
        at = _with_margins(mean, window)
        row = SimpleNamespace(
            tone=mean.tone[at],
            tone_step=mean.tone_step[at],
            paths=mean.h[at, n],
            variance=mean.variance[at, n],
            doubt=mean.doubt[at, n],
            is_raw=mean.is_raw[at, n],
        )
        if smooths and np.isfinite(row.variance).any():
            choice = _fits_or_means(row, _derotation(mean, at, is_downstream)[:, n], active)
        else:
            choice = _means(row)
        is_inside = at // WINDOW == window
        is_given = is_inside & choice.is_given
        new = SimpleNamespace(**{name: values[is_given] for name, values in vars(choice).items()})
        given = at[is_given]
        solved.made_from[at[is_inside], n] = row.variance[is_inside]
        solved.h[given, n] = new.paths
        solved.variance[given, n] = new.variance
        solved.blame[given, n] = new.blame
        solved.is_renewed[given] = True
        solved.is_bad[given] |= new.is_bad
