"""Whole bits, with the powers adjusted to them.

Rounding down and sending only the power that those bits need frees some of each budget, and lowers the
crosstalk. That is spent one bit at a time, on all tones at once: each tone tries its cheapest bit, the powers
of all its users are solved anew, and the cheapest trials that fit under the mask and the budgets stay.
Beams and filters are held. Arrays are (direction, line, tone), upstream first.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Spectrum, couple, wire_psd
from fdxd.kernels.power import least_psd
from fdxd.link.gate import Checked
from fdxd.link.mode import Proposal
from fdxd.link.problem import Problem
from fdxd.link.sinr import TINY, disturbance_up, outside_noise

Both = NDArray[np.float32]

_SINR_MARGIN = 1.002  # so that the gate, which rounds against itself, still finds each bit
_POWER_MARGIN = 1 - 1e-4  # so that it scales nothing
_ECHO_ROUNDS = 4
_TRIALS_PER_LINE, _MORE_TRIALS = 10, 30
_SPENT_IN_A_TRIAL = 0.5  # of what a line has left, so that its price can rise in time


class _Powers:
    """What a bit loading needs through the beams and filters of a checked proposal."""

    def __init__(self, problem: Problem, checked: Checked) -> None:
        self._problem, self._start, self._filters = problem, checked.proposal, checked.filters
        self._up, self._down = (
            problem.crosstalk_up(checked.filters),
            problem.crosstalk_down(self._start.beams),
        )
        self._per_sinr = problem.gap * _SINR_MARGIN / (np.array([self._up.direct, self._down.direct]) + TINY)
        self._fext_up = couple(self._up.leakage, self._start.psd_up, transposed=True)
        psd_down = self._start.psd_down
        self._doubt_down = self._down.bounds(psd_down, at_filters=False)[1] - couple(
            self._down.leakage, psd_down
        )
        self._noise_up = self._noise_at_filters(psd_down)

    def _noise_at_filters(self, psd_down: Spectrum) -> Spectrum:
        """With echo and the gate's allowance for rounding, but without FEXT."""
        start = self._start
        heard = disturbance_up(self._problem, self._filters, start.psd_up, start.beams, psd_down)[1]
        return np.maximum(heard - self._fext_up, 1e-6 * heard)

    def next_bit(self, bits: Both, psd_up: Spectrum, psd_down: Spectrum) -> Both:
        """The PSD that one more bit would take if no other user answered it."""
        up = self._noise_up + couple(self._up.leakage, psd_up, transposed=True)
        down = outside_noise(self._problem, psd_up) + couple(self._down.leakage, psd_down)
        return np.asarray(np.exp2(bits) * self._per_sinr * np.array([up, down]) + TINY, np.float32)

    def needed(self, bits: Both) -> tuple[Both, Both]:
        """Symbol PSDs, and PSDs on the wire. They are not finite on a tone that cannot carry the bits."""
        ratio, noise_up = (np.exp2(bits) - 1) * self._per_sinr, self._noise_up
        for more in reversed(range(1 if self._problem.paths.echo is None else _ECHO_ROUNDS)):
            up = least_psd(self._up.leakage, ratio[0], noise_up, transposed=True)
            down = least_psd(
                self._down.leakage, ratio[1], outside_noise(self._problem, up) + self._doubt_down
            )
            if more:
                before, noise_up = noise_up, self._noise_at_filters(down)
                # Echo and NEXT feed each other. The last round allows for what is still to come.
                noise_up += (more == 1) * 2 * np.maximum(noise_up - before, 0)
        return np.array([up, down]), np.array([up, wire_psd(self._start.beams, down)])


def whole_bits(problem: Problem, checked: Checked) -> Generator[None, None, Proposal]:
    """Yields after each trial. The gate's bits for the proposal, rounded down, are the loading."""
    powers, tones = _Powers(problem, checked), np.arange(problem.mask.shape[1])
    weights = np.array([problem.weights_up, problem.weights_down])
    budgets, mask = (
        np.array([problem.up.budget, problem.down.budget]) * _POWER_MARGIN,
        problem.mask * _POWER_MARGIN,
    )

    carried = np.array([checked.bits_up, checked.bits_down])
    bits = np.floor(carried)
    for _ in range(2):  # a tone that has nothing to spare for the margins gives up its tightest bits
        psd, wire = powers.needed(bits)
        tight = ~(wire <= mask).all(axis=(0, 1))
        bits[:, :, tight] = np.floor(np.maximum(carried[:, :, tight] - 0.02, 0))
    psd[:, :, tight] = np.array([checked.proposal.psd_up, checked.proposal.psd_down])[:, :, tight]
    wire[:, :, tight] = checked.wires[:, :, tight]

    own = powers.next_bit(bits, *psd)
    # From a bit's own share of a budget to its whole cost.
    markup = np.where(weights > 0, 1 / weights, np.inf)
    for _ in range(_TRIALS_PER_LINE * problem.lines + _MORE_TRIALS):
        yield
        left = np.maximum(budgets - wire.sum(axis=2, dtype=float), 1e-9 * budgets).astype(np.float32)[
            :, :, None
        ]
        guess = np.where(bits + 1 <= problem.max_bits, markup * own / left, np.inf).reshape(-1, len(tones))
        chosen = *np.divmod(guess.argmin(axis=0), problem.lines), tones
        if not (open_ := np.isfinite(guess.min(axis=0))).any():
            break
        trial = bits.copy()
        trial[chosen] += open_
        trial_psd, trial_wire = powers.needed(trial)
        shares = np.maximum(trial_wire - wire, 0) / left
        fits = open_ & (trial_wire <= mask).all(axis=(0, 1)) & (shares.max(axis=(0, 1)) < 1)
        cost = np.where(fits, shares.sum(axis=(0, 1)) / weights[chosen], np.inf)
        markup[chosen] = np.where(fits, cost * left[chosen[0], chosen[1], 0] / own[chosen], np.inf)

        ranked = np.argsort(cost)[: -(-int(fits.sum()) // 3)]  # the rest may do better with a later bit
        spent = shares[:, :, ranked].cumsum(axis=2).max(axis=(0, 1), initial=0)
        kept = ranked[: max(np.searchsorted(spent, _SPENT_IN_A_TRIAL), 1)]
        for held, tried in ((bits, trial), (psd, trial_psd), (wire, trial_wire)):
            held[:, :, kept] = tried[:, :, kept]
        own[chosen[0][kept], chosen[1][kept], kept] *= 2
    return replace(checked.proposal, psd_up=psd[0], psd_down=psd[1], filters=checked.filters)
