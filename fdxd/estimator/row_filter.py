"""How sure the mean of one direction's matrix is, and how far each new estimate moves it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fdxd.estimator.impulses import impulse_variance, smooth_change, stands_alone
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
from fdxd.kernels.receivers import roughness
from fdxd.kernels.turning import Turning
from fdxd.model.positions import span

VarianceModel = Callable[[ByRow], ByRow]  # the stated variance of some rows, given their mean power gains

# The sum of these stands for a stated variance of zero.
_EXACT = 1e-14  # as a share of the gain
_LEAST_VARIANCE = 1e-36  # where the gain is zero too

_CONFIRMED = 0.6  # of one estimate's variance: a mean with less is of two or more that agree
_TURNING_ERROR = 1e-5  # the share by which rounding can move a row's gain when it is turned


class Estimate(NamedTuple):
    """A new estimate of one direction's matrix."""

    h: Matrices  # as it was sent
    at: Indices  # its tones' positions in the mean, increasing
    turning: Turning  # aligns it with the mean


def _stated(model: VarianceModel, gain: ByRow) -> ByRow:
    """Compute the stated variance of rows with these mean power gains. It is never zero."""
    least = _EXACT * gain
    least += _LEAST_VARIANCE
    return np.maximum(model(gain), least, out=least)


def _states_an_error(stated: ByRow, gain: ByRow) -> Flags:
    return stated > 2 * (_EXACT * gain + _LEAST_VARIANCE)


def _direct_paths(matrices: Matrices) -> Matrices:
    return np.einsum("knn->kn", matrices).copy()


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
        # The rows whose last estimate was the one before again, bit for bit, though it stated an error.
        self.is_frozen = np.zeros((tones, lines), bool)
        self._raw_direct = _direct_paths(first)  # of the last estimate before it was aligned, if any is
        self._impulses = 0  # estimates that an impulse has hit, since `take_impulses`

    def take_impulses(self) -> int:
        count = self._impulses
        self._impulses = 0
        return count

    def confirmed(self) -> Flags:
        """The rows that are exact, or on which several estimates agree."""
        rows = self._rows
        return (rows.scattered < _CONFIRMED * rows.stated) | ~_states_an_error(rows.stated, rows.gain)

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

    def comparison(self, estimate: Estimate, mean: Matrices, active: Flags) -> Comparison:
        """Compare an estimate with the mean, and with the estimate before it."""
        h, at, turning = estimate
        return compare(h, at, mean, self._sample, self._learnt[span(at)] & active, turning)

    def seen_before_turning(
        self, estimate: Estimate, seen: Comparison
    ) -> tuple[Comparison, Callable[[], None]]:
        """Amend the comparison of an aligned estimate, for rows that came as they did the last time.

        Turning them has hidden that. Also returns the step that remembers this estimate.
        """
        at = estimate.at
        direct = _direct_paths(estimate.h)
        old_gain = self._rows.gain[span(at)]
        is_copy = direct == self._raw_direct[span(at)]
        if is_copy.any():
            is_copy &= abs(seen.gain - old_gain) <= _TURNING_ERROR * old_gain
            seen = seen._replace(
                gain=np.where(is_copy, old_gain, seen.gain), step=np.where(is_copy, 0, seen.step)
            )
        return seen, partial(self._raw_direct.__setitem__, span(at), direct)

    def roughness(self, estimate: Estimate, mean: Matrices, active: Flags) -> ByRow:
        """Measure how rough an estimate's difference from the mean is across tones."""
        h, at, turning = estimate
        return roughness(h, at, mean, self._learnt[span(at)] & active, turning)

    def folding(
        self,
        estimate: Estimate,
        mean: Matrices,
        seen: Comparison,
        rough: ByRow | None,
        model: VarianceModel,
        active: Flags,
        most: int,
    ) -> Callable[[], None]:
        """Prepare to add an estimate to a mean of about `most`.

        With its `roughness`, the rows that an impulse has hit get little weight, and a smooth change much.
        """
        at = estimate.at
        old = self._on(at)
        learnt = self._learnt[span(at)] & active
        stated = _stated(model, seen.gain)
        gathered = self.scatter.gathered.copy()
        is_alone = stands_alone(seen.step) if rough is not None else np.zeros(stated.shape, bool)
        usual = seen._replace(step=np.where(is_alone, np.nan, seen.step)) if is_alone.any() else seen
        gather_ratios(old, usual, stated, learnt, self.scatter.band[at], gathered)
        scatter = self.scatter.with_gathered(gathered)
        ratio = scatter.believed(at)
        impulse = None
        if rough is not None:
            factor = np.where(np.isnan(ratio), 1, ratio)
            mean_variance = factor * old.scattered
            expected = mean_variance + factor * stated
            impulse = impulse_variance(rough, seen.step, mean_variance, expected)
            change = smooth_change(rough, expected) * (old.scattered + stated)
            change += np.where(is_alone, seen.innovation / factor, 0)  # so that it moves no tone around it
            old = old._replace(scattered=old.scattered + np.where(seen.step > 0, change, 0))
        noisiness = stated if impulse is None else np.maximum(stated, impulse / factor)
        weight, new = weigh(old, seen, noisiness, ratio, learnt, active, most)
        if impulse is not None:
            new = new._replace(stated=np.where(weight > 0, stated, new.stated))
        is_frozen = (seen.gain == old.gain) & ~(seen.step > 0)
        if is_frozen.any():  # a row of zeros says that nothing is measured there, and can say nothing else
            is_frozen &= active & (seen.gain > 0) & _states_an_error(stated, seen.gain)

        def write() -> None:
            blend(estimate.h, at, mean, weight, learnt, self._sample, estimate.turning)
            if len(at) == len(mean):
                self._rows = new
            else:
                for whole, part in zip(self._rows, new, strict=True):
                    whole[span(at)] = part
            self.scatter = scatter
            self.is_frozen[span(at)] = is_frozen
            if impulse is not None:
                self._impulses += 1
            self._learnt[span(at)] = active

        return write
