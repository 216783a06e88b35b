"""Keeps the measurements of the estimates' scatter, for each band and line, and says what they show."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.chance import inlined_chance_bound
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.layout import Indices
from fdxd.kernels.pools import ByPool, inlined_independent_share
from fdxd.kernels.rows import require_positions, require_shape

ByBand = NDArray[Any]  # (bands, receiver)

KEPT = 15  # measurements; their median ignores changes of the cable and impulses
CONVINCING = 3  # measurements; before that, a large step is taken for a change


class Sums(NamedTuple):
    """Measurements of each band and line, along a further axis. The last is still being gathered."""

    ratio: ByBand  # of each row's step to what the stated variances explain
    rows: ByBand  # in that sum; 0 for no measurement
    in_phase: ByBand  # the correlation of each row's step with that of the tone before
    in_quadrature: ByBand  # its imaginary part
    pairs: ByBand  # in that sum
    spacing: ByBand  # of those pairs, in tone indices


class Errors(NamedTuple):
    """What is believed of the estimates' errors, for each band and line, or for each row."""

    ratio: ByBand  # the scatter over the stated variance; NaN until that is convincing
    scale: ByBand  # of the stated variance, to give the true one; at least 1
    repeating: ByBand  # the share of the stated variance that is the same in each estimate
    correlation: ByBand  # of an error with that of the tone before


class Steps(NamedTuple):
    """What one estimate adds, summed over each pool."""

    ratio: ByPool  # these two are as in `Sums`
    rows: ByPool
    across_tones: ByPool  # as in `Comparison`
    band: Indices  # (pools,)
    spacing: int


@kernel
def _gather(new: Any, least_rows: Any, sums: Any) -> None:
    bands, lines, _ = sums.rows.shape
    for pool, band in enumerate(new.band):
        for n in range(lines):
            sums.ratio[band, n, KEPT] += new.ratio[pool, n]
            sums.rows[band, n, KEPT] += new.rows[pool, n]
            sums.in_phase[band, n, KEPT] += new.across_tones[0, pool, n].real
            sums.in_quadrature[band, n, KEPT] += new.across_tones[0, pool, n].imag
            sums.pairs[band, n, KEPT] += new.across_tones[1, pool, n].real
            sums.spacing[band, n, KEPT] = new.spacing
    for band in range(bands):
        for n in range(lines):
            if sums.rows[band, n, KEPT] < least_rows[band]:
                continue
            for field in sums:
                for place in range(KEPT):
                    field[band, n, place] = field[band, n, place + 1]
                field[band, n, KEPT] = 0


def gather(new: Steps, least_rows: NDArray[np.float64], sums: Sums) -> None:
    """Add to the last measurements. Where one then has its band's `least_rows`, the next is begun."""
    lines = new.rows.shape[1]
    require_shape((len(new.band), lines), new.ratio, new.rows, *new.across_tones)
    require_shape((len(least_rows), lines, KEPT + 1), *sums)
    require_positions(new.band, least_rows)
    _gather(new, least_rows, sums)


@inline
def _ranked(values: Any, rank: int) -> float:
    """Find the value that has so many before it in increasing order. NaNs are left out."""
    found = np.inf
    for value in values:
        up_to_it = 0
        for other in values:
            up_to_it += other <= value
        if up_to_it > rank:
            found = min(found, value)
    return found


@inline
def _usual_ratio(ratios: Any, count: int, expects_impulses: bool) -> float:
    median = _ranked(ratios, (count - 1) // 2)
    # Even many impulses must not pass for scatter.
    return _ranked(ratios, (count - 1) // 4) if expects_impulses and median > 1 else median


@inline
def _believe_band(sums: Sums, at: tuple[int, int], how: Any, ratios: Any, out: Errors) -> None:
    entries, spacing, expects_impulses = how
    band, n = at
    count = 0
    for place in range(KEPT):
        ratios[place] = sums.ratio[band, n, place] / sums.rows[band, n, place]
        count += sums.rows[band, n, place] > 0
    usual = _usual_ratio(ratios, count, expects_impulses)

    ratio = rows = pairs = 0.0
    correlation = 0j
    for place in range(KEPT):
        bound = inlined_chance_bound(max(entries * sums.rows[band, n, place], 1.0))
        if not (ratios[place] <= bound * usual and usual <= bound * ratios[place]):
            continue
        ratio += sums.ratio[band, n, place]
        rows += sums.rows[band, n, place]
        if sums.spacing[band, n, place] == spacing:
            correlation += complex(sums.in_phase[band, n, place], sums.in_quadrature[band, n, place])
            pairs += sums.pairs[band, n, place]
    rows = max(rows, 1.0)
    ratio /= rows

    is_convincing = count >= CONVINCING
    is_noise = is_convincing or ratio < inlined_chance_bound(entries * rows)
    correlation *= is_noise / (pairs + 1)
    # What does not scatter must repeat. So must all, for all that is known before the first measurement.
    independent_rows = max(rows * inlined_independent_share(correlation), 1.0)
    is_lacking = ratio * inlined_chance_bound(entries * independent_rows) < 1
    out.ratio[band, n] = ratio if is_convincing else np.nan
    out.scale[band, n] = max(ratio, 1.0) if is_convincing else 1.0
    out.repeating[band, n] = 1 - ratio if is_lacking else 0.0
    out.correlation[band, n] = correlation


@kernel
def _believe(sums: Any, how: Any, out: Any) -> None:
    ratios = np.empty(KEPT)
    for band in range(len(out.ratio)):
        for n in range(out.ratio.shape[1]):
            _believe_band(sums, (band, n), how, ratios, out)


def believed(sums: Sums, entries: int, spacing: int, expects_impulses: bool) -> Errors:
    """Average the complete measurements that agree with their median.

    A step is a mean of so many `entries`. Only measurements at this `spacing` tell of the correlation.
    """
    shape = sums.rows.shape[:2]
    require_shape((*shape, KEPT + 1), *sums)
    out = Errors(np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape, complex))
    _believe(sums, (entries, spacing, expects_impulses), out)
    return out
