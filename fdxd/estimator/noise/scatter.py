"""Tells a change of noise from the scatter of its measurements. Arrays are (tones, lines), in dB."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.chance import chance_bound

ByTone = NDArray[np.float64]

_POOLS = (1, 5, 25)  # neighbouring tones that are tested together
_FEWEST_TONES = 16  # that tell a scatter
_MOST_TONES = 512  # that are read for it
_MOST_SCATTER_DB = 1.5  # as of a mean over eight symbols; what is rougher is taken for real
_ONE_SYMBOL_DB = 10 / np.log(10)  # the scatter of a mean power over n symbols is this over the root of n
_QUANTILE = 0.8  # of the steps from tone to tone; so a fifth of those may be the edges of real changes
_STEP_AT_QUANTILE = 1.2816 * 2**0.5  # in standard deviations of Gaussian scatter


def decibels(ratio: NDArray[Any]) -> ByTone:
    return np.asarray(10 * np.log10(ratio))


def scatter_db(innovation_db: ByTone) -> NDArray[np.float64] | None:
    """Estimate each line's standard deviation, or give None for too few tones.

    It goes by the steps from tone to tone, since a real change is mostly alike on neighbouring tones.
    """
    if len(innovation_db) < _FEWEST_TONES:
        return None
    stride = -(-len(innovation_db) // _MOST_TONES)
    steps_db = abs(innovation_db[1::stride] - innovation_db[:-1:stride])
    return np.minimum(np.quantile(steps_db, _QUANTILE, axis=0) / _STEP_AT_QUANTILE, _MOST_SCATTER_DB)


def _pooled(values: NDArray[Any], tones: int) -> NDArray[Any]:
    """Sum over so many tones around each."""
    if tones == 1:
        return values
    sums = np.cumsum(np.pad(values, ((tones // 2 + 1, tones // 2), (0, 0))), axis=0)
    return np.asarray(sums[tones:] - sums[:-tones])


def beyond_chance(
    innovation_db: ByTone, spread_db: NDArray[np.float64], is_measured: NDArray[np.bool_]
) -> ByTone:
    """Give 1 for a rise and -1 for a fall that a scatter of `spread_db`, by line, does not explain; else 0.

    Each entry is tested alone, and then with its neighbours.
    Those that a narrow pool has found stay out of the wider ones, so that a change does not spill over.
    """
    symbols = (_ONE_SYMBOL_DB / np.maximum(spread_db, 1e-9)) ** 2
    signs = np.zeros(innovation_db.shape)
    for tones in _POOLS:
        # The bound is taken for a whole pool. One with gaps has a smaller sum, and so is only more cautious.
        bound_db = decibels(chance_bound(tones * symbols))
        is_left = is_measured & (signs == 0)
        pooled_db = _pooled(innovation_db * is_left, tones)
        np.copysign(1, pooled_db, out=signs, where=is_left & (abs(pooled_db) > tones * bound_db))
    return signs
