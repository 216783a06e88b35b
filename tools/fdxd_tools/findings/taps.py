"""Finds bridged taps: open ends of wire that branch off a pair.

A tap's echo cancels the signal wherever the tap is an odd number of quarter waves long. So the direct path
has evenly spaced notches, whose spacing tells the length. A cable's own loss has none.
"""

from collections.abc import Iterator

import numpy as np

from fdxd_tools.findings.pair import Array, Finding, Pair
from fdxd_tools.synthetic.cable import CABLES

_CABLE = CABLES["CAT5"]  # that a tap is taken to be made of; others are up to 6% faster or slower
_SPEED_M_S = 3e8 * _CABLE.velocity_factor
_LONGEST_M = 100.0
_STEPS_IN_A_WAVE = 50  # lengths that are tried in one wavelength of the highest tone
_TONES_IN_A_PERIOD = 4  # with fewer between two notches, the length would be ambiguous
_MOST_TONES = 1024  # evenly spread
_LEAST_TONES = 32
_AUDIBLE = 10.0  # times its error's variance: a weaker gain says nothing in dB
_MODEL_ERROR_DB = 0.5
_LEAST_DEPTH = 0.45  # of the notches that such a tap would make
_LEAST_SCORE = 8.0  # standard deviations
_LEAST_EXPLAINED = 0.15  # of the ripple that is left
_MOST_TAPS = 3


def _loss_db(hz: Array, length_m: Array) -> Array:
    """(length, tone): what an open stub of this length takes from a matched line."""
    gamma = _CABLE.propagation_per_m(np.maximum(hz, 1.0))
    return np.asarray(20 * np.log10(abs(1 + np.tanh(gamma * length_m[:, None]) / 2)))


def _hlog(pair: Pair) -> tuple[Array, Array, Array]:
    """The usable tones' frequencies, their loss in dB by the better known direction, and its weight."""
    is_usable = pair.gain > np.maximum(_AUDIBLE * pair.variance, 0)
    relative = np.where(is_usable, pair.variance / np.where(is_usable, pair.gain, 1), np.inf)
    tones = np.flatnonzero(is_usable.any(axis=0))
    tones = tones[:: max(-(-len(tones) // _MOST_TONES), 1)]
    way = relative.argmin(axis=0)[tones]
    spread_db = 20 / np.log(10) * np.sqrt(relative[way, tones] / 2)
    return pair.hz[tones], -10 * np.log10(pair.gain[way, tones]), 1 / np.hypot(spread_db, _MODEL_ERROR_DB)


def _candidates_m(hz: Array) -> Array:
    """From the tap whose first notch is just in the band, to the longest that these tones can tell."""
    wave_m = _SPEED_M_S / hz[-1]
    longest_m = _SPEED_M_S / (2 * _TONES_IN_A_PERIOD * np.median(np.diff(hz)))
    return np.arange(wave_m / 4, min(longest_m, _LONGEST_M), wave_m / _STEPS_IN_A_WAVE)


def _without(explained: Array, curves: Array) -> Array:
    """What is left of each curve, once the best mix of the `explained` ones is taken out."""
    basis = np.linalg.qr(explained.T)[0]
    return np.asarray(curves - curves @ basis @ basis.T)


def _lengths_m(hz: Array, loss_db: Array, weight: Array) -> Iterator[float]:
    """Fit the cable's smooth loss and one tap after another, by weighted least squares."""
    candidates_m = _candidates_m(hz)
    if not len(candidates_m):
        return
    place = hz / hz[-1]
    explained = weight * np.array([np.ones_like(place), np.sqrt(place), place, place**2])
    notches = weight * _loss_db(hz, candidates_m)
    for _ in range(_MOST_TAPS):
        ripple = _without(explained, weight * loss_db)
        shapes = _without(explained, notches)
        energy = np.maximum((shapes**2).sum(axis=1), 1e-9)
        depth = shapes @ ripple / energy
        score = np.where(depth > _LEAST_DEPTH, depth * np.sqrt(energy), 0)
        best = score.argmax()
        if score[best] < _LEAST_SCORE or score[best] ** 2 < _LEAST_EXPLAINED * (ripple @ ripple):
            return
        yield float(candidates_m[best])
        explained = np.vstack([explained, notches[best]])


def taps(pair: Pair) -> list[Finding]:
    """The one that costs most comes first."""
    hz, loss_db, weight = _hlog(pair)
    if len(hz) < _LEAST_TONES:
        return []
    found: list[Finding] = []
    for length_m in _lengths_m(hz, loss_db, weight):
        # Another cable's tap leaves some ripple, which fits a length next to its own.
        if not any(abs(length_m / each["length_m"] - 1) < 0.15 for each in found):
            text = (
                f"A bridged tap of about {length_m:.2g} m puts notches in the line. "
                "Disconnect the unused wire or extension socket."
            )
            found.append({"kind": "tap", "text": text, "length_m": round(length_m, 2)})
    return found


def notches_hz(length_m: float, highest_hz: float) -> Array:
    """About where a tap of this length has them."""
    first_hz = _SPEED_M_S / (4 * length_m)
    return np.arange(first_hz, highest_hz, 2 * first_hz)
