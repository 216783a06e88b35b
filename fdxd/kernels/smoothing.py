"""Renews the channel that is solved from the mean, one row of one window of tones at a time.

A *sample* is a tone whose mean is known. With smoothing, a tone gets a fit across the samples where that has
less error than its own mean, and counts what the residual says of the fit. A fit is poor near its ends, so
it reaches a margin beyond its window. Nothing here takes memory, so nothing fails half way.
"""

import cmath
import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.chance import inlined_chance_bound
from fdxd.kernels.innovation import POOL, Columns
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH, Lane, real_lanes, single
from fdxd.kernels.layout import Indices
from fdxd.kernels.phases import Rotation, factor_pairs, fill_phase_ramp
from fdxd.kernels.polynomials import Fit, fit_paths, new_fits, one_of
from fdxd.kernels.rows import ByRow, Flags, conjugate_product, load, pair_product, quick_total, store
from fdxd.kernels.threads import Work, claimed, most_threads, own_thread, share, using_threads
from fdxd.model.checks import MAX_VARIANCE

WINDOW = 96  # tones
MARGIN = 16  # samples on each side
_NOISE_KEPT = 1.5  # times what the leverage says, since the terms were chosen by the same noise
_MISFIT_KEPT = 2.0  # times what the residual has too much, since some of that is in the fit too
_LEAST_FREEDOM = 1e-3  # of a sample; where a fit leaves it less, its residual is mere rounding
_ROBUST_PASSES = 3  # of fitting again without the outliers, and of averaging without them


class Due(IntEnum):
    """What is to be done for one row of one window."""

    NOTHING = 0
    AUDIT = 1  # renew it only if the channel that is solved has fallen behind
    RENEWAL = 2


class Mean(NamedTuple):
    """What is known of one direction. Arrays are (tones, receiver), unless they say otherwise."""

    floats: NDArray[np.float32]  # the matrices, (tones, receiver, float)
    variance: ByRow  # of each entry's error; infinite where the mean is not known
    doubt: ByRow  # by so much at most that may be too low; infinite if the row was never compared
    is_raw: Flags  # the row is not to be smoothed
    restated: ByRow  # the variance that is stated now, over that stated with the last estimate
    tone: Indices  # (tones,)
    tone_step: Indices  # (tones,): of the last estimate that spoke for the tone; 0 if none has


class Solved(NamedTuple):
    """What is given out, and the books on that. Arrays are (tones, receiver), unless they say otherwise."""

    floats: NDArray[np.float32]  # the matrices, (tones, receiver, float)
    error: ByRow  # the variance that is counted
    variance: ByRow  # the same, but not restated
    blame: ByRow  # the part of that which is doubt that the fit could not dispel
    made_from: ByRow  # the mean's variance at the time
    is_renewed: Flags  # (tones,)
    is_bad: Flags  # (tones,): some row is an outlier that no second estimate has confirmed


class _Choice(NamedTuple):
    """What each tone of a window and its margins is to get, for one row."""

    source: Any  # [tone]: one of the three below
    variance: Any  # [tone]
    blame: Any  # [tone]
    surprise: Any  # [tone]: a sample's residual, over what its variance explains


_MEAN, _FIT, _UNCHANGED = range(3)


class Scratch(NamedTuple):
    """Working memory. The first axis of each array is the thread's."""

    fits: Fit
    choices: _Choice
    derotation: NDArray[np.complex64]  # [thread, tone, NT]: takes each NT's delay out


def new_scratch(lines: int, most_tone_step: int) -> Scratch:
    shape = most_threads(), WINDOW + 2 * MARGIN * most_tone_step
    choices = _Choice(np.empty(shape, np.int8), np.empty(shape), np.empty(shape), np.empty(shape))
    return Scratch(new_fits(*shape, lines), choices, np.empty((*shape, lines), np.complex64))


class _Row(NamedTuple):
    """One row of one window. Tones count from `first`, where its margin begins."""

    receiver: int
    first: int  # a position in the channel
    tones: int  # with both margins
    start: int  # of the window itself
    end: int


