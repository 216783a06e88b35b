"""WMMSE for full duplex and many tones, the paper's point of comparison in section VI-B.

With the MMSE receivers and their weights 1 + SINR held, each transmit amplitude minimises a quadratic. Its
curvature is the same sum as FDX-PD-DSB's price, plus the user's own term. That own term is what slows WMMSE
at a high SINR.
"""

import math
from typing import Any

import numpy as np

from fdxd import InputError, Profile
from fdxd.kernels import wire_psd
from fdxd.modes import Iterate, Mode, Problem, Proposal, aim
from fdxd_plugins.multipliers import Multipliers

_PASSES = 30
_BISECTIONS = 24
_TINY = 1e-20


class Wmmse(Mode):
    """WMMSE: weighted minimum mean square error, by block coordinate descent."""

    transceivers = ("linear",)
    takes_errors = takes_mixed_lines = False
    limits = "rate and weighted MSE are equivalent only for linear filters with no SNR gap and no bit cap"

    @classmethod
    def check(cls, profile: Profile, settings: Any, lines: int, tones: int) -> None:
        if profile.snr_gap_db or profile.margin_db or profile.max_bits < math.inf:
            raise InputError(f"needs snr_gap_db = 0, margin_db = 0 and max_bits = inf: {cls.limits}")

    def __init__(self, problem: Problem, settings: Any, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self._state = Iterate.start(problem, previous)
        self._multipliers = Multipliers(problem, downstream=True)

    def update(self, problem: Problem, tones: Any) -> None:
        super().update(problem, tones)
        self._multipliers.restart()
        self._state.listen(problem)
        self._state.measure(problem)

    def _upstream(self) -> Any:
        problem, psd, gain = self.problem, self._state.psd_up, self._state.gain_up
        pull = problem.weights_up * np.sqrt(psd) * gain
        curvature = self._state.price_up(problem) + problem.weights_up * gain * (
            psd * gain / (1 + psd * gain)
        )

        def spent(level: Any) -> Any:
            return np.minimum((pull / (level[:, None].astype(np.float32) + curvature)) ** 2, problem.mask)

        low, high = problem.level_bounds(problem.up)
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            over = spent(middle).sum(axis=1, dtype=float) > problem.up.budget
            low, high = np.where(over, middle, low), np.where(over, high, middle)
        return spent(high)

    def _downstream(self) -> tuple[Any, Any]:
        problem, state, multipliers = self.problem, self._state, self._multipliers
        noise = state.noise_down(problem)
        phi, echo = state.price_down(problem, noise)
        pull = problem.weights_down * np.sqrt(state.signal) / noise
        beams_for = aim(problem, phi, echo)
        multipliers.restart()
        for _ in range(_PASSES):
            # By Sherman-Morrison, the user's own term only shortens the beam of (46a).
            beams, gain, direct = beams_for(multipliers.diagonal)
            psd = (pull * (gain / (1 + phi * gain))) ** 2 / (direct + _TINY)
            wire = wire_psd(beams, psd)
            multipliers.step(problem, wire)
            if abs(wire.sum(axis=1) / problem.down.budget - 1).max() < 1e-4:
                break
        return beams, psd

    def step(self) -> Proposal:
        state = self._state
        state.psd_up, (state.beams, state.psd_down) = self._upstream(), self._downstream()
        state.measure(self.problem)
        state.listen(self.problem)
        return state.proposal
