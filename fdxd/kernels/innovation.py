"""Compares an estimate with the channel that is being solved, and blends it into the mean.

The kernels work on matrices as they lie in a message, so that a frame is never copied. `at` says where each
tone of the estimate lies among the channel's.

A row's *sketch* is its entries of active lines, summed into eight. Errors keep their variance in it, and a
change of any path shows. So the last estimate can be remembered in a fraction of its size.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.fourier import transform_in_place
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH, Lane, Lanes, real_lanes, real_scratch, single
from fdxd.kernels.layout import Indices, positions
from fdxd.kernels.phases import Rotation, factor_pairs
from fdxd.kernels.rows import (
    PAIRS,
    ByRow,
    Flags,
    Matrices,
    as_floats,
    conjugate_product,
    load,
    pair_product,
    pair_total,
    quick_total,
    require_fit,
    require_shape,
    store,
    stream,
)
from fdxd.kernels.threads import Work, claimed, share

POOL = 8  # successive tones of an estimate, whose correlations are summed
PERIODOGRAM_POOLS = 32  # at most, in one block


class Columns(NamedTuple):
    """Which lines are active, as numbers for each float of a row. They are padded to whole lanes."""

    is_active: NDArray[np.float32]  # 1 or 0
    in_sketch: NDArray[np.float32]  # its weight there
    signature: NDArray[np.float32]  # its weight in the row's checksum; no two are alike
    active_lines: int  # at least 1
    sketch_entries: int  # that some active line is summed into; at least 1


def columns_of(active: Flags) -> Columns:
    by_entry = np.pad(active, (0, -len(active) % PAIRS)).reshape(-1, PAIRS)
    summed = by_entry.sum(axis=0)
    return Columns(
        is_active=by_entry.repeat(2).astype(np.float32),
        in_sketch=(by_entry / np.sqrt(np.maximum(summed, 1))).repeat(2).astype(np.float32),
        signature=np.sqrt(np.arange(2 * by_entry.size, dtype=np.float32) + 1),
        active_lines=max(int(summed.sum()), 1),
        sketch_entries=max(int(np.count_nonzero(summed)), 1),
    )


class Last(NamedTuple):
    """What is remembered of each row's last estimate, (tones, receiver). NaN stands for none."""

    sketch: NDArray[np.float32]  # with a further axis of `WIDTH` floats
    fingerprint: NDArray[np.complex64]  # its energy and a checksum, which together tell a copy


class Comparison(NamedTuple):
    """An estimate against the channel that is being solved. Powers are means over a sketch's entries."""

    # These are (tones, receiver).
    gain: ByRow  # the mean power gain of its entries
    fingerprint: NDArray[np.complex64]  # as in `Last`
    is_copy: Flags  # the row is the last estimate's again
    innovation: ByRow  # the power of its difference from the channel
    step: ByRow  # the power of its difference from the last estimate; NaN for none, and for a copy
    # These are (2, pools, receiver): a sum of correlation coefficients, and how many there are in it.
    across_tones: NDArray[np.complex128]  # of each innovation with that of the tone before
    across_estimates: NDArray[np.complex128]  # of each innovation with that of the last estimate
    step_across_tones: NDArray[np.complex128]  # of each step with that of the tone before
    # These are (blocks, receiver).
    peak: NDArray[np.float64]  # of the periodogram of the innovations, each of energy one
    fresh_tones: NDArray[np.float64]  # those that are no copies


@inline
def _normalised(sketch: Lane) -> tuple[Lane, float]:
    """Scale a sketch to an energy of one, or to zeros if it has none. Also returns its energy."""
    energy = quick_total(sketch * sketch)
    return (sketch * (np.float32(1) / np.sqrt(energy)) if energy > 0 else single(0.0)), energy


@inline
def _sketch_row(matrices: Any, k: int, position: int, n: int, rotation: Rotation, columns: Columns) -> Any:
    """Sketch a row of the estimate and its innovation. Also returns its energy and checksum, as lanes."""
    estimate, solved = matrices
    _, lines, floats = estimate.shape
    sketch = innovation = energy = checksum = single(0.0)
    for i in range(0, floats, WIDTH):
        value = stream(estimate, (k * lines + n) * floats + i, floats - i)
        energy += value * value
        checksum += value * load(columns.signature, i, WIDTH)
        value = pair_product(value, factor_pairs(rotation, k, n, i))
        weight = load(columns.in_sketch, i, WIDTH)
        sketch += weight * value
        innovation += weight * (value - stream(solved, (position * lines + n) * floats + i, floats - i))
    return sketch, innovation, energy, checksum


