"""Fits a few smooth terms to each path of an estimated channel, a window of tones at a time.

Matrices are (tones, receiver, transmitter) and variances (tones, receiver), as in messages. Within a window,
lanes run along the tones. A *sample* is a tone that has an estimate. The fit is given out on the tones in the
middle of its window, which for a comb include those between the samples.
"""

import cmath
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.averaging import ByRow, Flags, Matrices
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH, Lane, Lanes, real_lanes, single, where
from fdxd.kernels.layout import Indices, positions
from fdxd.kernels.rows import load, quick_total
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.transpose import TILE, transpose_tile
from fdxd.model.frozen import read_only

LEAST_TERMS = 2
SIGNIFICANT = 2.5  # a term is kept if it holds so many times the noise
SURPRISE = 3.5  # standard deviations by which what the fit leaves may exceed the noise
BIAS = 1.5  # on the noise that the fit keeps, for what it has left out of the cable
OVERSTATED = 8.0  # if the fit leaves less than the noise over this, the rest of the error is smooth
MOSTLY_ROUGH = 0.8  # a path with this share of roughness is taken as it comes
JUMP = 12.0  # times the usual step from tone to tone: a sample with such a jump on both sides is bad
USUAL = 4.0  # a step is one of the usual while it is within so many times their mean
MISFIT = 5.0  # standard deviations by which what the fit leaves of one sample may exceed its noise
LENT_NOISE = 0.25  # of its neighbours' noise: at most so much is in a sample's fit
_ANY_STEP = 1e30  # above all, and far below infinity


class Windows(NamedTuple):
    """How the tones are cut up. Axes over tones are padded with zeros to whole lanes."""

    spans: Indices  # (window, 5): its first sample, and their end; its first tone, and their end; its terms
    sample_basis: NDArray[np.float32]  # (window, term, sample): orthonormal polynomials
    tone_basis: NDArray[np.float32]  # (window, term, tone): the same polynomials where they are given out
    sample_tone: Indices  # each sample's tone index
    tone: Indices  # each tone's index
    source: Indices  # each tone's sample, or -1


class Mean(NamedTuple):
    """What is known of one direction on the samples."""

    h: Matrices
    variance: ByRow  # of each entry's error
    is_confirmed: Flags  # (samples, receiver): whether several estimates agree on the row
    is_active: Flags  # (lines,)
    is_downstream: bool  # so that an NT's paths, which share its delay, are a row; else they are a column


class _Scratch(NamedTuple):
    """For one row of one window. The axis `part` has the real part, and then the imaginary."""

    sample_turn: Any  # [NT, part, sample]: takes the NT's delay out
    tone_turn: Any  # [NT, part, tone]: likewise
    paths: Any  # [transmitter, part, sample]: without their delay
    fits: Any  # [transmitter, part, tone]: with their delay
    terms: Any  # [part, term]
    steps: Any  # [sample]: the row's squared distance from the next sample's
    is_bad: Any  # [sample]
    mended: Any  # [sample]: the mean squared distance by which a bad one was moved
    path_left: Any  # [sample]: the square of what the fit leaves of one path
    row_left: Any  # [sample]: the same, as a mean over the active paths, and less what is taken raw
    raw_share: Any  # [transmitter]: how much of what the fit leaves is the cable's own
    kept: Any  # [term]: the share of the paths that keep it
    leverage: Any  # [tone]: the share of the noise that the fits keep
    tile_starts: Any  # [array, vector]: where a tile's vectors begin in a matrix, in `paths` and in `fits`


@partial(inline, allocates=True)
def _new_scratch(lines: int, terms: int, samples: int, tones: int) -> _Scratch:
    return _Scratch(
        sample_turn=np.zeros((lines, 2, samples), np.float32),
        tone_turn=np.zeros((lines, 2, tones), np.float32),
        paths=np.zeros((lines + 1, 2, samples), np.float32),  # one more, since steps read one sample too far
        fits=np.zeros((lines, 2, tones), np.float32),
        terms=np.zeros((2, terms), np.float32),
        steps=np.zeros(samples, np.float32),
        is_bad=np.zeros(samples, np.bool_),
        mended=np.zeros(samples, np.float32),
        path_left=np.zeros(samples, np.float32),
        row_left=np.zeros(samples, np.float32),
        raw_share=np.zeros(lines, np.float32),
        kept=np.zeros(terms, np.float32),
        leverage=np.zeros(tones, np.float32),
        tile_starts=np.array([2 * lines * lines, samples, tones]).reshape(3, 1) * np.arange(TILE),
    )


