"""A ranking of the tones in which any first few span the band."""

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.layout import Indices

_GOLDEN = (5**0.5 - 1) / 2


def spread_rank(tones: Indices) -> NDArray[np.floating]:
    """Rank the tones at these positions, from 0 to 1."""
    return (tones + 1) * _GOLDEN % 1


def evenly_spread(tones: int, share: float) -> Indices:
    """Pick the positions of about this share of the tones, across the whole band."""
    return np.flatnonzero(spread_rank(np.arange(tones)) < share)