@inline
def _read_tone(given: Any, k: int, differences: Lanes, moves: Lanes, out: Comparison) -> None:
    """Sketch how each row of tone k differs from the solved channel, and from the last estimate."""
    matrices, at, rotation, columns, last = given
    lines, position = len(moves), at[k]
    for n in range(lines):
        sketch, differences[n], squares, checksum = _sketch_row(matrices, k, position, n, rotation, columns)
        moves[n] = sketch - stream(last.sketch, (position * lines + n) * WIDTH, WIDTH)
        energy = quick_total(squares)
        fingerprint = complex(energy, quick_total(checksum))
        out.gain[k, n] = energy * (1 / lines)
        out.fingerprint[k, n] = fingerprint
        out.is_copy[k, n] = fingerprint == last.fingerprint[position, n]


@inline
def _compare_pool(read: Any, pool: int, n: int, innovations: Lanes, out: Comparison) -> int:
    """Compare row n on a pool of tones, keep its normalised `innovations`, and count those of no copy."""
    differences, moves, is_adjacent, entries = read
    innovation_before = step_before = across_tones = across_estimates = step_across_tones = single(0.0)
    was_fresh = had_step = False
    fresh = pairs = steps = step_pairs = 0
    for place in range(min(POOL, len(out.gain) - pool * POOL)):
        k = pool * POOL + place
        is_fresh = not out.is_copy[k, n]
        moved = moves[place, n] if is_fresh else single(np.nan)
        innovation, innovation_energy = _normalised(differences[place, n])
        step, step_energy = _normalised(moved)
        out.innovation[k, n] = innovation_energy * (1 / entries)
        out.step[k, n] = step_energy * (1 / entries)
        if not is_fresh:
            innovation = single(0.0)
        innovations[place] = innovation
        fresh += is_fresh
        across_estimates += innovation * _normalised(differences[place, n] - moved)[0]
        steps += step_energy >= 0
        if is_adjacent[k]:
            across_tones += conjugate_product(innovation, innovation_before)
            pairs += is_fresh & was_fresh
            step_across_tones += conjugate_product(step, step_before)
            step_pairs += (step_energy > 0) & had_step
        innovation_before, was_fresh = innovation, is_fresh
        step_before, had_step = step, step_energy > 0
    out.across_tones[0, pool, n] = pair_total(across_tones)
    out.across_tones[1, pool, n] = pairs
    # It may be negative by right, as the solved channel holds some of the last one's noise.
    out.across_estimates[0, pool, n] = max(quick_total(across_estimates), 0.0)
    out.across_estimates[1, pool, n] = steps
    out.step_across_tones[0, pool, n] = pair_total(step_across_tones)
    out.step_across_tones[1, pool, n] = step_pairs
    return fresh


@inline
def _periodogram_peak(series: Lanes, tones: int) -> float:
    """Find the most energy at any one delay. The series is overwritten."""
    size = 1
    while size < tones:
        size *= 2
    for k in range(tones, size):
        series[k] = single(0.0)
    transform_in_place(series, size)
    peak = 0.0
    for k in range(size):
        peak = max(peak, quick_total(series[k] * series[k]))
    return peak


@kernel
def _compare(work: Work, given: Any, is_adjacent: Any, edges: Any, out: Any) -> None:
    tones, lines = out.gain.shape
    # One lane more, or all rows would compete for the same few lines of the cache.
    innovations = real_scratch(lines, PERIODOGRAM_POOLS * POOL + 1, np.float32)
    differences = real_scratch(POOL, lines, np.float32)
    moves = real_scratch(POOL, lines, np.float32)
    read = differences, moves, is_adjacent, given[3].sketch_entries
    for block in claimed(work):
        first, end = edges[block], edges[block + 1]
        for pool in range(first, end):
            for place in range(min(POOL, tones - pool * POOL)):
                _read_tone(given, pool * POOL + place, differences[place], moves[place], out)
            for n in range(lines):
                kept = innovations[n, (pool - first) * POOL :]
                out.fresh_tones[block, n] += _compare_pool(read, pool, n, kept, out)
        block_tones = min(end * POOL, tones) - first * POOL
        for n in range(lines):
            out.peak[block, n] = _periodogram_peak(innovations[n], block_tones)


