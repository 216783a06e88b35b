"""Renews the channel that is solved from the mean, one row of one window of tones at a time.

A *sample* is a tone whose mean is known. With smoothing, a tone gets a fit across the samples where that has
less error than its own mean, and counts what the residual says of the fit. A fit is poor near its ends, so
it reaches a margin beyond its window. Nothing here takes memory, so nothing fails half way.
"""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from fdxd.kernels.chance import inlined_chance_bound
from fdxd.kernels.innovation import POOL, Columns
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.kalman import Mean
from fdxd.kernels.lanes import WIDTH, Lane, real_lanes, single
from fdxd.kernels.layout import Indices
from fdxd.kernels.phases import Ramps, Rotation, factor_pairs, fill_factors, new_ramps
from fdxd.kernels.polynomials import Fit, fit_paths, new_fit
from fdxd.kernels.rows import (
    ByRow,
    Flags,
    Matrices,
    conjugate_product,
    load,
    pair_product,
    quick_total,
    require_shape,
    store,
)
from fdxd.kernels.threads import Work, claimed, share
from fdxd.model.checks import MAX_VARIANCE

WINDOW = 96  # tones
MARGIN = 16  # samples on each side
_NOISE_KEPT = 1.5  # times what the leverage says, since the terms were chosen by the same noise
_MISFIT_KEPT = 2.0  # times what the residual has too much, since some of that is in the fit too
_LEAST_FREEDOM = 1e-3  # of a sample; where a fit leaves it less, its residual is mere rounding
# A window is renewed when the variance of its mean has moved by such a factor, either way.
_AT_ONCE = 0.6  # as by its second, fourth and seventh estimate
_AT_AN_AUDIT = 0.9
_ROBUST_PASSES = 3  # of fitting again without the outliers, and of averaging without them


class Counted(NamedTuple):
    """The books on the channel that is solved, (tones, receiver)."""

    variance: ByRow  # of its error, for estimates as they were stated
    restated: ByRow  # the variance that is stated now, over that stated with the last estimate
    made_from: ByRow  # the mean's variance when it was renewed


class Solved(NamedTuple):
    """What is given out."""

    h: Matrices
    error: ByRow  # the variance that is counted
    is_renewed: Flags  # (tones,): `h` has changed
    is_recounted: Flags  # (tones,): `error` has
    is_bad: Flags  # (tones,): some row is an outlier that no second estimate has confirmed


class _Choice(NamedTuple):
    """What each tone of a window and its margins is to get, for one row."""

    source: Any  # [tone]: one of the three below
    variance: Any  # [tone]
    blame: Any  # [tone]
    surprise: Any  # [tone]: a sample's residual, over what its variance explains


_MEAN, _FIT, _UNCHANGED = range(3)


class Scratch(NamedTuple):
    """One thread's working memory."""

    fit: Fit
    choice: _Choice
    derotation: Rotation  # takes each NT's delay out
    delays: Ramps  # that it is made from
    is_due: Flags  # (receiver,)


def new_scratch(lines: int, most_tone_step: int, is_downstream: bool) -> Scratch:
    tones = WINDOW + 2 * MARGIN * most_tone_step
    choice = _Choice(np.empty(tones, np.int8), np.empty(tones), np.empty(tones), np.empty(tones))
    derotation = Rotation(np.empty((tones, lines), np.complex64), is_downstream)
    return Scratch(new_fit(tones, lines), choice, derotation, new_ramps(lines), np.empty(lines, bool))


class _Row(NamedTuple):
    """One row of one window. Tones count from `first`, where its margin begins."""

    receiver: int
    first: int  # a position in the channel
    tones: int  # with both margins
    start: int  # of the window itself
    end: int


@inline
def _delay_slope_rad(mean: Mean, tone: Indices, row: _Row) -> float:
    """Measure how far the row's direct path turns from one tone index to the next, by the closest samples.

    Samples far apart leave that open by whole turns. A cable only delays, so the turn is mostly backwards.
    """
    n = row.receiver
    product = direct_before = 0j
    closest = before = -1
    for k in range(row.first, row.first + row.tones):
        if mean.variance[k, n] == np.inf:
            continue
        direct = complex(mean.h[k, n, n])
        spacing = tone[k] - tone[before] if before >= 0 else -1
        if closest < 0 or spacing < closest:
            closest = spacing
            product = 0j
        if spacing == closest:
            product += direct * direct_before.conjugate()
        before = k
        direct_before = direct
    angle = cmath.phase(product)
    return (angle - 2 * math.pi if angle > math.pi / 4 else angle) / max(closest, 1)


