"""Leaves tones as they are while they are safe and rewriting them would gain next to nothing.

A DPU must rewrite its tables for each tone that differs, so it wants few. Arrays are (direction, line, tone).
"""

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.layout import Indices, span
from fdxd.link.gate import Both, Checked
from fdxd.link.loading import Loaded
from fdxd.link.problem import Problem, Table, column
from fdxd.loop.in_force import InForce
from fdxd.loop.service import Service

Tones = NDArray[np.bool_]

_SHARE_OF_BAND = 0.25  # a mean gain below this much of the margin's band is next to nothing
_STILL_SETTLING_BITS = 0.015  # but a tone that was just rewritten follows its mode down to this gain
_LAG = 0.005  # of the service's value: the most that small gains, each not worth a rewrite, may add up to
_SCALED_AWAY = 0.05  # of the rewritten tones' power. For a larger want, further tones are rewritten.
_ROUNDS = 4


class Holding:
    """What each tone was like when it was written."""

    def __init__(self, loaded: Loaded, tones: int, settling: bool) -> None:
        self._basis, self._sinrs = loaded.basis[:, :, :tones].copy(), loaded.sent.sinrs[:, :, :tones].copy()
        self._drift_bits = np.zeros_like(self._basis)  # what the channel has since added to what it carries
        self._must_go, self._settling = np.zeros(tones, bool), np.full(tones, settling)

    def note_written(self, tones: Indices, loaded: Loaded) -> None:
        at, count = span(tones), len(tones)
        self._basis[:, :, at], self._sinrs[:, :, at] = (
            loaded.basis[:, :, :count],
            loaded.sent.sinrs[:, :, :count],
        )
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

    def must_go(self, tones: Indices) -> Tones:
        return self._must_go[tones]

    def choose(self, problem: Problem, tones: Indices, new: Checked, old: InForce, service: Service) -> Tones:
        """Which of these tones to rewrite."""
        way, at, bits = problem.up, span(tones), new.loadings[:, :, : len(tones)]
        more_bits = bits - self._basis[:, :, at]
        gains = more_bits - self._drift_bits[:, :, at]  # what the mode adds, as against the channel
        now = old.bits.sums
        slopes = service.slopes(now).astype(np.float32).ravel()
        gain, users = (slopes @ values.reshape(len(slopes), -1) for values in (gains, np.minimum(bits, 1)))
        band_bits = _SHARE_OF_BAND * float(np.log2(way.gap / way.least_gap).mean())
        least = np.where(self._settling[at], min(_STILL_SETTLING_BITS, band_bits), band_bits)
        better, must_go = gain > least * users + 1e-3 * slopes.max(), self.must_go(tones)
        self._settling[at] = False

        # The needs: power for the rewritten tones, each user's floor, and a value near the mode's.
        progress, lag = service.progress(now, now + gains.sum(axis=2, dtype=float)), _LAG * service.value(now)
        is_real = progress > 0 and better.any() and 2 * gain.sum() > gain[better].sum()  # else others pay
        if not (is_real or must_go.any() or progress > lag or service.has_floors):
            return must_go
        within_reach = more_bits.sum(axis=2, dtype=float)
        wanted_bits = np.minimum(service.floors(now + within_reach) - now, within_reach)
        frees = old.wires.at(tones) - (1 - _SCALED_AWAY) * new.wires[:, :, : len(tones)]
        brings = np.vstack([np.concatenate([frees, more_bits]).reshape(-1, len(tones)), gain])
        have = np.append([old.spare, -wanted_bits], lag / 2 - progress if progress > lag else np.inf)

        if is_real:
            chosen = _enough(must_go | better, brings, have)
            if progress > lag or chosen.sum() <= 2 * (must_go | better).sum():
                return chosen
        return _enough(must_go, brings, have)


def _enough(chosen: Tones, brings: NDArray[np.float32], have: Table) -> Tones:
    """With enough further tones that `have`, plus what each of them `brings`, is nowhere negative."""
    have = have + 1e-3
    for _ in range(_ROUNDS):
        if chosen.all() or not (short := (now := have + brings @ chosen) < 0).any():
            return chosen
        helps = (brings[short] / -now[short, None]).sum(axis=0)
        ranked = np.flatnonzero(~chosen)
        ranked = ranked[np.argsort(-helps[ranked])]
        met = (now[short, None] + brings[short][:, ranked].cumsum(axis=1) >= 0).all(axis=0)
        chosen[ranked[: met.argmax() + 1] if met.any() else ranked] = True
    return np.ones_like(chosen)