@inline
def _slope(direct: Any, tone: Any) -> float:
    """The radians by which a direct path turns from one tone index to the next.

    Samples far apart leave it open by whole turns. A cable only delays, so the turn is mostly backwards.
    """
    spacing = tone[-1] - tone[0]
    for k in range(1, len(tone)):
        spacing = min(spacing, tone[k] - tone[k - 1])
    product = 0j
    for k in range(1, len(tone)):
        if tone[k] - tone[k - 1] == spacing:
            product += complex(direct[k]) * complex(direct[k - 1]).conjugate()
    angle = cmath.phase(product)
    if angle > math.pi / 4:
        angle -= 2 * math.pi
    return angle / max(spacing, 1)


@inline
def _fill_turn(slope: float, tone: Any, origin: int, out: Any) -> None:
    turn = 1 + 0j
    step = 1 + 0j
    spacing = 0
    before = origin
    for k in range(len(tone)):
        if tone[k] - before != spacing:
            spacing = tone[k] - before
            step = cmath.rect(1.0, -slope * spacing)
        turn *= step
        before = tone[k]
        out[0, k] = turn.real
        out[1, k] = turn.imag


@inline
def _turn(path: Lanes, turn: Lanes) -> None:
    for i in range(path.shape[1]):
        real = path[0, i]
        imag = path[1, i]
        path[0, i] = real * turn[0, i] - imag * turn[1, i]
        path[1, i] = real * turn[1, i] + imag * turn[0, i]


@inline
def _move_row(matrices: Any, by_path: Any, starts: Any, span: Any, n: int, inwards: bool) -> None:
    """Copy row n of a `span` of tones (first, count) from the matrices to `by_path`, or back."""
    first, count = span
    _, lines, floats = matrices.shape
    width = by_path.shape[2]
    for start in range(0, count, TILE):
        k = min(start, count - TILE)  # the last tile overlaps the one before
        for entry in range(0, floats, TILE):
            i = min(entry, floats - TILE)
            in_rows = matrices, ((first + k) * lines + n) * floats + i, starts[0]
            in_paths = by_path, i * width + k, starts[1 if inwards else 2]
            if inwards:
                transpose_tile(in_rows, in_paths, np.float32(1))
            else:
                transpose_tile(in_paths, in_rows, np.float32(1))


@inline
def _fills_tiles(count: int, lines: int) -> bool:
    return count >= TILE and 2 * lines >= TILE


@inline
def _read_row(scratch: _Scratch, mean: Mean, first: int, count: int, n: int) -> None:
    lines = len(mean.is_active)
    paths = scratch.paths
    if _fills_tiles(count, lines):
        _move_row(mean.h.view(np.float32), paths, scratch.tile_starts, (first, count), n, True)
    else:
        for k in range(count):
            for m in range(lines):
                paths[m, 0, k] = mean.h[first + k, n, m].real
                paths[m, 1, k] = mean.h[first + k, n, m].imag
    for m in range(lines):
        for k in range(count, paths.shape[2]):
            paths[m, 0, k] = 0
            paths[m, 1, k] = 0
        _turn(real_lanes(paths)[m], real_lanes(scratch.sample_turn)[n if mean.is_downstream else m])


