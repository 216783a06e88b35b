"""FDX-DD-DSB, Algorithm 2: DSB on the upstream and the dual upstream, under fixed multipliers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fdxd import InputError
from fdxd.kernels import Crosstalk, Filters, Spectrum, Vectors, couple
from fdxd.modes import Iterate, ModeSettings, Problem, Proposal, listen
from fdxd_plugins.dual_domain import DualDomain
from fdxd_plugins.duality import to_dual

_TINY = 1e-20


class DdDsbSettings(ModeSettings, frozen=True):
    """The `[modes.dd-dsb]` table."""

    update: Literal["alternating", "jacobi", "gauss-seidel"] = "alternating"
    # The paper starts from silence. Under strong NEXT, Jacobi then switches both directions on and off
    # together for ever, and Gauss-Seidel gives the tone to whoever comes first.
    start: Literal["zero-forcing", "silence"] = "zero-forcing"
    step_decay: float = 0.0  # epsilon in line 8
    inner_iterations: int = 10
    inner_tolerance: float = 1e-4  # relative, of the Lagrangian

    def __post_init__(self) -> None:
        if not (0 <= self.step_decay < 1 and 0 <= self.inner_tolerance < 1):
            raise InputError("step_decay and inner_tolerance must be 0 or more, and less than 1")
        if not 1 <= self.inner_iterations <= 1000:
            raise InputError("inner_iterations must be from 1 to 1000")


@dataclass
class _Mac:
    """One of the two multiple-access channels in (28)."""

    problem: Problem
    filters_for: Callable[[Spectrum], Filters]
    crosstalk_for: Callable[[Vectors], Crosstalk]  # with the leakage [source, victim]
    weights: Spectrum
    multiplier: Spectrum  # lambda, or in the dual channel the NT's noise
    top: Spectrum | float
    psd: Spectrum
    cost: Spectrum  # the multiplier plus the price, from the last answer

    def __post_init__(self) -> None:
        self.filters = self.filters_for(self.psd)

    def answer(self, next_price: Spectrum) -> Spectrum:
        """Equations (34) to (36), with a capped user priced by the cap's multiplier."""
        gap, cap_sinr, (vectors, gain, direct) = self.problem.gap, self.problem.cap_sinr, self.filters
        per_gain = 1 / (gain + _TINY)
        at_cap = np.where(gain * self.top > cap_sinr, self.cost * (gap + cap_sinr) * per_gain, np.inf)
        sinr = self.psd * gain
        phi = np.minimum(self.weights, at_cap) * (sinr / (gap + sinr)) * (gain / (direct + _TINY))
        self.cost = self.multiplier + couple(self.crosstalk_for(vectors).leakage, phi) + next_price
        return np.clip(
            self.weights / self.cost - gap * per_gain, 0, np.minimum(self.top, cap_sinr * per_gain)
        )

    def move(self, target: Spectrum, step: float, users: Any) -> None:
        self.psd = self.psd.copy()
        self.psd[users] += step * (target - self.psd)[users]
        self.filters = self.filters_for(self.psd)

    def lagrangian(self) -> float:
        sinr = np.minimum(self.psd * self.filters.gain, self.problem.cap_sinr)
        return float(
            (self.weights * np.log1p(sinr / self.problem.gap) - self.multiplier * self.psd).sum(dtype=float)
        )


class DdDsb(DualDomain):
    """FDX-DD-DSB: a local optimum of each tone in the dual domain, inside a search for the multipliers."""

    Settings = DdDsbSettings
    settings: DdDsbSettings

    def __init__(self, problem: Problem, settings: DdDsbSettings, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self._psds = np.zeros_like(problem.mask), np.zeros_like(problem.mask)
        if previous is None and settings.start == "zero-forcing":
            previous = Iterate.zero_forcing(problem).proposal
        if previous is not None:
            noise = problem.paths.noise_down + couple(problem.paths.next, previous.psd_up)
            psd_dual = to_dual(problem, previous.beams, previous.psd_down, self.down.diagonal, noise)
            self._psds = previous.psd_up, psd_dual
        self._costs = np.full_like(problem.mask, 1e6), np.full_like(problem.mask, 1e6)
        self._sweeps = 0

    def _macs(self) -> tuple[_Mac, _Mac]:
        problem, paths = self.problem, self.problem.paths
        up = _Mac(
            problem,
            filters_for=lambda psd: listen(problem, psd),
            crosstalk_for=problem.crosstalk_up,
            weights=problem.weights_up,
            multiplier=self.up.diagonal,
            top=problem.mask,
            psd=self._psds[0],
            cost=self._costs[0],
        )
        dual = _Mac(
            problem,
            filters_for=self.dual_filters,
            crosstalk_for=problem.crosstalk_down,
            weights=problem.weights_down,
            multiplier=paths.noise_down,
            top=1e20,
            psd=self._psds[1],
            cost=self._costs[1],
        )
        return up, dual

    def _sweep(self, up: _Mac, dual: _Mac, step: float) -> None:
        """Update every user once."""
        coupling, rule = self.problem.paths.next, self.settings.update
        groups = range(self.problem.lines) if rule == "gauss-seidel" else [slice(None)]
        before = up.psd
        for users in groups:
            up.move(up.answer(couple(coupling, dual.psd, transposed=True)), step, users)
        for users in groups:
            dual.move(dual.answer(couple(coupling, before if rule == "jacobi" else up.psd)), step, users)

    def maximise(self) -> tuple[Spectrum, Spectrum]:
        (up, dual), step, value = self._macs(), 1.0, np.inf
        for _ in range(self.settings.inner_iterations):
            self._sweep(up, dual, step)
            self._sweeps += 1
            step *= 1 - step * self.settings.step_decay
            coupled = float((couple(self.problem.paths.next, up.psd) * dual.psd).sum(dtype=float))
            before, value = value, up.lagrangian() + dual.lagrangian() - coupled
            if abs(value - before) <= self.settings.inner_tolerance * abs(value):
                break
        self._psds, self._costs = (up.psd, dual.psd), (up.cost, dual.cost)
        self.details = {"sweeps": self._sweeps}
        return self._psds
