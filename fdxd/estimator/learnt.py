"""What an estimator goes on from, beside the mean: after a restart, or in a recording's next file."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.layout import Indices
from fdxd.kernels.rows import ByRow, Flags, Matrices
from fdxd.model.channel import Channel
from fdxd.model.combs import Reach
from fdxd.model.positions import Positions


class Kept(NamedTuple):
    """The books, so that nothing need be learnt again. Arrays are (tones, receiver), unless noted."""

    solved: Matrices | None  # None if it is to be made anew from the mean
    counted: ByRow  # the variance of its error
    made_from: ByRow  # the mean's variance when that was handed on
    scattered: ByRow  # these four are as in `Mean`
    variance: ByRow
    blame: ByRow
    is_raw: Flags
    scatter: NDArray[np.float64]  # the `sums` of a `Scatter`


class Learnt(NamedTuple):
    """Without the books, which versions up to 0.4 did not keep, the mean counts as one estimate."""

    variance: ByRow | None  # of that estimate, as it was measured
    is_known: Flags  # (tones, receiver): the rows that hold an estimate
    tone_step: Indices  # (tones,): of the last estimate that spoke for the tone; 0 if none has
    kept: Kept | None = None

    @property
    def solved(self) -> Matrices | None:
        return self.kept.solved if self.kept else None


def learnt_of_a_comb(channel: Channel, own: Positions, step: int) -> Learnt:
    """Say that a channel holds estimates on the tones at these positions alone."""
    is_known = np.zeros((channel.tones, channel.lines), bool)
    is_known[own] = True
    tone_step = np.zeros(channel.tones, np.int64)
    tone_step[Reach.of(channel.tone, own, step).spoken] = step
    return Learnt(None, is_known, tone_step)