@inline
def _measure_steps(scratch: _Scratch, is_active: Any, count: int) -> None:
    """Set `steps`. Those from the last sample on are infinite."""
    width = len(scratch.steps)
    for i in range(width // WIDTH):
        summed = single(0.0)
        for part in range(2 * len(is_active)):
            if is_active[part // 2]:
                at = part * width + i * WIDTH
                step = load(scratch.paths, at + 1, WIDTH) - load(scratch.paths, at, WIDTH)
                summed += step * step
        real_lanes(scratch.steps)[i] = summed
    for k in range(count - 1, width):
        scratch.steps[k] = np.inf


@inline
def _up_to(steps: Lanes, limit: float) -> tuple[float, float]:
    """The sum and the number of the steps that are not above the limit."""
    summed = number = single(0.0)
    for i in range(len(steps)):
        summed += where(steps[i] > limit, 0.0, steps[i])
        number += where(steps[i] > limit, 0.0, 1.0)
    return quick_total(summed), quick_total(number)


@inline
def _find_bad_samples(scratch: _Scratch, is_active: Any, count: int) -> int:
    """Mark the samples that lie far from both of their neighbours, unless over a quarter do. Counts them."""
    _measure_steps(scratch, is_active, count)
    steps = scratch.steps
    usual = _ANY_STEP
    for _ in range(4):
        summed, number = _up_to(real_lanes(steps), USUAL * usual)
        usual = summed / max(number, 1)
    bad = 0
    if _up_to(real_lanes(steps), JUMP * usual)[1] < count - 1:
        for k in range(count):
            jumps_before = k == 0 or steps[k - 1] > JUMP * usual
            scratch.is_bad[k] = jumps_before and steps[k] > JUMP * usual
            bad += scratch.is_bad[k]
    if bad and 4 * bad <= count:
        return bad
    for k in range(count):
        scratch.is_bad[k] = False
        scratch.mended[k] = 0
    return 0


@inline
def _mend_bad_samples(scratch: _Scratch, lines: int, count: int) -> None:
    """Put each on the line between its nearest good neighbours, so that it spoils no fit."""
    for k in range(count):
        scratch.mended[k] = 0
        if not scratch.is_bad[k]:
            continue
        left = k
        while left >= 0 and scratch.is_bad[left]:
            left -= 1
        right = k
        while right < count and scratch.is_bad[right]:
            right += 1
        left = right if left < 0 else left
        right = left if right == count else right
        along = (k - left) / max(right - left, 1)
        for m in range(lines):
            for part in range(2):
                path = scratch.paths[m, part]
                between = path[left] + along * (path[right] - path[left])
                scratch.mended[k] += (path[k] - between) ** 2 / lines
                path[k] = between


@inline
def _energy(path: Lanes) -> float:
    summed = single(0.0)
    for i in range(path.shape[1]):
        summed += path[0, i] * path[0, i] + path[1, i] * path[1, i]
    return quick_total(summed)


@inline
def _most_by_chance(freedom: float) -> float:
    """What the mean square of so many complex samples of noise hardly exceeds, over their variance."""
    return 1 + SURPRISE / math.sqrt(freedom)


@inline
def _project(path: Lanes, basis: Lanes, count: int, noise: float, terms: Any) -> int:
    """Set the path's terms, and return how many to keep: up to the last that stands out of the noise.

    It looks no further once two in a row do not, and noise explains the rest.
    """
    rest = _energy(path)
    kept = min(LEAST_TERMS, len(basis))
    for j in range(len(basis)):
        real = single(0.0)
        imag = single(0.0)
        for i in range(path.shape[1]):
            real += basis[j, i] * path[0, i]
            imag += basis[j, i] * path[1, i]
        terms[0, j] = quick_total(real)
        terms[1, j] = quick_total(imag)
        energy = terms[0, j] ** 2 + terms[1, j] ** 2
        rest -= energy
        freedom = max(count - j - 1, 1)
        if energy > SIGNIFICANT * noise:
            kept = max(kept, j + 1)
        elif j > kept and rest < freedom * noise * _most_by_chance(freedom):
            break
    return kept


@inline
def _sum_of_terms(basis: Lanes, i: int, terms: Any, kept: int) -> tuple[Lane, Lane]:
    """The fit's real and imaginary part, on the `i`th lanes of the basis."""
    real = imag = single(0.0)
    for j in range(kept):
        real += basis[j, i] * terms[0, j]
        imag += basis[j, i] * terms[1, j]
    return real, imag


@inline
def _energy_left(path: Lanes, basis: Lanes, terms: Any, kept: int, left: Lanes) -> float:
    """Set `left` to the squares of what the fit leaves, and sum them."""
    summed = single(0.0)
    for i in range(path.shape[1]):
        real, imag = _sum_of_terms(basis, i, terms, kept)
        real -= path[0, i]
        imag -= path[1, i]
        left[i] = real * real + imag * imag
        summed += left[i]
    return quick_total(summed)


@inline
def _expand(basis: Lanes, terms: Any, kept: int, turn: Lanes, fit: Lanes) -> None:
    """Set `fit` to the sum of the terms, with the delay that `turn` took out."""
    for i in range(fit.shape[1]):
        real, imag = _sum_of_terms(basis, i, terms, kept)
        fit[0, i] = real * turn[0, i] + imag * turn[1, i]
        fit[1, i] = imag * turn[0, i] - real * turn[1, i]


@inline
def _worst_misfit(scratch: _Scratch, variance: Any, count: int, paths: int, noise: float) -> float:
    """The most by which the fit misses a sample, beyond chance; mostly zero.

    A change of a few tones leaves a step that no fit follows, and hardly shows in the whole window's residue.
    """
    by_chance = (1 - 1 / (9 * paths) + MISFIT / (3 * math.sqrt(paths))) ** 3  # Wilson and Hilferty
    worst = 0.0
    for k in range(count):
        left = scratch.row_left[k]
        if left > by_chance * (variance[k] + LENT_NOISE * noise) and not scratch.is_bad[k]:
            worst = max(worst, left)
    return worst


@inline
def _fit_row(scratch: _Scratch, windows: Windows, mean: Mean, w: int, n: int, noise: float) -> Any:
    """Fit each path of the row.

    Returns three means over its active paths: the share that is taken raw, the roughness that the fit has
    missed, and the error that is smooth itself or hides in the noise.
    """
    count = windows.spans[w, 1] - windows.spans[w, 0]
    sample_basis = real_lanes(windows.sample_basis)[w, : windows.spans[w, 4]]
    tone_basis = real_lanes(windows.tone_basis)[w]
    per_path = 1 / max(mean.is_active.sum(), 1)
    for j in range(len(scratch.kept)):
        scratch.kept[j] = 0
    path_left = real_lanes(scratch.path_left)
    row_left = real_lanes(scratch.row_left)
    for i in range(len(row_left)):
        row_left[i] = single(0.0)
    raw_share = roughness = left = freedom = 0.0
    for m in range(len(mean.is_active)):
        path = real_lanes(scratch.paths)[m]
        kept = _project(path, sample_basis, count, noise, scratch.terms)
        own_freedom = max(count - kept, 1)
        # As many terms as samples would hide any roughness.
        taken_out = kept if kept < count else 0
        rest = _energy_left(path, sample_basis, scratch.terms, taken_out, path_left) / own_freedom
        turn = real_lanes(scratch.tone_turn)[n if mean.is_downstream else m]
        _expand(tone_basis, scratch.terms, kept, turn, real_lanes(scratch.fits)[m])

        is_rough = rest > noise * _most_by_chance(own_freedom)
        own_share = 1 - noise / rest if is_rough else 0.0
        scratch.raw_share[m] = 1.0 if own_share > MOSTLY_ROUGH else own_share
        if mean.is_active[m]:
            raw_share += per_path * scratch.raw_share[m]
            for j in range(kept):
                scratch.kept[j] += per_path
            for i in range(len(row_left)):
                row_left[i] += path_left[i] * (per_path * (1 - scratch.raw_share[m]) ** 2)
            if is_rough:
                roughness += per_path * (rest - noise)
            else:
                left += rest * own_freedom
                freedom += own_freedom
    hidden = 0.0
    if freedom:
        left /= freedom
        hidden = max(left - noise * _most_by_chance(freedom), noise - OVERSTATED * left, 0.0)
    variance = mean.variance[windows.spans[w, 0] :, n]
    misfit = _worst_misfit(scratch, variance, count, max(mean.is_active.sum(), 1), noise)
    return raw_share, roughness, hidden + misfit


@inline
def _find_leverage(scratch: _Scratch, tone_basis: Lanes) -> None:
    leverage = real_lanes(scratch.leverage)
    for i in range(len(leverage)):
        summed = single(0.0)
        for j in range(len(tone_basis)):
            summed += tone_basis[j, i] * tone_basis[j, i] * scratch.kept[j]
        leverage[i] = summed


@inline
def _distance(fits: Any, k: int, raw: Any) -> float:
    """The mean squared distance of a row from its fit."""
    summed = 0.0
    for m in range(len(raw)):
        summed += (raw[m].real - fits[m, 0, k]) ** 2 + (raw[m].imag - fits[m, 1, k]) ** 2
    return summed / len(raw)


@inline
def _write_fits(scratch: _Scratch, h: Any, first: int, count: int, n: int) -> None:
    lines = h.shape[1]
    if _fills_tiles(count, lines):
        _move_row(h.view(np.float32), scratch.fits, scratch.tile_starts, (first, count), n, False)
    else:
        for k in range(count):
            for m in range(lines):
                h[first + k, n, m] = complex(scratch.fits[m, 0, k], scratch.fits[m, 1, k])


@inline
def _add_raw(raw_share: Any, raw: Any, out: Any) -> None:
    for m in range(len(out)):
        out[m] = (np.float32(1) - raw_share[m]) * out[m] + raw_share[m] * raw[m]  # exact at both ends


@inline
def _smooth_row(scratch: _Scratch, windows: Windows, mean: Mean, w: int, n: int, out: Any) -> None:
    h, variance, is_bad = out
    first = windows.spans[w, 0]
    count = windows.spans[w, 1] - first
    _read_row(scratch, mean, first, count, n)
    if _find_bad_samples(scratch, mean.is_active, count):
        _mend_bad_samples(scratch, len(mean.is_active), count)
    noise = good = 0.0
    for k in range(count):
        if not scratch.is_bad[k]:
            noise += mean.variance[first + k, n]
            good += 1
    noise /= good
    raw_share, roughness, hidden = _fit_row(scratch, windows, mean, w, n, noise)
    _find_leverage(scratch, real_lanes(windows.tone_basis)[w])
    _write_fits(scratch, h, windows.spans[w, 2], windows.spans[w, 3] - windows.spans[w, 2], n)

    after = 0  # the first of the window's samples that is not below the tone, or its last
    for tone in range(windows.spans[w, 2], windows.spans[w, 3]):
        k = tone - windows.spans[w, 2]
        kept_noise = BIAS * scratch.leverage[k]
        sample = windows.source[tone]
        if sample < 0:
            while after < count - 1 and windows.sample_tone[first + after] < windows.tone[tone]:
                after += 1
            # What looked like a bad sample may be a narrow notch of the cable, which reaches between them.
            mended = max(scratch.mended[max(after - 1, 0)], scratch.mended[after])
            variance[tone, n] = kept_noise * (noise + roughness) + BIAS * (roughness + mended) + hidden
            continue
        raw = mean.h[sample, n]
        own = mean.variance[sample, n]
        left = max(noise, own) * (kept_noise * (1 - raw_share) + raw_share) + hidden
        is_doubted = scratch.is_bad[sample - first] and not mean.is_confirmed[sample, n]
        is_bad[tone, n] = is_doubted
        if is_doubted:  # it may as well be a real change, and then the fit is so far off
            variance[tone, n] = left + _distance(scratch.fits, k, raw)
        elif scratch.is_bad[sample - first] or not left < own:
            for m in range(len(raw)):
                h[tone, n, m] = raw[m]
            variance[tone, n] = own
        else:
            if raw_share:
                _add_raw(scratch.raw_share, raw, h[tone, n])
            variance[tone, n] = left


@kernel
def _smooth(work: Work, which: Any, windows: Windows, mean: Mean, out: Any) -> None:
    lines = len(mean.is_active)
    _, terms, samples = windows.sample_basis.shape
    scratch = _new_scratch(lines, terms, samples, windows.tone_basis.shape[2])
    for place in claimed(work):
        w = which[place]
        first, end, first_tone, end_tone, _ = windows.spans[w]
        sample_tone = windows.sample_tone[first:end]
        for nt in range(lines):
            slope = _slope(mean.h[first:end, nt, nt], sample_tone)
            _fill_turn(slope, sample_tone, sample_tone[0], scratch.sample_turn[nt])
            _fill_turn(slope, windows.tone[first_tone:end_tone], sample_tone[0], scratch.tone_turn[nt])
        for n in range(lines):
            _smooth_row(scratch, windows, mean, w, n, out)


def smooth(windows: Windows, which: Indices, mean: Mean, out: tuple[Matrices, ByRow, Flags]) -> None:
    """Write the smoothed matrices, the variance left, and which rows are bad, for the tones of these windows.

    A bad row lies far from its neighbours, and no second estimate has confirmed it. Its whole distance counts
    as error. Where smoothing would gain nothing, a sample is given out as it is.
    """
    h, variance, is_bad = out
    samples = len(windows.sample_tone), len(mean.is_active)
    tones = len(windows.tone), len(mean.is_active)
    if not (
        mean.h.shape == (*samples, samples[1])
        and mean.variance.shape == mean.is_confirmed.shape == samples
        and h.shape == (*tones, tones[1])
        and h.flags.c_contiguous
        and variance.shape == is_bad.shape == tones
        and ((which >= 0) & (which < len(windows.spans))).all()
    ):
        raise ValueError("the arrays do not fit the windows")
    arrays = [read_only(np.ascontiguousarray(array)) for array in mean[:4]]  # one type to compile for
    given = Mean._make([*arrays, mean.is_downstream])
    cost = 4 * windows.sample_basis.shape[2] * samples[1] ** 2
    share(_smooth, len(which), cost, positions(which), windows, given, out)