@inline
def _place(h: Matrices, position: int, n: int, lane: int) -> tuple[int, int]:
    """Say where a lane of row n begins among the floats, and how many of the row are left."""
    floats = 2 * h.shape[1]
    return (position * h.shape[1] + n) * floats + lane * WIDTH, floats - lane * WIDTH


@inline
def _entries(h: Matrices, position: int, n: int, lane: int) -> Lane:
    start, count = _place(h, position, n, lane)
    return load(h, start, count)


@inline
def _usual_surprise(surprise: Any, tones: int, bound: float) -> float:
    """Average the samples' surprise without the outliers. It is one at least."""
    usual = np.inf
    for _ in range(_ROBUST_PASSES):
        summed = count = 0.0
        for k in range(tones):
            if surprise[k] <= bound * usual:
                summed += surprise[k]
                count += 1
        usual = max(summed / max(count, 1), 1.0)
    return usual


@inline
def _reject_outliers(fit: Fit, choice: _Choice, variance: Any, tones: int, bound: float) -> bool:
    """Take the weight from the samples that the fit misses by far more than the rest, and give it back to
    those that it does not. Returns whether any weight has changed.
    """
    most_surprise = 0.0
    for k in range(tones):
        # A sample draws the fit towards itself, unless it was left out.
        expected = variance[k] - fit.variance[k] if fit.weight[k] else variance[k] + fit.variance[k]
        expected = max(expected, _LEAST_FREEDOM * variance[k])
        choice.surprise[k] = fit.residual[k] / expected if variance[k] < np.inf else np.nan
        most_surprise = max(most_surprise, choice.surprise[k])
    limit = bound * _usual_surprise(choice.surprise, tones, bound) if most_surprise > bound else bound
    has_changed = False
    for k in range(tones):
        weight = 0.0 if choice.surprise[k] > limit else 1 / variance[k]
        has_changed |= weight != fit.weight[k]
        fit.weight[k] = weight
    return has_changed


class _Misfit(NamedTuple):
    """What the residual of some samples has beyond their variance."""

    power: float  # negative if some is lacking; the most that a variance can be, if there are too few to tell
    level: float  # the residual over what their variance explains
    freedom: float  # how many samples' worth the fit has left of them


@inline
def _misfit(fit: Fit, first: int, end: int) -> _Misfit:
    excess = weights = summed = freedom = 0.0
    for k in range(first, end):
        weight = fit.weight[k]
        if weight:
            free = 1 - weight * fit.variance[k]
            level = weight * fit.residual[k]
            excess += weight * (level - free)
            weights += weight * weight * free
            summed += level
            freedom += free
    if freedom < 0.5:
        return _Misfit(MAX_VARIANCE, 0.0, freedom)
    return _Misfit(excess / weights, summed / freedom, freedom)


@inline
def _fit_row(scratch: Scratch, mean: Mean, row: _Row, columns: Columns) -> None:
    """Fit the row's paths without their delay, and then again without the outliers."""
    fit, choice, derotation, _, _ = scratch
    variance = mean.variance[row.first :, row.receiver]
    for k in range(len(fit.weight)):
        fit.weight[k] = 1 / variance[k] if k < row.tones else 0.0
    for k in range(row.tones):
        for lane in range(len(fit.paths)):
            factors = factor_pairs(derotation, k, row.receiver, lane * WIDTH)
            entries = _entries(mean.h, row.first + k, row.receiver, lane)
            real_lanes(fit.paths)[lane, k, 0] = pair_product(entries, factors)
    bound = inlined_chance_bound(columns.active_lines)
    for passes in range(1 + _ROBUST_PASSES):
        fit_paths(fit, row.tones, columns.is_active, columns.active_lines)
        # The outliers may never stay the same, and the weights must be those of the last fit.
        if passes == _ROBUST_PASSES or not _reject_outliers(fit, choice, variance, row.tones, bound):
            break


@inline
def _worst_outlier_near(fit: Fit, mean: Mean, tone: Indices, row: _Row, k: int) -> float:
    """Find the largest residual of the outliers that speak for a tone; -1 if no sample does."""
    position = row.first + k
    step = mean.tone_step[position]
    worst = -1.0
    for other in range(max(k - step + 1, 0), min(k + step, row.tones)):
        is_near = abs(tone[row.first + other] - tone[position]) < step
        if is_near and mean.variance[row.first + other, row.receiver] < np.inf:
            worst = max(worst, 0.0 if fit.weight[other] else fit.residual[other])
    return worst


