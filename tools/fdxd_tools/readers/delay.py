"""Interpolates a cable's gains between the points of a sweep, with each path's delay taken out first.

A delay turns the phase by 2 pi * delay * step from one point to the next. Without that turning, a gain
changes slowly. Gains are (frequency, receiver, transmitter).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_LONGEST_DELAY_S = 5e-6  # a kilometre of cable
_TRIALS_PER_TURN, _MOST_TRIALS = 32, 1024
_LEAST_DELAY_S_PER_DB = 80e-9  # for each dB of electrical length; even thin wire has more
_LOST_ERROR = 0.05  # of a path's own gain
_HARMLESS_ERROR = 1e-3  # of the direct path's gain
_LOST_SHARE = 0.02  # of a path's points
_FEW_POINTS = 20


def _turning(hz: Array, delay_s: Array) -> Array:
    return np.exp(-2j * np.pi * np.multiply.outer(hz, delay_s))


def _phase_steps(h: Array) -> Array:
    return h[1:] * h[:-1].conj()


def _nearest_delay_s(hz: Array, h: Array, guess_s: Array) -> Array:
    """The delay that leaves the least turning, of those within half a turn for each step of `guess_s`."""
    step_hz, delay_s = np.diff(hz), guess_s
    usual = step_hz <= 1.5 * np.median(step_hz)
    steps = _phase_steps(h)
    left = (steps[usual] / _turning(step_hz[usual], delay_s)).sum(axis=0)
    delay_s = delay_s - np.angle(left) / (2 * np.pi * step_hz[usual].mean())
    angle, weight = np.angle(steps / _turning(step_hz, delay_s)), abs(steps)
    spread = np.tensordot(step_hz**2, weight, 1)
    return delay_s - np.tensordot(step_hz, weight * angle, 1) / (2 * np.pi * np.where(spread > 0, spread, 1))


def _direct_delay_s(hz: Array, direct: Array) -> Array:
    """Each line's shortest delay that fits. Even steps leave whole turns open; uneven ones settle them."""
    step_hz, steps = np.diff(hz), _phase_steps(direct)
    usual_hz, wide_hz = np.quantile(step_hz, [0.5, 0.9])
    trials_s = np.arange(-_TRIALS_PER_TURN // 4, _MOST_TRIALS) / (_TRIALS_PER_TURN * wide_hz)
    trials_s = trials_s[trials_s <= max(_LONGEST_DELAY_S, 0.75 / usual_hz)]
    fit = (_turning(-trials_s, step_hz) @ np.exp(1j * np.angle(steps))).real / len(step_hz)
    return _nearest_delay_s(hz, direct, trials_s[(fit >= fit.max(axis=0) - 0.01).argmax(axis=0)])


class Paths:
    """One of a channel's matrices over a sweep, as delays and what is left without them."""

    def __init__(self, name: str, swept_hz: Array, h: Array) -> None:
        self._name, self._hz, lines = name, swept_hz, h.shape[1]
        self._is_far_end = name in ("h_up", "h_down")
        self._line_delay_s, h = np.zeros((lines, lines)), h.astype(complex)
        if self._is_far_end:
            # Far-end crosstalk travels the length of the line whose NT it reaches or leaves.
            direct_s = _direct_delay_s(swept_hz, np.einsum("knn->kn", h))
            self._line_delay_s += direct_s[:, None] if name == "h_down" else direct_s
        self._delay_s = _nearest_delay_s(swept_hz, h, self._line_delay_s)
        self._slow = h / _turning(swept_hz, self._delay_s)

    def at(self, hz: Array, straight: Callable[[Array], Array]) -> Array:
        """The gains at `hz`. `straight` interpolates linearly from the sweep to there."""
        slow = self._slow
        between = straight(abs(slow)) * np.exp(1j * straight(np.unwrap(np.angle(slow), axis=0)))
        if self._is_far_end:  # crosstalk passes close to zero, where its phase jumps
            between = np.where(np.eye(slow.shape[1], dtype=bool), between, straight(slow))
        return between * _turning(hz, self._delay_s)

    def _is_lost(self, spacing_hz: float) -> Array:
        """Whether interpolation errs around each inner point of each path.

        A point misses the straight line between its neighbours by about four times that error.
        """
        slow, step_hz = self._slow, np.diff(self._hz)[:, None, None]
        before, after = step_hz[:-1], step_hz[1:]
        error = abs(slow[1:-1] - (after * slow[:-2] + before * slow[2:]) / (before + after)) / 4
        size, direct = abs(slow[1:-1]), abs(np.einsum("knn->kn", slow[1:-1]))
        direct = direct[:, :, None] if self._name == "h_down" else direct[:, None, :]
        strays = abs(self._delay_s - self._line_delay_s) * after > 0.25
        lost = (error > np.maximum(_LOST_ERROR * size, _HARMLESS_ERROR * direct)) | (
            strays & (size > _HARMLESS_ERROR * direct)
        )
        return lost & (np.maximum(before, after) > 1.5 * spacing_hz)

    def _hides_whole_turns(self, step_hz: float) -> bool:
        """Whether a line's delay seems too short for the way its loss grows with frequency."""
        direct = np.einsum("knn->kn", self._slow)
        known = direct.all(axis=0) & direct.imag.any(axis=0)
        if not known.any():
            return False
        length_db = np.polyfit(np.sqrt(self._hz / 1e6), -20 * np.log10(abs(direct[:, known])), 1)[0]
        least_s = _LEAST_DELAY_S_PER_DB * length_db
        return bool(((self._delay_s.diagonal()[known] < least_s) & (least_s * step_hz > 0.15)).any())

    def remark(self, spacing_hz: float) -> str | None:
        """What a user should know of the phase between the points, if anything."""
        step_hz = float(np.diff(self._hz).max())
        if not self._is_far_end or step_hz <= 1.5 * spacing_hz:
            return None
        lost = self._is_lost(spacing_hz)
        # One point of many may be a path's passing close to zero, where its phase hardly matters.
        often = lost.sum(axis=0) > max(_LOST_SHARE * len(lost), len(lost) > _FEW_POINTS)
        lost = np.count_nonzero(lost[:, often], axis=1) > 0
        advice = "so the tones between its points may be wrong and overloaded; sweep in smaller steps"
        if lost.any():
            low_mhz, high_mhz = self._hz[:-2][lost][0] / 1e6, self._hz[2:][lost][-1] / 1e6
            return (
                f"warning: the phase of {self._name} cannot be followed in places from {low_mhz:.4g} to "
                f"{high_mhz:.4g} MHz, even without the cable's delay, {advice}"
            )
        if self._hides_whole_turns(step_hz):
            return (
                f"warning: the phase of {self._name} cannot be followed: its delay is too short for its "
                f"loss, as if it made whole turns within a step of {step_hz / 1e6:.3g} MHz, {advice}"
            )
        delay_s = self._delay_s.diagonal().max()
        if delay_s * step_hz > 0.5:
            return (
                f"the phase of {self._name} is taken to make up to {delay_s * step_hz:.2g} turns in a step, "
                f"for a delay of {delay_s * 1e9:.0f} ns; check that against the cable, at about 5 ns a metre"
            )
        return None
