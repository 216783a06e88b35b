"""Fits polynomials to the paths of one row in one window of tones, by weighted least squares.

The polynomials are made orthonormal under the weights, so each term is one projection and no system is
solved. A tone without an estimate has a weight of zero. Lanes run along the row for the paths, and along the
tones for the polynomials.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fdxd.kernels.jit import inline
from fdxd.kernels.lanes import WIDTH, double, real_lanes, single, total, where
from fdxd.kernels.rows import pair_power, quick_total

MOST_TERMS = 32
_TERM_PENALTY = 2.5  # times its noise: a term must hold so much on average to be kept. Mallows' Cp has 2


class Fit(NamedTuple):
    """A fit and all its working memory. Axes over tones are padded to whole lanes."""

    # The caller sets these.
    abscissa: Any  # [tone]: from -1 to 1
    weight: Any  # [tone]: one over the variance; zero in the padding
    paths: Any  # [lane, tone, float]
    # These are the results.
    fitted: Any  # [lane, tone, float]
    residual: Any  # [tone]: the power of what the fit leaves, as a mean over the active paths
    variance: Any  # [tone]: of the noise that the fit keeps, likewise
    # These are working memory.
    polynomials: Any  # [term, tone], in double precision
    basis: Any  # [term, tone]: the same in single precision
    dual_basis: Any  # [term, tone]: that times the weights
    terms: Any  # [term, float]: of one lane of paths
    paths_keeping: Any  # [term]: the share of the active paths that keep it


def new_fit(tones: int, lines: int) -> Fit:
    """Take the memory for a fit of so many tones at most."""
    tones += -tones % WIDTH
    by_path = -(-2 * lines // WIDTH), tones, WIDTH
    return Fit(
        abscissa=np.zeros(tones),
        weight=np.zeros(tones),
        paths=np.empty(by_path, np.float32),
        fitted=np.empty(by_path, np.float32),
        residual=np.empty(tones),
        variance=np.empty(tones),
        polynomials=np.zeros((MOST_TERMS, tones)),
        basis=np.zeros((MOST_TERMS, tones), np.float32),
        dual_basis=np.zeros((MOST_TERMS, tones), np.float32),
        terms=np.empty((MOST_TERMS, WIDTH), np.float32),
        paths_keeping=np.empty(MOST_TERMS),
    )


@inline
def _orthonormalise(fit: Fit, blocks: int) -> int:
    """Make the polynomials by Forsythe's three-term recurrence, and count them.

    There is one for every two samples at most, so that the residual still tells whether they fit.
    """
    x = real_lanes(fit.abscissa)
    weight = real_lanes(fit.weight)
    polynomials = real_lanes(fit.polynomials)
    weights = samples = double(0.0)
    for b in range(blocks):
        weights += weight[b]
        samples += where(weight[b] > 0, 1.0, 0.0)
        polynomials[0, b] = double(1.0)
    norm = math.sqrt(total(weights))
    terms = max(min(int(total(samples)) // 2, MOST_TERMS), 1)
    for j in range(terms):
        centre = double(0.0)
        for b in range(blocks):
            value = polynomials[j, b] * (1 / norm)
            polynomials[j, b] = value
            real_lanes(fit.basis)[j, b] = single(value)
            real_lanes(fit.dual_basis)[j, b] = single(weight[b] * value)
            centre += weight[b] * value * value * x[b]
        if j + 1 == terms:
            break
        shift = total(centre)
        before = norm if j else 0.0
        energy = double(0.0)
        for b in range(blocks):
            value = (x[b] - shift) * polynomials[j, b] - before * polynomials[max(j - 1, 0), b]
            polynomials[j + 1, b] = value
            energy += weight[b] * value * value
        norm = math.sqrt(total(energy))
    return terms


@inline
def _project(fit: Fit, lane: int, tones: int, terms: int) -> None:
    """Set the terms of one lane of paths. Four at a time keep the multipliers busy."""
    paths = real_lanes(fit.paths)
    dual = fit.dual_basis
    for j in range(0, terms, 4):
        first = second = third = fourth = single(0.0)
        for k in range(tones):
            value = paths[lane, k, 0]
            first += value * dual[j, k]
            second += value * dual[j + 1, k]
            third += value * dual[j + 2, k]
            fourth += value * dual[j + 3, k]
        for offset, term in enumerate((first, second, third, fourth)):
            real_lanes(fit.terms)[j + offset, 0] = term


@inline
def _truncate(fit: Fit, terms: int, share_of_paths: Any) -> int:
    """Zero each path's terms from where they stop paying for their noise. Returns the most that any keeps."""
    values = real_lanes(fit.terms)
    since_kept = single(0.0)  # what the terms after the last that is kept would gain
    kept = single(1.0)
    for j in range(1, terms):
        since_kept += pair_power(values[j, 0]) - _TERM_PENALTY
        kept = where(since_kept > 0, j + 1.0, kept)
        since_kept = min(since_kept, 0.0)
    for j in range(terms):
        is_kept = where(kept > j, 1.0, 0.0)
        if not quick_total(is_kept):
            return j
        values[j, 0] = values[j, 0] * is_kept
        fit.paths_keeping[j] += quick_total(is_kept * share_of_paths)
    return terms


@inline
def fit_paths(fit: Fit, tones: int, is_active: Any, active_lines: int) -> None:
    """Fit each path on the first so many tones. `is_active` has a 1 or a 0 for each float of a row."""
    blocks = -(-tones // WIDTH)
    terms = _orthonormalise(fit, blocks)
    for j in range(terms):
        fit.paths_keeping[j] = 0
    for k in range(tones):
        fit.residual[k] = 0
    for lane in range(len(fit.paths)):
        per_path = real_lanes(is_active)[lane] * (1 / active_lines)
        _project(fit, lane, tones, terms)
        kept = _truncate(fit, terms, per_path * 0.5)  # a path has two lanes
        for k in range(tones):
            value = single(0.0)
            for j in range(kept):
                value += real_lanes(fit.terms)[j, 0] * fit.basis[j, k]
            real_lanes(fit.fitted)[lane, k, 0] = value
            left = real_lanes(fit.paths)[lane, k, 0] - value
            fit.residual[k] += quick_total(left * left * per_path)
    polynomials = real_lanes(fit.polynomials)
    for b in range(blocks):
        variance = double(0.0)
        for j in range(terms):
            variance += polynomials[j, b] * polynomials[j, b] * fit.paths_keeping[j]
        real_lanes(fit.variance)[b] = variance
