"""Leaves tones as they are while they are safe and rewriting them would gain next to nothing.

A DPU must rewrite its tables for each tone that differs, so it wants few. Arrays are (direction, line, tone).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.layout import Indices, span
from fdxd.link.gate import Both, Checked
from fdxd.link.problem import Problem, Table, column

Tones = NDArray[np.bool_]

_SHARE_OF_BAND = 0.25  # a mean gain below this much of the margin's band is next to nothing
_STILL_SETTLING_BITS = 0.015  # but a tone that was just rewritten follows its mode down to this gain
_LAG = 0.02  # of a user's rate: the most that its held tones may leave it behind the mode
_SCALED_AWAY = 0.1  # of the rewritten tones' power. For a larger want, further tones are rewritten.
_ROUNDS = 4


class Slack(NamedTuple):
    """Of the whole allocation in force, (direction, line)."""

    power: Table  # what is left of each budget
    bits: Table
    above_minimum: Table  # bits beyond the minimum rate; infinite where there is none


class Holding:
    """What each tone was like when it was written."""

    def __init__(self, basis: Both, sinrs: Both, tones: int) -> None:
        """`basis` is the mode's continuous bits, before any scaling, rounding or trimming."""
        self._basis, self._sinrs = basis[:, :, :tones].copy(), sinrs[:, :, :tones].copy()
        self._drift_bits = np.zeros_like(self._basis)  # what the channel has since added to what it carries
        self._must_go, self._settling = np.zeros(tones, bool), np.ones(tones, bool)

    def note_written(self, tones: Indices, basis: Both, sinrs: Both) -> None:
        at, count = span(tones), len(tones)
        self._basis[:, :, at], self._sinrs[:, :, at] = basis[:, :, :count], sinrs[:, :, :count]
        self._drift_bits[:, :, at], self._must_go[at], self._settling[at] = 0, False, True

    def note_measured(self, problem: Problem, tones: Indices, bits: Both, sinrs: Both, unsafe: Tones) -> None:
        """The tones in force have these SINRs now. A margin may leave the band on either side."""
        way, then = problem.up, self._sinrs[:, :, span(tones)]
        gap, top = column(way.gap), column(way.cap_sinr)
        loose = (sinrs > then * column(way.gap / way.least_gap)) & (bits >= 1)
        self._must_go[tones] = unsafe | loose.any(axis=(0, 1))
        self._drift_bits[:, :, span(tones)] = np.log2(
            (gap + np.minimum(sinrs, top)) / (gap + np.minimum(then, top))
        )

    def note_unsafe(self, tones: Indices) -> None:
        self._must_go[tones] = True

    def must_all_go(self, tones: Indices) -> bool:
        return bool(self._must_go[tones].all())

    def choose(self, problem: Problem, tones: Indices, new: Checked, wires: Both, slack: Slack) -> Tones:
        """Which of these tones to rewrite. `wires` is what they now send."""
        way, bits = problem.up, new.loadings[:, :, : len(tones)]
        more_bits = bits - self._basis[:, :, span(tones)]
        weights = problem.weights.astype(np.float32).ravel()
        gain = weights @ (more_bits - self._drift_bits[:, :, span(tones)]).reshape(len(weights), -1)
        users = weights @ np.minimum(bits, 1).reshape(len(weights), -1)
        band_bits = _SHARE_OF_BAND * float(np.log2(way.gap / way.least_gap).mean())
        least = np.where(self._settling[tones], min(_STILL_SETTLING_BITS, band_bits), band_bits)
        chosen = self._must_go[tones] | (gain > least * users + 1e-3 * weights.max())
        self._settling[tones] = False
        return _enough(chosen, new.wires[:, :, : len(tones)], wires, more_bits, slack)


def _enough(chosen: Tones, new_wires: Both, wires: Both, more_bits: Both, slack: Slack) -> Tones:
    """With enough further tones to give the chosen their power, and each user nearly the mode's rate."""
    # What rewriting a tone brings towards each need, and how much of each is there with none rewritten.
    brings = np.concatenate([wires - (1 - _SCALED_AWAY) * new_wires, more_bits]).reshape(-1, len(chosen))
    lead = more_bits.sum(axis=2, dtype=float)
    wanted = np.maximum(lead - _LAG * slack.bits - 1, np.minimum(-slack.above_minimum, lead))
    have = np.concatenate([slack.power, -wanted]).ravel()
    for _ in range(_ROUNDS):
        if chosen.all() or not (short := (now := have + brings @ chosen) < 0).any():
            return chosen
        helps = (brings[short] / -now[short, None]).sum(axis=0)
        ranked = np.flatnonzero(~chosen)
        ranked = ranked[np.argsort(-helps[ranked])]
        met = (now[short, None] + brings[short][:, ranked].cumsum(axis=1) >= 0).all(axis=0)
        chosen[ranked[: met.argmax() + 1] if met.any() else ranked] = True
    return np.ones_like(chosen)
