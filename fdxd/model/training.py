"""A line that is being initialised must send before its NT has reported its row of `h_down`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def with_stand_ins(h_down: NDArray[Any], h_up: NDArray[Any], is_training: NDArray[np.bool_]) -> NDArray[Any]:
    """Give each training line's rows of zeros the upstream's direct path, since a pair is reciprocal.

    It returns the very same array if there is no such row.
    """
    lines = is_training.nonzero()[0]
    tones, places = np.nonzero(~h_down[:, lines].any(axis=2))
    if not len(tones):
        return h_down
    direct = tones, lines[places], lines[places]
    h_down = h_down.copy()
    h_down[direct] = h_up[direct]
    return h_down
