"""The tones on which two allocations, or two sets of tables, differ."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.positions import Positions
from fdxd.model.tables import FEEDBACK, GAINS

# The arrays that have a row for each tone, the smallest first.
_PER_TONE = ("psd_down", "psd_up", "bits_up", "bits_down", *GAINS, *FEEDBACK, "precoder", "receiver")

Reader = Callable[[str, Positions], NDArray[Any]]  # one array by name, on some tones


def per_tone(names: Collection[str]) -> list[str]:
    """Those of these arrays that have a row for each tone, the smallest first."""
    return [name for name in _PER_TONE if name in names]


def differing(new: Reader, old: Reader, positions: Positions, names: Iterable[str]) -> Positions:
    """The positions at which any of these arrays differs. Each is read only where those before it agree."""
    alike = positions
    for name in names:
        if not len(alike):
            return positions
        is_equal = new(name, alike) == old(name, alike)
        alike = alike[is_equal.all(axis=tuple(range(1, is_equal.ndim)))]
    return np.setdiff1d(positions, alike, assume_unique=True)
