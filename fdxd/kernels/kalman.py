"""A scalar Kalman filter for each tone and row of a channel matrix.

An estimate's error has two parts. The scatter is new in each estimate, and averages away. The rest of the
stated variance repeats, and stays. A variance is that of one entry's error, a voltage transfer squared.
Arrays are (tones, receiver).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.innovation import POOL
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.pools import ByPool
from fdxd.kernels.rows import ByRow, Flags, require_shape

# The sum of these stands for a stated variance of zero.
_EXACT = 1e-13  # as a share of the gain: a little above the rounding of single precision
_LEAST_VARIANCE = 1e-36  # where the gain is zero too


def least_variance(gain: ByRow) -> ByRow:
    """Give the variance that stands for none, for rows with these mean power gains."""
    return _EXACT * gain + _LEAST_VARIANCE


class Rows(NamedTuple):
    """What is known of each row's mean."""

    scattered: ByRow  # its variance, if no error repeats; infinite if it has no estimate
    repeated: ByRow  # its variance, if all of what is stated repeats
    variance: ByRow  # as far as the errors do repeat
    doubt: ByRow  # by so much at most that may be too low; infinite if it was never compared
    is_raw: Flags  # it is not to be smoothed, as it is exact or may hide a step
    gain: ByRow  # the mean power gain of the last estimate that spoke for it
    stated: ByRow  # the variance that was stated for that estimate


class Evidence(NamedTuple):
    """A new estimate of some rows, as it was judged."""

    gain: ByRow  # its mean power gain
    stated: ByRow  # its variance, as stated
    usual_noise: ByRow  # that, as far as it was measured to be larger
    noise: ByRow  # that, with what this estimate has beyond it
    repeating: ByPool  # the share of `stated` that is the same in each estimate
    change: ByRow  # the power by which the cable has moved
    doubt: ByRow  # the error that it may have beyond `noise`
    blame: ByRow  # what the solved channel counts of the mean's doubt
    is_old: Flags  # it is a copy of the last, and so no evidence
    is_exact: Flags  # no error is stated or measured
    may_hide_a_step: Flags
    is_afresh: NDArray[np.bool_]  # (tones,): the mean is too old to count


class Weighed(NamedTuple):
    rows: Rows  # after the estimate
    kalman_gain: ByRow
    has_jumped: Flags  # the mean has moved by more than its noise


@inline
def _kalman_gain(old: Rows, new: Evidence, k: int, n: int, most: int, emphasis: float) -> float:
    """On a still cable it ends at 2 / (most + 1), which leaves the variance of a mean of `most`."""
    if new.is_afresh[k] or new.is_exact[k, n]:
        return 1.0
    least = new.usual_noise[k, n] * min(old.stated[k, n] / new.stated[k, n], 1.0) * 2 / (most - 1)
    prior = max(old.scattered[k, n] + new.blame[k, n] + emphasis * new.change[k, n], least)
    return 1 / (1 + new.noise[k, n] / prior)


@inline
def _update(old: Rows, new: Evidence, k: int, n: int, gain: float, most: int, out: Rows) -> None:
    """Set the variances after blending. They hold for any gain."""
    scattered = gain**2 * new.noise[k, n]
    if gain < 1:
        scattered += (1 - gain) ** 2 * (old.scattered[k, n] + new.blame[k, n] + new.change[k, n])
    repeated = (1 - gain) * old.repeated[k, n] + gain * new.stated[k, n]
    # A fit would bridge a step, until the mean is good enough for the residual to show it.
    stays_raw = old.is_raw[k, n] and most * scattered > 2 * new.usual_noise[k, n]
    stays_raw &= new.blame[k, n] < new.usual_noise[k, n]
    out.scattered[k, n] = scattered
    out.repeated[k, n] = repeated
    out.variance[k, n] = scattered + new.repeating[k // POOL, n] * max(repeated - scattered, 0.0)
    out.doubt[k, n] = 0.0 if new.is_exact[k, n] else gain**2 * new.doubt[k, n]
    out.is_raw[k, n] = new.is_exact[k, n] or new.may_hide_a_step[k, n] or stays_raw
    out.gain[k, n] = new.gain[k, n]
    out.stated[k, n] = new.stated[k, n]


@inline
def _keep(old: Rows, k: int, n: int, out: Rows) -> None:
    out.scattered[k, n] = old.scattered[k, n]
    out.repeated[k, n] = old.repeated[k, n]
    out.variance[k, n] = old.variance[k, n]
    out.doubt[k, n] = old.doubt[k, n]
    out.is_raw[k, n] = old.is_raw[k, n]
    out.gain[k, n] = old.gain[k, n]
    out.stated[k, n] = old.stated[k, n]


@kernel
def _weigh(old: Any, new: Any, most: int, emphasis: float, out: Any) -> None:
    tones, lines = old.gain.shape
    for k in range(tones):
        for n in range(lines):
            if new.is_old[k, n] and not new.is_afresh[k] and old.scattered[k, n] < np.inf:
                _keep(old, k, n, out.rows)
                out.kalman_gain[k, n] = 0
                out.has_jumped[k, n] = False
                continue
            kalman_gain = _kalman_gain(old, new, k, n, most, emphasis)
            _update(old, new, k, n, kalman_gain, most, out.rows)
            out.kalman_gain[k, n] = kalman_gain
            out.has_jumped[k, n] = new.change[k, n] > 0 or new.is_afresh[k] or new.is_exact[k, n]


def weigh(old: Rows, new: Evidence, most: int, emphasis: float) -> Weighed:
    """Weigh an estimate against a mean of about `most`. A change counts `emphasis` times against the mean."""
    tones, lines = shape = old.gain.shape
    by_row = new._asdict()
    require_shape((-(-tones // POOL), lines), by_row.pop("repeating"))
    require_shape((tones,), by_row.pop("is_afresh"))
    require_shape(shape, *old, *by_row.values())
    out = Weighed(Rows._make(map(np.empty_like, old)), np.empty(shape), np.empty(shape, bool))
    _weigh(old, new, most, emphasis, out)
    return out