@inline
def _choose_means(choice: _Choice, mean: Mean, row: _Row) -> None:
    for k in range(row.start, row.end):
        choice.variance[k] = mean.variance[row.first + k, row.receiver]
        choice.source[k] = _MEAN if choice.variance[k] < np.inf else _UNCHANGED
        choice.blame[k] = 0


@inline
def _choose_fits(fit: Fit, choice: _Choice, mean: Mean, tone: Indices, row: _Row, lines: int) -> None:
    """Choose the fit wherever it has less error than the mean. Elsewhere, the doubt counts too."""
    of_window = _misfit(fit, 0, row.tones)
    # What the residual lacks of the variance is error that is smooth itself, so the fit has kept it.
    lacking = max(-of_window.power, 0.0)
    most_weight = max(fit.weight)
    for k in range(row.start, row.end):
        position = row.first + k
        misfit = max(of_window.power, 0.0)
        reach = POOL // 2 * mean.tone_step[position]
        nearby = _misfit(fit, max(k - reach, 0), min(k + reach + 1, row.tones))
        if nearby.level > inlined_chance_bound(lines * max(nearby.freedom, 1.0)):
            misfit = max(misfit, nearby.power)
        noise_kept = _NOISE_KEPT * fit.variance[k] * (1 + misfit * most_weight)
        variance = noise_kept + _MISFIT_KEPT * misfit + lacking
        if choice.source[k] == _UNCHANGED:
            outlier = _worst_outlier_near(fit, mean, tone, row, k)
            if outlier >= 0:  # what looks like a bad sample may be a narrow notch, which reaches further
                choice.source[k] = _FIT
                choice.variance[k] = variance + outlier if variance + outlier < MAX_VARIANCE else MAX_VARIANCE
            continue
        doubt = mean.doubt[position, row.receiver]
        if fit.weight[k] and variance < choice.variance[k] and not mean.is_raw[position, row.receiver]:
            choice.source[k] = _FIT
            choice.variance[k] = variance
        elif doubt < np.inf:
            choice.blame[k] = doubt
        elif not fit.weight[k]:  # a first estimate may be of a rough cable, so only outliers are doubted
            choice.blame[k] = fit.residual[k]
        choice.variance[k] = min(choice.variance[k] + choice.blame[k], MAX_VARIANCE)


@inline
def _give_out(scratch: Scratch, mean: Mean, row: _Row, counted: Counted, solved: Solved) -> None:
    fit, choice, derotation, _, _ = scratch
    n = row.receiver
    for k in range(row.start, row.end):
        position = row.first + k
        counted.made_from[position, n] = mean.variance[position, n]
        if choice.source[k] == _UNCHANGED:
            continue
        for lane in range(len(fit.paths)):
            if choice.source[k] == _MEAN:
                value = _entries(mean.h, position, n, lane)
            elif choice.variance[k] == MAX_VARIANCE:  # the fit may not even be a number
                value = single(0.0)
            else:
                factors = factor_pairs(derotation, k, n, lane * WIDTH)
                value = conjugate_product(real_lanes(fit.fitted)[lane, k, 0], factors)
            start, count = _place(solved.h, position, n, lane)
            store(solved.h, start, count, value)
        mean.blame[position, n] = choice.blame[k]
        counted.variance[position, n] = choice.variance[k]
        solved.is_renewed[position] = True
        solved.is_bad[position] |= choice.blame[k] > 0 and not fit.weight[k]


