"""How sure the mean of one direction's matrix is, and how far each new estimate moves it.

An estimate's error has two parts. The *scatter* is new in each estimate, and averages away. The rest of the
stated variance repeats, and stays. Variances are those of one entry, (tones, receiver).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdxd.averaging.scatter import Scatter
from fdxd.kernels.averaging import (
    ByRow,
    Flags,
    Matrices,
    blend,
    compare,
    empty_sample,
    excess,
    keep_sample,
)
from fdxd.kernels.layout import Indices
from fdxd.model.positions import span

Stating = Callable[[ByRow], ByRow]  # the stated variance of some rows, given their mean power gains

_EXACT, _LEAST_VARIANCE = 1e-14, 1e-36  # of the gain, and in all: what stands for a stated variance of zero
_MOST_VARIANCE = 1e12  # that a channel may have


class _Rows(NamedTuple):
    """What is known of each row. Variances are as they would be if the scatter were as stated."""

    gain: ByRow  # of the last estimate
    stated: ByRow  # for the last estimate, when it came
    scattered: ByRow  # the mean's variance, were the errors independent
    repeated: ByRow  # and were they all the same
    counted: ByRow  # what the solver counts


def _stated(stating: Stating, gain: ByRow) -> ByRow:
    return np.maximum(stating(gain), _EXACT * gain + _LEAST_VARIANCE)


def _with_newcomers(scattered: ByRow, stated: ByRow, learnt: Flags, active: Flags) -> ByRow:
    """The entries of a line that has returned are those of a single estimate."""
    if learnt.all():
        return scattered
    share = (active & ~learnt).sum(axis=1, keepdims=True) / max(active.sum(), 1)
    return scattered + share * np.maximum(stated - scattered, 0)


def _counted(scattered: ByRow, repeated: ByRow, ratio: ByRow) -> ByRow:
    """While nothing is known of the scatter, nothing has been averaged away."""
    variance = np.where(np.isnan(ratio), repeated, ratio * scattered + np.maximum(1 - ratio, 0) * repeated)
    return np.minimum(variance, _MOST_VARIANCE)


class RowFilter:
    """Keeps all but the mean itself. Its methods take their memory, and return the step that writes."""

    def __init__(self, first: Matrices, stating: Stating, active: Flags, doubt: ByRow | None) -> None:
        """`doubt` is a variance that `first` may have beyond what is stated."""
        tones, lines, _ = first.shape
        at, self._sample = np.arange(tones), empty_sample(tones, lines)
        self._learnt = np.tile(active, (tones, 1))  # active at the tone's last estimate, and ever since
        self.scatter = Scatter.unknown(tones, lines)
        keep_sample(first, at, first, self._sample)
        gain = compare(first, at, first, self._sample, self._learnt).gain.copy()
        stated = _stated(stating, gain)
        variance = stated if doubt is None else np.maximum(stated, doubt)
        self._rows = _Rows(gain, stated, *(variance.copy() for _ in range(3)))

    @property
    def counted(self) -> ByRow:
        """The variance of the mean's error. It is written to in place."""
        return self._rows.counted

    def _on(self, at: Indices) -> _Rows:
        return _Rows(*(values[span(at)] for values in self._rows))

    def _restated(self, rows: _Rows, stated: ByRow, ratio: ByRow, learnt: Flags, active: Flags) -> ByRow:
        """The variance to count if the same estimates are now said to have this one.

        A larger one is believed. A smaller one is not, once the scatter has been measured.
        """
        scattered = _with_newcomers(rows.scattered, rows.stated, learnt, active)
        factor = np.maximum(stated / rows.stated, np.where(np.isnan(ratio), 0, 1))
        return np.minimum(factor * _counted(scattered, rows.repeated, ratio), _MOST_VARIANCE)

    def restating(self, at: Indices, stating: Stating, active: Flags) -> Callable[[], None]:
        """For a new variance on these tones, or other active lines, with no new estimate."""
        rows, learnt = self._on(at), self._learnt & active
        stated, ratio = _stated(stating, rows.gain), self.scatter.believed(at)
        counted = self._restated(rows, stated, ratio, learnt[span(at)], active)

        def write() -> None:
            self._learnt, self._rows.counted[span(at)] = learnt, counted

        return write

    def folding(
        self, estimate: Matrices, at: Indices, mean: Matrices, stating: Stating, active: Flags, most: int
    ) -> Callable[[], None]:
        """For an estimate of these tones (increasing positions), of which about `most` are averaged."""
        old, learnt = self._on(at), self._learnt[span(at)] & active
        gain, innovation, step = compare(estimate, at, mean, self._sample, learnt)
        stated = _stated(stating, gain)
        is_copy = learnt & (gain == old.gain) & ~(step > 0)  # the same row again is no new evidence
        scatter = self.scatter.with_ratios(at, step / (stated + old.stated), learnt & ~is_copy & (step >= 0))
        ratio = scatter.believed(at)

        # A change of the channel is added to the mean's variance, so that the mean jumps.
        expected = old.scattered + stated
        surprise = innovation / (expected * np.where(np.isnan(ratio), 1, ratio)) * learnt
        change = excess(surprise, learnt.sum(axis=1, dtype=float)) * expected
        is_copy &= ~((change > 0) & (surprise > 1))
        prior = np.maximum(old.scattered + change, np.minimum(old.stated, stated) / (most - 1))
        weight = np.where(learnt, prior / (prior + stated), 1)
        scattered = _with_newcomers(weight * stated, stated, learnt, active)
        repeated = (1 - weight) * old.repeated + weight * stated
        new = _Rows(gain, stated, scattered, repeated, _counted(scattered, repeated, ratio))
        if is_copy.any():
            scattered = _with_newcomers(old.scattered, old.stated, learnt, active)
            kept = old._replace(
                scattered=scattered, counted=self._restated(old, stated, ratio, learnt, active)
            )
            new = _Rows(*(np.where(is_copy, *pair) for pair in zip(kept, new, strict=True)))
            weight[is_copy] = 0

        def write() -> None:
            blend(estimate, at, mean, weight, learnt)
            keep_sample(estimate, at, mean, self._sample)
            for whole, part in zip(self._rows, new, strict=True):
                whole[span(at)] = part
            self.scatter, self._learnt[span(at)] = scatter, active

        return write
