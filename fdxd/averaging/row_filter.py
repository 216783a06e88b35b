"""How sure the mean of one direction's matrix is, and how far each new estimate moves it."""

from collections.abc import Callable

import numpy as np

from fdxd.averaging.scatter import Scatter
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

_EXACT, _LEAST_VARIANCE = 1e-14, 1e-36  # of the gain, and in all: what stands for a stated variance of zero


def _stated(stating: VarianceModel, gain: ByRow) -> ByRow:
    least = _EXACT * gain
    least += _LEAST_VARIANCE
    return np.maximum(stating(gain), least, out=least)


class RowFilter:
    """Keeps all but the mean itself. Its methods take their memory, and return the step that writes."""

    def __init__(self, first: Matrices, stating: VarianceModel, active: Flags, doubt: ByRow | None) -> None:
        """`doubt` is the variance that one estimate was found to have, if more is known than is stated."""
        tones, lines, _ = first.shape
        at, self._sample = np.arange(tones), empty_sample(tones, lines)
        self._learnt = np.tile(active, (tones, 1))  # active at the tone's last estimate, and ever since
        keep_sample(first, at, first, self._sample)
        gain = compare(first, at, first, self._sample, self._learnt).gain.copy()
        stated = _stated(stating, gain)
        variance = stated if doubt is None else np.maximum(stated, doubt)
        self.scatter = Scatter.recalled(variance / stated)
        scattered = variance / np.fmax(self.scatter.believed(at), 1)
        self._rows = Rows(gain, stated, scattered, scattered.copy(), variance.copy())

    def doubt(self) -> ByRow:
        """The variance of one estimate as measured, or the mean's if that is larger."""
        measured = self.scatter.believed(np.arange(len(self.counted))) * self._rows.stated
        return np.fmax(self.counted, np.minimum(measured, MOST_VARIANCE))

    @property
    def counted(self) -> ByRow:
        """The variance of the mean's error, (tones, receiver). It is written to in place."""
        return self._rows.counted

    def _on(self, at: Indices) -> Rows:
        return Rows(*(values[span(at)] for values in self._rows))

    def restating(self, at: Indices, stating: VarianceModel, active: Flags) -> Callable[[], None]:
        """For a new variance on these tones, or other active lines, with no new estimate."""
        rows, learnt = self._on(at), self._learnt[span(at)] & active
        counted = recount(rows, _stated(stating, rows.gain), self.scatter.believed(at), learnt, active)

        def write() -> None:
            self._learnt[span(at)], self._rows.counted[span(at)] = learnt, counted

        return write

    def comparison(self, estimate: Matrices, at: Indices, mean: Matrices, active: Flags) -> Comparison:
        return compare(estimate, at, mean, self._sample, self._learnt[span(at)] & active)

    def folding(
        self,
        estimate: Matrices,
        at: Indices,
        mean: Matrices,
        seen: Comparison,
        stating: VarianceModel,
        active: Flags,
        most: int,
    ) -> Callable[[], None]:
        """For an estimate of these tones (increasing positions), of which about `most` are averaged."""
        old, learnt = self._on(at), self._learnt[span(at)] & active
        stated, gathered = _stated(stating, seen.gain), self.scatter.gathered.copy()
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
            self.scatter, self._learnt[span(at)] = scatter, active

        return write
