"""The share of wrong QAM symbols that a gap predicts, without coding and in Gaussian noise."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray


def predicted_error_rate(gap_db: float) -> float:
    """4 Q(sqrt(3 gap)): a QAM point has four nearest neighbours."""
    return 2 * math.erfc(math.sqrt(1.5 * 10 ** (gap_db / 10)))


def _shortfall_db(bits: NDArray[Any]) -> NDArray[np.float64]:
    """What odd bits lose: a checkerboard's power is that of 2^b - 1/2 where the gap counts 2^b - 1."""
    points = 2 ** bits.astype(float)
    return 10 * np.log10((points - 1 + bits % 2 / 2) / (points - 1))


def predicted_for_loading(bits: NDArray[Any], gap_db: float) -> float:
    """The mean over a loading whose tones have no margin."""
    return float(np.mean([predicted_error_rate(gap_db - db) for db in _shortfall_db(bits[bits > 0])]))


def predicted_for_margins(bits: NDArray[Any], gap_db: float, margins_db: NDArray[Any]) -> float:
    """The mean over a loading, with each tone's own margin. Both arrays are (K, N)."""
    is_loaded = bits > 0
    gaps_db = gap_db + margins_db[is_loaded] - _shortfall_db(bits[is_loaded])
    rates = np.array([predicted_error_rate(db) for db in gaps_db])
    # On an overloaded tone both parts of a symbol are often wrong at once, which is one error.
    return float(np.mean(rates - rates**2 / 4))
