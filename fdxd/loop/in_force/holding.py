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
from fdxd.loop.selling.steering import Steering
from fdxd.loop.selling.utility import Utility
from fdxd.model.positions import span
from fdxd.problem.gate import Both, Checked
from fdxd.problem.loading import Loaded
from fdxd.problem.problem import ByUser, Problem, weighted

ToneFlags = NDArray[np.bool_]  # one for each tone

_SHARE_OF_BAND = 0.25  # a mean gain below this much of the margin's band is next to nothing
_STILL_FOLLOWING_BITS = 0.015  # but a tone that was just rewritten follows its mode down to this gain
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

    def __init__(self, problem: Problem, loaded: Loaded, was_just_written: bool) -> None:
        band_bits = float(np.log2(problem.up.gap / problem.up.least_gap).mean())
        self.outdated = np.zeros(problem.tones, bool)  # the tones that are safe, but should be rewritten
        self._basis = loaded.basis.copy()  # the continuous bits behind each loading
        self._sinrs = loaded.sent.sinrs.copy()  # as they were when each tone was written
        self._drift_bits = np.zeros_like(self._basis)  # what the channel has since added to what it carries
        self._was_just_written = np.full(problem.tones, was_just_written)  # by the last step, for each tone
        self._drift_when_solved = 0.0  # as a share of the value, at the last step on all tones
        self._least_gain_bits = _SHARE_OF_BAND * band_bits  # for each of its users, to rewrite a tone

    def note_written(self, tones: Indices, loaded: Loaded) -> None:
        books.write(tones, (self._basis, loaded.basis), (self._sinrs, loaded.sent.sinrs))
        at = span(tones)
        self._drift_bits[:, :, at] = 0
        self._was_just_written[at] = True
        self.outdated[at] = False

    def rebase(self, loadings: Both) -> None:
        self._basis = loadings.copy()
        self._drift_bits[:] = 0

    def note_measured(self, problem: Problem, tones: Indices, bits: Both, sinrs: Both) -> ToneFlags:
        """Book the SINRs that these tones have now. Returns where a margin has risen out of the band."""
        way = problem.up
        written_sinrs = take_all(self._sinrs, tones)
        spectra = [values.reshape(2 * problem.lines, -1) for values in (sinrs, written_sinrs, bits)]
        limits = [np.tile(values, 2) for values in (way.gap, way.cap_sinr, way.gap / way.least_gap)]
        drift_bits, is_loose = _drift(*spectra, *limits)
        self._drift_bits[:, :, span(tones)] = drift_bits.reshape(sinrs.shape)[:, :, : len(tones)]
        return np.asarray(is_loose.max(axis=0)[: len(tones)] > 0)

    def has_drifted(self, utility: Utility, bits: ByUser) -> bool:
        """Whether a step on all tones is due. Beams that lag behind a mean show as drift either way."""
        drift_bits = abs(self._drift_bits).sum(axis=2).astype(float)
        drift = weighted(utility.slopes(bits), drift_bits) / (utility.value(bits) or 1)
        is_due = drift > self._drift_when_solved + _WORTH_A_STEP
        if is_due or drift < self._drift_when_solved:
            self._drift_when_solved = drift
        return is_due

    def choose(
        self,
        tones: Indices,
        new: Checked,
        must_go: ToneFlags,
        steering: Steering,
        *,
        bits: ByUser,
        wires: Both,
        spare: ByUser,
    ) -> ToneFlags:
        """Choose which of these tones to rewrite. `bits`, `wires` and `spare` power are those in force."""
        at = span(tones)
        utility = steering.utility
        slopes = utility.slopes(bits)

        # What the mode adds, as against what the channel has added.
        gain, users, added_bits = books.gains(self._basis, self._drift_bits, tones, new.loadings, slopes)
        following_bits = min(_STILL_FOLLOWING_BITS, self._least_gain_bits)
        least_gain = users * np.where(self._was_just_written[at], following_bits, self._least_gain_bits)
        is_better = gain > least_gain + 1e-3 * max(slopes.ravel().tolist())
        self._was_just_written[at] = False

        value = utility.value(bits)
        progress = utility.capped_value(bits + added_bits) - value
        most_lag = _LAG * value
        is_lagging = progress > most_lag
        # A gain is not real if the other tones pay for half of it.
        is_real = progress > 0 and np.count_nonzero(is_better) and 2 * gain.sum() > gain[is_better].sum()
        has_floors = utility.has_minimum or utility.has_maximum
        if not (is_real or np.count_nonzero(must_go) or is_lagging or has_floors):
            return must_go

        # The needs: power for the rewritten tones, each user's floor, and a value near the mode's.
        more_bits = new.loadings[:, :, : len(tones)] - self._basis[:, :, at]
        within_reach = more_bits.sum(axis=2, dtype=float)
        wanted_bits = np.minimum(steering.floors(bits + within_reach) - bits, within_reach)
        freed = wires[:, :, at] - (1 - _SCALED_AWAY) * new.wires[:, :, : len(tones)]
        brings_users = np.concatenate([freed, more_bits]).reshape(-1, len(tones))
        brings = np.vstack([brings_users, gain], dtype=np.float32)
        spare_value = most_lag / 2 - progress if is_lagging else np.inf
        have = np.append([spare, -wanted_bits], spare_value)

        if is_real:
            wanted = must_go | is_better
            chosen = _enough(wanted, brings, have)
            if is_lagging or chosen.sum() <= 2 * wanted.sum():
                return chosen
        return _enough(must_go, brings, have)


def _enough(wanted: ToneFlags, brings: NDArray[np.float32], have: ByUser) -> ToneFlags:
    """These tones, and enough others that `have`, plus what each of them `brings`, is nowhere negative.

    `brings` is (need, tone), and `have` has one entry for each need.
    """
    chosen = wanted.copy()
    for _ in range(_ROUNDS):
        if chosen.all():
            return chosen
        now = have + 1e-3 + brings @ chosen
        is_short = now < 0
        if not is_short.any():
            return chosen
        helps = (brings[is_short] / -now[is_short, None]).sum(axis=0)
        ranked = np.flatnonzero(~chosen)
        ranked = ranked[np.argsort(-helps[ranked])]
        is_met = (now[is_short, None] + brings[is_short][:, ranked].cumsum(axis=1) >= 0).all(axis=0)
        count = is_met.argmax() + 1 if is_met.any() else len(ranked)
        chosen[ranked[:count]] = True
    return np.ones_like(chosen)
