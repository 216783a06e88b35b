"""Which tones of an estimate are neighbours, so that a smooth change is alike on both."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.innovation import POOL
from fdxd.kernels.pools import ByPool, pool_sums
from fdxd.kernels.rows import Flags


class Spacing(NamedTuple):
    """A tone is compared with the one before, if they are in one pool and no two tones are closer."""

    indices: int  # from one to the other
    is_adjacent: Flags  # (tones,)

    @classmethod
    def of(cls, tone: NDArray[np.integer]) -> Self:
        gaps = tone[1:] - tone[:-1]
        closest = int(gaps.min()) if len(gaps) else 0
        is_adjacent = np.concatenate([[False], gaps == closest])
        is_adjacent[::POOL] = False
        return cls(closest, is_adjacent)

    def pairs(self, has_value: Flags) -> ByPool:
        """Count the adjacent tones of each pool that both have a value, (tones, receiver)."""
        is_pair = has_value.copy()
        is_pair[1:] &= has_value[:-1]
        is_pair[~self.is_adjacent] = False
        return pool_sums(is_pair)
