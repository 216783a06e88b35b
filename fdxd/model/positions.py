"""Where some tones lie among a channel's."""

import numpy as np
from numpy.typing import NDArray

Positions = NDArray[np.int64]


def span(positions: Positions) -> slice | Positions:
    """An index for these increasing positions. NumPy takes a slice, where there is one, far more quickly."""
    if len(positions) and (last := positions.item(-1)) - (first := positions.item(0)) == len(positions) - 1:
        return slice(first, last + 1)
    return positions