def block_edges(pools: int, most_pools: int) -> Indices:
    """Cut so many pools evenly into blocks. Returns where each begins, and where the last ends."""
    blocks = -(-pools // most_pools)
    return np.arange(blocks + 1) * pools // blocks


def _require_alike(matrices: Matrices, at: Indices, rotation: Rotation, columns: Columns, last: Last) -> None:
    tones, lines, _ = matrices.shape
    require_shape((1 if len(rotation.factors) == 1 else len(at), lines), rotation.factors)
    require_shape((-(-lines // PAIRS) * WIDTH,), columns.is_active)
    require_shape((tones, lines), last.fingerprint)
    require_shape((tones, lines, WIDTH), last.sketch)


def _cost_of_a_pool(lines: int) -> int:
    return POOL * lines * (lines // 4 + 8)


def compare(
    estimate: Matrices,
    at: Indices,
    is_adjacent: Flags,
    rotation: Rotation,
    columns: Columns,
    last: Last,
    solved: Matrices,
) -> Comparison:
    """Measure an estimate, after its `rotation`, against the `solved` channel and the `last` estimate.

    `is_adjacent` says which of its tones are correlated with the one before, if that is in the same pool.
    """
    require_fit(estimate, at, solved)
    _require_alike(solved, at, rotation, columns, last)
    require_shape(at.shape, is_adjacent)
    rows = estimate.shape[:2]
    pools = -(-len(at) // POOL)
    edges = block_edges(pools, PERIODOGRAM_POOLS)
    out = Comparison(
        gain=np.empty(rows),
        fingerprint=np.empty(rows, np.complex64),
        is_copy=np.empty(rows, bool),
        innovation=np.empty(rows),
        step=np.empty(rows),
        across_tones=np.empty((2, pools, rows[1]), complex),
        across_estimates=np.empty((2, pools, rows[1]), complex),
        step_across_tones=np.empty((2, pools, rows[1]), complex),
        peak=np.empty((len(edges) - 1, rows[1])),
        fresh_tones=np.zeros((len(edges) - 1, rows[1])),
    )
    arguments = (as_floats(estimate), as_floats(solved)), positions(at), rotation, columns, last
    cost = PERIODOGRAM_POOLS * _cost_of_a_pool(rows[1])
    share(_compare, len(out.peak), cost, arguments, is_adjacent, edges, out)
    return out


@kernel
def _blend(
    work: Work, estimate: Any, at: Any, rotation: Any, columns: Any, kalman_gain: Any, last: Any, mean: Any
) -> None:
    _, lines, floats = estimate.shape
    for pool in claimed(work):
        for k in range(pool * POOL, min((pool + 1) * POOL, len(at))):
            position = at[k]
            for n in range(lines):
                sketch, gain = single(0.0), single(kalman_gain[k, n])
                for i in range(0, floats, WIDTH):
                    value = stream(estimate, (k * lines + n) * floats + i, floats - i)
                    value = pair_product(value, factor_pairs(rotation, k, n, i))
                    sketch += load(columns.in_sketch, i, WIDTH) * value
                    weight = max(1.0 - load(columns.is_active, i, WIDTH), gain)
                    place = (position * lines + n) * floats + i
                    # In this form it is exact at both ends.
                    blended = (1.0 - weight) * stream(mean, place, floats - i) + weight * value
                    store(mean, place, floats - i, blended)
                real_lanes(last.sketch)[position, n, 0] = sketch


def blend(
    estimate: Matrices,
    at: Indices,
    rotation: Rotation,
    columns: Columns,
    kalman_gain: ByRow,
    last: Last,
    mean: Matrices,
) -> None:
    """Move each row of `mean` towards the estimate by its gain, and keep its sketch in `last`.

    Entries of inactive lines move all the way, since nothing checks them.
    """
    require_fit(estimate, at, mean)
    _require_alike(mean, at, rotation, columns, last)
    require_shape(estimate.shape[:2], kalman_gain)
    arguments = as_floats(estimate), positions(at), rotation, columns, kalman_gain, last
    share(_blend, -(-len(at) // POOL), _cost_of_a_pool(mean.shape[1]), *arguments, mean.view(np.float32))
