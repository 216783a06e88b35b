"""Finds each NT's own phase and delay in an estimate, so that it can be averaged with those before."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.chance import chance_bound
from fdxd.kernels.layout import Indices
from fdxd.kernels.phases import ByNt, Rotation, best_factors, correlate
from fdxd.kernels.rows import ByRow, Flags, Matrices

_ENOUGH_TONES = 512  # to find two numbers for each NT; reading all would take as long as averaging them


class Band(NamedTuple):
    """What it takes to align an estimate of only some tones."""

    independent_share: float  # of its tones, as their errors go
    found_before: ByNt  # the factors that fitted the last estimate of each of the channel's tones


class Alignment(NamedTuple):
    rotation: Rotation  # to apply
    found: ByNt  # the factors that fit best, whether they are applied or not


def _has_moved(
    correlation: ByNt, found: ByNt, before: ByNt, energy: ByRow, independent_share: float
) -> Flags:
    """Say for each NT whether its phase and delay have moved, and not the cable.

    They must explain its difference from the known paths, and be others than in the estimate before.
    `correlation` and `energy` are in units of the expected noise. More noise is allowed for, as it is rough.
    """
    left = (correlation * found - energy) / np.sqrt(energy + 1e-30)
    noise = np.maximum((abs(np.diff(left, axis=0)) ** 2).sum(axis=0) / (2 * len(left)), 1)
    independent_tones = max(independent_share * len(left), 1)
    is_explained = (abs(left) ** 2).mean(axis=0) <= noise * chance_bound(independent_tones)
    moved = (energy * abs(found - before) ** 2).sum(axis=0)
    return is_explained & (moved > 2 * noise * chance_bound(1) / independent_share)


def alignment(
    estimate: Matrices,
    at: Indices,
    tone: NDArray[np.integer],
    known: Matrices,
    variances: tuple[ByRow, ByRow],
    is_downstream: bool,
    band: Band | None = None,
) -> Alignment:
    """Find the one phase and one delay for each NT that make its paths in the estimate fit `known` best.

    `at` are the increasing positions of its tones in `known`, and `tone` are all of that's indices.
    `variances` are those of the two, as (tones of `known`, receiver).

    In a `band`, a real change can look like a phase and a delay. Taking those out would leave steps between
    the bands, to which later estimates would be aligned. So there an NT is derotated only if it has moved.
    """
    rows = np.arange(0, len(at), max(len(at) // _ENOUGH_TONES, 1))
    few = at[rows]
    variance = variances[0].take(few, axis=0) + variances[1].take(few, axis=0)
    correlation = correlate(estimate, rows, known, few, variance, is_downstream)
    offset = tone[at].astype(np.int64) - tone[at[0]]
    found = factors = best_factors(correlation, offset[rows], offset)
    if band is not None:
        energy = correlate(known, few, known, few, variance, is_downstream).real.astype(float)
        before = band.found_before[few]
        has_moved = _has_moved(correlation, found[rows], before, energy, band.independent_share)
        factors = np.where(has_moved, found, np.complex64(1))
    return Alignment(Rotation(factors, is_downstream), found)
