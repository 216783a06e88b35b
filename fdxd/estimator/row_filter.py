"""How sure the mean of one direction's matrix is, and how far each new estimate moves it."""

from collections.abc import Callable

import numpy as np

from fdxd.estimator.scatter import Scatter
from fdxd.kernels.averaging import (
    ByRow,
    Comparison,
    Flags,
    Matrices,
    blend,
    compare,
    empty_sample,
    keep_sample,
)
from fdxd.kernels.kalman import MOST_VARIANCE, Rows, gather_ratios, recount, weigh
from fdxd.kernels.layout import Indices
from fdxd.model.positions import span

VarianceModel = Callable[[ByRow], ByRow]  # the stated variance of some rows, given their mean power gains

# The sum of these stands for a stated variance of zero.
_EXACT = 1e-14  # as a share of the gain
_LEAST_VARIANCE = 1e-36  # where the gain is zero too


def _stated(model: VarianceModel, gain: ByRow) -> ByRow:
    """Compute the stated variance of rows with these mean power gains. It is never zero."""
    least = _EXACT * gain
    least += _LEAST_VARIANCE
    return np.maximum(model(gain), least, out=least)


class RowFilter:
    """Keeps all but the mean itself. Its methods take their memory, and return the step that writes.

    A variance is that of one entry's error, a voltage transfer squared. Arrays are (tones, receiver).
    """

    def __init__(self, first: Matrices, model: VarianceModel, active: Flags, measured: ByRow | None) -> None:
        """`measured` is the variance that one estimate was found to have, if more is known than is stated."""
        tones, lines, _ = first.shape
        everywhere = np.arange(tones)
        # A few entries of each row of the last estimate, for the next one's scatter to be measured against.
        self._sample = empty_sample(tones, lines)
        # Whether each line was active at the tone's last estimate, and has been ever since.
        self._learnt = np.tile(active, (tones, 1))
        keep_sample(first, everywhere, first, self._sample)
        gain = compare(first, everywhere, first, self._sample, self._learnt).gain.copy()
        stated = _stated(model, gain)
        variance = stated if measured is None else np.maximum(stated, measured)
        # The variance that is measured between estimates, over that stated.
        self.scatter = Scatter.recalled(variance / stated)
        scattered = variance / np.fmax(self.scatter.believed(everywhere), 1)
        # Each row's gain and variances: the state of its Kalman filter.
        self._rows = Rows(gain, stated, scattered, scattered.copy(), variance.copy())

    def measured_variance(self) -> ByRow:
        """Compute the variance of one estimate as measured, or the mean's if that is larger."""
        measured = self.scatter.believed(np.arange(len(self.counted))) * self._rows.stated
        return np.fmax(self.counted, np.minimum(measured, MOST_VARIANCE))

    @property
    def counted(self) -> ByRow:
        """The variance of the mean's error, (tones, receiver). It is written to in place."""
        return self._rows.counted

    def _on(self, at: Indices) -> Rows:
        return Rows(*(values[span(at)] for values in self._rows))

    def recounting(self, at: Indices, model: VarianceModel, active: Flags) -> Callable[[], None]:
        """Prepare to count a new variance on these tones, or other active lines, with no new estimate."""
        rows = self._on(at)
        learnt = self._learnt[span(at)] & active
        counted = recount(rows, _stated(model, rows.gain), self.scatter.believed(at), learnt, active)

        def write() -> None:
            self._learnt[span(at)] = learnt
            self._rows.counted[span(at)] = counted

        return write

    def comparison(self, estimate: Matrices, at: Indices, mean: Matrices, active: Flags) -> Comparison:
        """Compare an estimate of these tones with the mean, and with the estimate before it."""
        return compare(estimate, at, mean, self._sample, self._learnt[span(at)] & active)

    def folding(
        self,
        estimate: Matrices,
        at: Indices,
        mean: Matrices,
        seen: Comparison,
        model: VarianceModel,
        active: Flags,
        most: int,
    ) -> Callable[[], None]:
        """Prepare to add an estimate of these tones (increasing positions) to a mean of about `most`."""
        old = self._on(at)
        learnt = self._learnt[span(at)] & active
        stated = _stated(model, seen.gain)
        gathered = self.scatter.gathered.copy()
        gather_ratios(old, seen, stated, learnt, self.scatter.band[at], gathered)
        scatter = self.scatter.with_gathered(gathered)
        weight, new = weigh(old, seen, stated, scatter.believed(at), learnt, active, most)

        def write() -> None:
            blend(estimate, at, mean, weight, learnt, self._sample)
            if len(at) == len(mean):
                self._rows = new
            else:
                for whole, part in zip(self._rows, new, strict=True):
                    whole[span(at)] = part
            self.scatter = scatter
            self._learnt[span(at)] = active

        return write