@inline
def _delay_slope_rad(mean: Mean, row: _Row) -> float:
    """Measure how far the row's direct path turns from one tone index to the next, by the closest samples.

    Samples far apart leave that open by whole turns. A cable only delays, so the turn is mostly backwards.
    """
    n = row.receiver
    product = direct_before = 0j
    closest = before = -1
    for k in range(row.first, row.first + row.tones):
        if mean.variance[k, n] == np.inf:
            continue
        direct = complex(mean.floats[k, n, 2 * n], mean.floats[k, n, 2 * n + 1])
        spacing = mean.tone[k] - mean.tone[before] if before >= 0 else -1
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
def _entries(floats: Any, row: _Row, k: int, lane: int) -> Lane:
    _, lines, count = floats.shape
    return load(floats, ((row.first + k) * lines + row.receiver) * count + lane * WIDTH, count - lane * WIDTH)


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
def _fit_row(working: Any, mean: Mean, row: _Row, columns: Columns) -> None:
    """Fit the row's paths without their delay, and then again without the outliers."""
    fit, choice, derotation = working
    variance = mean.variance[row.first :, row.receiver]
    for k in range(len(fit.weight)):
        fit.weight[k] = 1 / variance[k] if k < row.tones else 0.0
    for k in range(row.tones):
        for lane in range(len(fit.paths)):
            factors = factor_pairs(derotation, k, row.receiver, lane * WIDTH)
            real_lanes(fit.paths)[lane, k, 0] = pair_product(_entries(mean.floats, row, k, lane), factors)
    bound = inlined_chance_bound(columns.active_lines)
    for passes in range(1 + _ROBUST_PASSES):
        fit_paths(fit, row.tones, columns.is_active, columns.active_lines)
        # The outliers may never stay the same, and the weights must be those of the last fit.
        if passes == _ROBUST_PASSES or not _reject_outliers(fit, choice, variance, row.tones, bound):
            break


@inline
def _worst_outlier_near(fit: Fit, mean: Mean, row: _Row, k: int) -> float:
    """Find the largest residual of the outliers that speak for a tone; -1 if no sample does."""
    position = row.first + k
    step = mean.tone_step[position]
    worst = -1.0
    for other in range(max(k - step + 1, 0), min(k + step, row.tones)):
        is_near = abs(mean.tone[row.first + other] - mean.tone[position]) < step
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
def _choose_fits(fit: Fit, choice: _Choice, mean: Mean, row: _Row, lines: int) -> None:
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
            outlier = _worst_outlier_near(fit, mean, row, k)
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
def _chosen(working: Any, mean: Mean, row: _Row, k: int, lane: int) -> Lane:
    fit, choice, derotation = working
    if choice.source[k] == _MEAN:
        return _entries(mean.floats, row, k, lane)
    if choice.variance[k] == MAX_VARIANCE:  # the fit may not even be a number
        return single(0.0)
    factors = factor_pairs(derotation, k, row.receiver, lane * WIDTH)
    return conjugate_product(real_lanes(fit.fitted)[lane, k, 0], factors)


@inline
def _has_fallen_behind(working: Any, mean: Mean, row: _Row, columns: Columns, solved: Solved) -> bool:
    """Say whether the new choice lies further from what is solved than the errors of the two explain."""
    fit, choice, _ = working
    distance = tones = freedom = 0.0
    for k in range(row.start, row.end):
        if choice.source[k] == _UNCHANGED:
            continue
        squares = single(0.0)
        for lane in range(len(fit.paths)):
            apart = _chosen(working, mean, row, k, lane) - _entries(solved.floats, row, k, lane)
            squares += apart * apart * real_lanes(columns.is_active)[lane]
        distance += quick_total(squares) / (2 * solved.variance[row.first + k, row.receiver])
        tones += 1
        freedom += fit.weight[k] * fit.variance[k] if choice.source[k] == _FIT else 1.0
    lines = columns.active_lines
    return distance > lines * tones * inlined_chance_bound(lines * max(freedom, 1.0))


