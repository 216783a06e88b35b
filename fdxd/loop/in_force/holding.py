"""Leaves tones as they are while they are safe and rewriting them would gain next to nothing.

A DPU must rewrite its tables for each tone that differs, so it wants few. Arrays are (direction, line, tone).
"""

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import books
from fdxd.kernels.bits import log2
from fdxd.kernels.lanes import Lane, where
from fdxd.kernels.layout import Indices, take_all
from fdxd.kernels.pointwise import pointwise
from fdxd.loop.selling.steering import Service
from fdxd.loop.selling.utility import Utility
from fdxd.model.positions import span
from fdxd.problem.gate import Both, Checked
from fdxd.problem.loading import Loaded
from fdxd.problem.problem import Problem, Table, weighted

Tones = NDArray[np.bool_]

_SHARE_OF_BAND = 0.25  # a mean gain below this much of the margin's band is next to nothing
_STILL_SETTLING_BITS = 0.015  # but a tone that was just rewritten follows its mode down to this gain
_LAG = 0.005  # of the service's value: the most that small gains, each not worth a rewrite, may add up to
_WORTH_A_STEP = 0.004  # of the value: what the channel has added and taken, since all tones were solved
_SCALED_AWAY = 0.05  # of the rewritten tones' power. For a larger want, further tones are rewritten.
_ROUNDS = 4


@pointwise(outputs=2)
def _drift(now: Lane, then: Lane, bits: Lane, gap: float, top: float, band: float) -> tuple[Lane, Lane]:
    """The bits that a new SINR adds to an old one, and 1 where that has lifted a margin out of its band."""
    is_loose = where(now > then * band, where(bits < 1.0, 0.0, 1.0), 0.0)
    return log2((gap + min(now, top)) / (gap + min(then, top))), is_loose


class Holding:
    """What each tone was like when it was written."""

    def __init__(self, problem: Problem, loaded: Loaded, settling: bool) -> None:
        self._basis, self._sinrs = loaded.basis.copy(), loaded.sent.sinrs.copy()
        self._drift_bits = np.zeros_like(self._basis)  # what the channel has since added to what it carries
        self._settling = np.full(problem.tones, settling)
        self.outdated = np.zeros(problem.tones, bool)
        self._moved_when_solved = 0.0
        self._band_bits = _SHARE_OF_BAND * float(np.log2(problem.up.gap / problem.up.least_gap).mean())

    def note_written(self, tones: Indices, loaded: Loaded) -> None:
        books.write(tones, (self._basis, loaded.basis), (self._sinrs, loaded.sent.sinrs))
        self._drift_bits[:, :, (at := span(tones))], self._settling[at], self.outdated[at] = 0, True, False

    def note_measured(self, problem: Problem, tones: Indices, bits: Both, sinrs: Both) -> Tones:
        """Book the SINRs that these tones have now. Returns where a margin has risen out of the band."""
        way, count = problem.up, len(tones)
        spectra = (
            values.reshape(2 * problem.lines, -1) for values in (sinrs, take_all(self._sinrs, tones), bits)
        )
        limits = (np.tile(values, 2) for values in (way.gap, way.cap_sinr, way.gap / way.least_gap))
        drift_bits, is_loose = _drift(*spectra, *limits)
        self._drift_bits[:, :, span(tones)] = drift_bits.reshape(sinrs.shape)[:, :, :count]
        return np.asarray(is_loose.max(axis=0)[:count] > 0)

    def has_moved(self, utility: Utility, bits: Table) -> bool:
        """Whether a step on all tones is due. Beams that lag behind a mean show as drift either way."""
        moved = weighted(utility.slopes(bits), abs(self._drift_bits).sum(axis=2)) / (utility.value(bits) or 1)
        self._moved_when_solved = min(self._moved_when_solved, moved)
        if is_due := moved > self._moved_when_solved + _WORTH_A_STEP:
            self._moved_when_solved = moved
        return is_due

    def choose(
        self, tones: Indices, new: Checked, must_go: Tones, old: tuple[Table, Both, Table], service: Service
    ) -> Tones:
        """Choose the tones to rewrite. `old` is the bits in force, their wires, and the spare power."""
        at, (now, wires, spare), utility = span(tones), old, service.utility
        slopes = utility.slopes(now)
        # What the mode adds, as against the channel.
        gain, users, more = books.gains(self._basis, self._drift_bits, tones, new.loadings, slopes)
        users *= np.where(self._settling[at], min(_STILL_SETTLING_BITS, self._band_bits), self._band_bits)
        better = gain > users + 1e-3 * max(slopes.ravel().tolist())
        self._settling[at] = False

        # The needs: power for the rewritten tones, each user's floor, and a value near the mode's.
        value = utility.value(now)
        progress, lag = utility.capped_value(now + more) - value, _LAG * value
        is_real = (
            progress > 0 and np.count_nonzero(better) and 2 * gain.sum() > gain[better].sum()
        )  # else others pay
        has_floors = utility.has_minimum or utility.has_maximum
        if not (is_real or np.count_nonzero(must_go) or progress > lag or has_floors):
            return must_go
        more_bits = new.loadings[:, :, : len(tones)] - self._basis[:, :, at]
        within_reach = more_bits.sum(axis=2, dtype=float)
        wanted_bits = np.minimum(service.floors(now + within_reach) - now, within_reach)
        frees = wires[:, :, at] - (1 - _SCALED_AWAY) * new.wires[:, :, : len(tones)]
        brings = np.vstack(
            [np.concatenate([frees, more_bits]).reshape(-1, len(tones)), gain], dtype=np.float32
        )
        have = np.append([spare, -wanted_bits], lag / 2 - progress if progress > lag else np.inf)

        if is_real:
            chosen = _enough(must_go | better, brings, have)
            if progress > lag or chosen.sum() <= 2 * (must_go | better).sum():
                return chosen
        return _enough(must_go.copy(), brings, have)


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