@inline
def _has_fallen_behind(mean: Mean, row: _Row, columns: Columns, counted: Counted, solved: Solved) -> bool:
    """Say whether the mean lies further from what is solved than the errors of the two explain."""
    n = row.receiver
    distance = single(0.0)
    entries = 0
    for position in range(row.first + row.start, row.first + row.end):
        weight = 1 / (mean.variance[position, n] + counted.variance[position, n])
        entries += columns.active_lines * (weight > 0)
        for lane in range(len(columns.is_active) // WIDTH):
            apart = _entries(mean.h, position, n, lane) - _entries(solved.h, position, n, lane)
            distance += apart * weight * apart * real_lanes(columns.is_active)[lane]
    return quick_total(distance) > entries * inlined_chance_bound(max(entries, 1))


@inline
def _note_dues(mean: Mean, span: _Row, counted: Counted, factor: float, smooths: bool, is_due: Flags) -> None:
    """Find the rows whose variance has moved by the factor, or whose fit reaches news."""
    start, end = span.first + span.start, span.first + span.end
    reach = MARGIN * max(mean.tone_step[start:end]) * smooths
    for n in range(len(is_due)):
        is_due[n] = False
    for position in range(max(start - reach, 0), min(end + reach, len(mean.h))):
        for n in range(len(is_due)):
            is_due[n] |= mean.has_news[position, n]
    for position in range(start, end):
        for n in range(len(is_due)):
            now, then = mean.variance[position, n], counted.made_from[position, n]
            is_due[n] |= (now < factor * then) | (then < factor * now)


@inline
def _first_row(mean: Mean, window: int) -> _Row:
    start = window * WINDOW
    end = min(start + WINDOW, len(mean.h))
    margin = MARGIN * max(mean.tone_step[start:end])
    # At an end of the channel, the other margin makes up for the one that is missing.
    tones = min(WINDOW + 2 * margin, len(mean.h))
    first = min(max(start - margin, 0), len(mean.h) - tones)
    return _Row(0, first, tones, start - first, end - first)


@inline
def _lay_out(scratch: Scratch, mean: Mean, tone: Indices, span: _Row) -> None:
    """Set what all rows of a window share: the abscissa, and the factors that take out each NT's delay."""
    own = tone[span.first : span.first + span.tones]
    for k in range(span.tones):
        scratch.fit.abscissa[k] = (2 * own[k] - own[0] - own[-1]) / max(own[-1] - own[0], 1)
    for nt in range(len(scratch.is_due)):
        scratch.delays.slope_rad[nt] = _delay_slope_rad(mean, tone, _Row(nt, *span[1:]))
    fill_factors(scratch.delays, own, scratch.derotation.factors)


@kernel
def _renew(work: Work, plan: Any, mean: Any, tone: Any, counted: Any, solved: Any, scratch: Any) -> None:
    is_due = scratch.is_due
    for index in claimed(work):
        span = _first_row(mean, plan.windows[index])
        is_audited = plan.is_audited[plan.windows[index]]
        _note_dues(mean, span, counted, _AT_AN_AUDIT if is_audited else _AT_ONCE, plan.smooths, is_due)
        is_laid_out = False
        for n in range(len(is_due)):
            row = _Row(n, *span[1:])
            if not (
                is_due[n] or (is_audited and _has_fallen_behind(mean, row, plan.columns, counted, solved))
            ):
                continue
            _choose_means(scratch.choice, mean, row)
            if plan.smooths and mean.variance[row.first : row.first + row.tones, n].min() < np.inf:
                if not is_laid_out:
                    _lay_out(scratch, mean, tone, span)
                    is_laid_out = True
                _fit_row(scratch, mean, row, plan.columns)
                _choose_fits(scratch.fit, scratch.choice, mean, tone, row, plan.columns.active_lines)
            _give_out(scratch, mean, row, counted, solved)
        for position in range(span.first + span.start, span.first + span.end):
            has_changed = solved.is_renewed[position]
            for n in range(len(is_due)):
                error = min(counted.variance[position, n] * counted.restated[position, n], MAX_VARIANCE)
                has_changed |= error != solved.error[position, n]
                solved.error[position, n] = error
            solved.is_recounted[position] |= has_changed


class Renewal(NamedTuple):
    """What an update calls for."""

    windows: Indices  # that it may concern
    is_audited: Flags  # for each of the channel's windows
    columns: Columns
    smooths: bool


def renew(
    plan: Renewal, mean: Mean, tone: Indices, counted: Counted, solved: Solved, scratches: list[Scratch]
) -> None:
    """Bring the solved channel up to date, where that is due. There is a scratch for each thread."""
    tones, lines, _ = mean.h.shape
    require_shape((tones,), tone, *mean, *solved)
    require_shape((tones, lines), solved.h, solved.error, *counted)
    require_shape((-(-tones // WINDOW),), plan.is_audited)
    most_tones, scratch_lines = scratches[0].derotation.factors.shape
    if scratch_lines != lines or most_tones < WINDOW + 2 * MARGIN * mean.tone_step.max():
        raise ValueError("the working memory does not fit the channel")
    share(_renew, len(plan.windows), WINDOW * lines**2, plan, mean, tone, counted, solved, own=scratches)
    mean.has_news[:] = False