@inline
def _give_out(working: Any, mean: Mean, row: _Row, solved: Solved) -> None:
    fit, choice, _ = working
    _, lines, floats = solved.floats.shape
    n = row.receiver
    for k in range(row.start, row.end):
        position = row.first + k
        solved.made_from[position, n] = mean.variance[position, n]
        if choice.source[k] == _UNCHANGED:
            continue
        for lane in range(len(fit.paths)):
            place = (position * lines + n) * floats + lane * WIDTH
            store(solved.floats, place, floats - lane * WIDTH, _chosen(working, mean, row, k, lane))
        solved.variance[position, n] = choice.variance[k]
        solved.error[position, n] = min(choice.variance[k] * mean.restated[position, n], MAX_VARIANCE)
        solved.blame[position, n] = choice.blame[k]
        solved.is_renewed[position] = True
        solved.is_bad[position] |= choice.blame[k] > 0 and not fit.weight[k]


@inline
def _first_row(mean: Mean, window: int) -> _Row:
    start = window * WINDOW
    end = min(start + WINDOW, len(mean.tone))
    margin = MARGIN * max(mean.tone_step[start:end])
    # At an end of the channel, the other margin makes up for the one that is missing.
    tones = min(WINDOW + 2 * margin, len(mean.tone))
    first = min(max(start - margin, 0), len(mean.tone) - tones)
    return _Row(0, first, tones, start - first, end - first)


@inline
def _lay_out(fit: Fit, derotation: Rotation, mean: Mean, span: _Row) -> None:
    """Set what all rows of a window share: the abscissa, and the factors that take out each NT's delay."""
    tone = mean.tone[span.first : span.first + span.tones]
    for k in range(span.tones):
        fit.abscissa[k] = (2 * tone[k] - tone[0] - tone[-1]) / max(tone[-1] - tone[0], 1)
    for nt in range(derotation.factors.shape[1]):
        slope_rad = _delay_slope_rad(mean, _Row(nt, *span[1:]))
        fill_phase_ramp(0.0, slope_rad, tone, derotation.factors[:, nt])


@kernel
def _renew(work: Work, windows: Any, due: Any, mean: Any, how: Any, scratch: Any, solved: Any) -> None:
    columns, is_downstream, smooths = how
    thread = own_thread(work)
    fit = one_of(scratch.fits, thread)
    choices = scratch.choices
    choice = _Choice(
        choices.source[thread], choices.variance[thread], choices.blame[thread], choices.surprise[thread]
    )
    derotation = Rotation(scratch.derotation[thread], is_downstream)
    working = fit, choice, derotation
    for index in claimed(work):
        window = windows[index]
        span = _first_row(mean, window)
        if smooths:
            _lay_out(fit, derotation, mean, span)
        for n in range(due.shape[1]):
            if due[window, n] == Due.NOTHING:
                continue
            row = _Row(n, *span[1:])
            _choose_means(choice, mean, row)
            if smooths and mean.variance[row.first : row.first + row.tones, n].min() < np.inf:
                _fit_row(working, mean, row, columns)
                _choose_fits(fit, choice, mean, row, columns.active_lines)
            if due[window, n] == Due.RENEWAL or _has_fallen_behind(working, mean, row, columns, solved):
                _give_out(working, mean, row, solved)


def renew(
    due: NDArray[np.int8],
    mean: Mean,
    columns: Columns,
    is_downstream: bool,
    smooths: bool,
    scratch: Scratch,
    solved: Solved,
) -> None:
    """Do what is `due`, (windows, receiver), and write the results to `solved`."""
    tones, lines, _ = mean.floats.shape
    threads, most_tones, scratch_lines = scratch.derotation.shape
    by_row = *mean[1:5], *solved[1:5]
    by_tone = *mean[5:], *solved[5:]
    if not (
        solved.floats.shape == mean.floats.shape
        and all(array.shape == (tones, lines) for array in by_row)
        and all(array.shape == (tones,) for array in by_tone)
        and due.shape == (-(-tones // WINDOW), lines)
        and len(columns.is_active) == WIDTH * scratch.fits.paths.shape[1]
        and scratch_lines == lines
        and most_tones >= WINDOW + 2 * MARGIN * mean.tone_step.max()
    ):
        raise ValueError("the arrays do not fit the channel")
    windows = np.flatnonzero(due.any(axis=1))
    cost = (4 if smooths else 1) * WINDOW * lines**2
    how = columns, is_downstream, smooths
    with using_threads(threads):
        share(_renew, len(windows), cost, windows, due, mean, how, scratch, solved)
