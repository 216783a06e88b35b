"""A scalar Kalman filter for each tone and row of a channel matrix, and the books on what is solved.

An estimate's error has two parts. The scatter is new in each estimate, and averages away. The rest of the
stated variance repeats, and stays. A variance is that of one entry's error, a voltage transfer squared.
Arrays are (tones, receiver), unless they say otherwise.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.innovation import POOL, Comparison, Last
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.layout import Indices
from fdxd.kernels.pools import ByPool
from fdxd.kernels.rows import ByRow, Flags, Matrices, require_shape

# The sum of these stands for a stated variance of zero.
_EXACT = 1e-13  # as a share of the gain: a little above the rounding of single precision
_LEAST_VARIANCE = 1e-36  # where the gain is zero too
# A fit keeps all that is left of a change in the mean, as that is smooth, and little of the noise.
_EMPHASIS_UNDER_SMOOTHING = 16.0


def least_variance(gain: Any) -> Any:
    """Give the variance that stands for none, for rows with these mean power gains."""
    return _EXACT * gain + _LEAST_VARIANCE


_inlined_least_variance = inline(least_variance)


class Mean(NamedTuple):
    """What is known of one direction."""

    h: Matrices
    scattered: ByRow  # its variance, if no error repeats; infinite if it has no estimate
    repeated: ByRow  # its variance, if all of what is stated repeats
    variance: ByRow  # as far as the errors do repeat
    doubt: ByRow  # by so much at most that may be too low; infinite if it was never compared
    blame: ByRow  # what the solved channel counts of that doubt, since no fit has dispelled it
    is_raw: Flags  # it is not to be smoothed, as it is exact or may hide a step
    has_news: Flags  # it has jumped or is in doubt, and the solved channel is not yet renewed from it
    gain: ByRow  # the mean power gain of the last estimate that spoke for it
    stated: ByRow  # the variance that was stated for that estimate
    tone_step: Indices  # (tones,): of that estimate; 0 if none has spoken for the tone
    passed_over: NDArray[np.float64]  # (tones,): the estimates since the tone had one of its own


class Verdict(NamedTuple):
    """What an innovation holds beyond what was expected. Powers are those of one entry."""

    change: ByRow  # by which the cable has moved
    usual_noise: ByRow  # the stated variance, or the measured one where that is larger
    noise: ByRow  # that, with what this estimate has beyond it
    doubt: ByRow  # the error that it may have beyond `noise`
    is_surprising: Flags  # the row, or its pool, has too much power
    may_hide_a_step: Flags  # the row is beside a change of a few tones, and shows little itself
    has_impulse: bool = False
    is_of_the_cable: bool = False  # some change is so wide that other tones will have it too


class Evidence(NamedTuple):
    """A new estimate, as it was judged. Of the tones that it speaks for, each has one nearest of its own."""

    own: Indices  # its own tones' positions
    spoken: Indices  # those of the tones that it speaks for
    edges: Indices  # own tone k is the nearest for `spoken[edges[k] : edges[k + 1]]`
    tone_step: int
    seen: Comparison
    verdict: Verdict
    stated: ByRow  # its variance, on the tones that it speaks for
    repeating: ByPool  # the share of that which is the same in each estimate


class _Tone(NamedTuple):
    own: int  # its place among the estimate's own
    spoken: int  # among those that it speaks for
    position: int  # and in the channel
    is_afresh: bool  # its mean is too old to count


@inline
def _weigh_row(mean: Mean, new: Evidence, tone: _Tone, n: int, how: Any) -> tuple[float, bool]:
    """Set the variances of a row after own tone k. Returns the Kalman gain, and whether the mean jumps.

    On a still cable the gain ends at 2 / (most + 1), which leaves the variance of a mean of `most`.
    """
    most, emphasis = how
    k, place, at, is_afresh = tone
    stated, verdict = new.stated[place, n], new.verdict
    usual_noise, change = verdict.usual_noise[k, n], verdict.change[k, n]
    # A copy is no evidence, unless the solved channel is still far from it.
    is_old = new.seen.is_copy[k, n] and not verdict.is_surprising[k, n]
    if is_old and not is_afresh and mean.scattered[at, n] < np.inf:
        return 0.0, False
    is_exact = usual_noise <= 2 * _inlined_least_variance(new.seen.gain[k, n])
    before = mean.scattered[at, n] + mean.blame[at, n]
    gain, scattered = 1.0, verdict.noise[k, n]
    if not (is_afresh or is_exact or before == np.inf):
        least = usual_noise * min(mean.stated[at, n] / stated, 1.0) * (2 / (most - 1))
        prior = max(before + emphasis * change, least)
        gain = prior / (prior + verdict.noise[k, n])
        scattered = gain**2 * verdict.noise[k, n] + (1 - gain) ** 2 * (before + change)
    repeated = (1 - gain) * mean.repeated[at, n] + gain * stated
    # A fit would bridge a step, until the mean is good enough for the residual to show it.
    stays_raw = mean.is_raw[at, n] and most * scattered > 2 * usual_noise and mean.blame[at, n] < usual_noise
    has_jumped = change > 0 or is_afresh or is_exact
    mean.scattered[at, n] = scattered
    mean.repeated[at, n] = repeated
    mean.variance[at, n] = scattered + new.repeating[k // POOL, n] * max(repeated - scattered, 0.0)
    mean.doubt[at, n] = 0.0 if is_exact else gain**2 * verdict.doubt[k, n]
    mean.is_raw[at, n] = is_exact or verdict.may_hide_a_step[k, n] or stays_raw
    mean.has_news[at, n] = has_jumped or mean.doubt[at, n] > 0 or mean.blame[at, n] > 0
    mean.gain[at, n] = new.seen.gain[k, n]
    mean.stated[at, n] = stated
    return gain, has_jumped


@kernel
def _weigh(mean: Any, last: Any, new: Any, how: Any, has_jumped: Any, kalman_gain: Any) -> None:
    for k, own in enumerate(new.own):
        places = range(new.edges[k], new.edges[k + 1])
        place = places.start
        while new.spoken[place] != own:
            place += 1
        tone = _Tone(k, place, own, mean.passed_over[own] + 1 >= how[0])
        for n in range(len(has_jumped)):
            kalman_gain[k, n], has_jumped[n] = _weigh_row(mean, new, tone, n, how)
            last.fingerprint[own, n] = new.seen.fingerprint[k, n]
        for place in places:
            at = new.spoken[place]
            mean.tone_step[at] = new.tone_step
            mean.passed_over[at] = 0 if at == own else mean.passed_over[at] + 1
            # The tones between a comb's forget what is too old, or has changed.
            is_too_old = mean.passed_over[at] >= how[0]
            for n in range(0 if at == own else len(has_jumped)):
                mean.has_news[at, n] = mean.has_news[own, n]
                mean.gain[at, n] = mean.gain[own, n]
                mean.stated[at, n] = new.stated[place, n]
                if is_too_old or has_jumped[n]:
                    mean.scattered[at, n] = mean.variance[at, n] = np.inf
                if has_jumped[n] and not is_too_old:  # or the change would pass for scatter in its turn
                    last.sketch[at, n] = np.nan


def weigh(mean: Mean, last: Last, new: Evidence, most: int, smooths: bool, kalman_gain: ByRow) -> None:
    """Weigh an estimate against a mean of about `most`. It sets the variances, and the gains to blend by."""
    tones, lines, _ = mean.h.shape
    require_shape((tones,), *mean)
    require_shape((len(new.own), lines), kalman_gain, new.seen.gain, *new.verdict[:-2])
    require_shape((len(new.spoken), lines), new.stated)
    how = most, _EMPHASIS_UNDER_SMOOTHING if smooths else 1.0
    _weigh(mean, last, new, how, np.zeros(lines, bool), kalman_gain)
