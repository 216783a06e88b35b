"""The tones on which two allocations differ."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.positions import Positions

PER_TONE = ("psd_down", "psd_up", "bits_up", "bits_down", "precoder", "receiver")

Reader = Callable[[str, Positions], NDArray[Any]]  # one array by name, on some tones


def differing(new: Reader, old: Reader, positions: Positions) -> Positions:
    """The positions at which two allocations differ. Matrices are read only where all else agrees."""
    alike = positions
    for name in PER_TONE:
        if not len(alike):
            return positions
        alike = alike[(new(name, alike) == old(name, alike)).reshape(len(alike), -1).all(axis=1)]
    return np.setdiff1d(positions, alike, assume_unique=True)
