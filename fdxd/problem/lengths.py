"""The lines' electrical lengths, kept up to date tone by tone."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.layout import Indices
from fdxd.model.channel import Channel
from fdxd.model.limits import PerLine, electrical_length_db, length_tones
from fdxd.model.profile import Profile

# A length changes every upstream mask, so the one in use stays a little below what is measured, and follows
# only when that falls short of it or has risen well above.
_LENGTH_GUARD_DB = 0.02
_LENGTH_SLACK_DB = 0.1


class Lengths:
    """The electrical lengths for upstream power back-off. `in_use_db` is a new array whenever it changes."""

    def __init__(self, channel: Channel, profile: Profile) -> None:
        self._rows = length_tones(channel.tones)  # the positions of the tones that a length is measured on
        self._hz = channel.tone[self._rows] * profile.tone_spacing_hz  # their frequencies
        # Each line's direct path on them, (tones, lines): a voltage transfer.
        self._direct = np.einsum("knn->kn", channel.h_up[self._rows]).astype(complex)
        # The lengths that the masks are made from.
        self.in_use_db: PerLine = electrical_length_db(self._direct, self._hz) - _LENGTH_GUARD_DB

    def put(self, rows: Indices, h_up: NDArray[Any]) -> None:
        """Measure again, with `h_up` on the tones at these positions."""
        _, ours, theirs = np.intersect1d(self._rows, rows, assume_unique=True, return_indices=True)
        self._direct[ours] = np.einsum("knn->kn", h_up)[theirs]
        measured_db = electrical_length_db(self._direct, self._hz)
        moved = (measured_db < self.in_use_db) | (measured_db > self.in_use_db + _LENGTH_SLACK_DB)
        if moved.any():
            self.in_use_db = np.where(moved, measured_db - _LENGTH_GUARD_DB, self.in_use_db)
