"""FDX-OSB, Algorithm 1."""

import math
from typing import Any

import numpy as np

from fdxd import InputError, Profile
from fdxd.kernels import Spectrum, spectrum
from fdxd.modes import ModeSettings, Problem, Proposal
from fdxd_plugins.dual_domain import DualDomain
from fdxd_plugins.grid_search import Half, half, search

_MAX_LINES = 8  # the work for one loading doubles with each line


class OsbSettings(ModeSettings, frozen=True):
    """The `[modes.osb]` table."""

    grid_bits: int = 20  # the top of the grid, unless the cap is lower
    max_pairs: float = 1e12  # tones times pairs of loadings; a larger search is refused

    def __post_init__(self) -> None:
        if not (1 <= self.grid_bits <= 40 and 1 <= self.max_pairs < math.inf):
            raise InputError("grid_bits must be from 1 to 40, and max_pairs 1 or more")

    def top(self, max_bits: float) -> int:
        return int(min(self.grid_bits, max_bits))


class Osb(DualDomain):
    """FDX-OSB: the exact optimum over whole bits, for up to about four lines."""

    Settings = OsbSettings
    settings: OsbSettings
    limits = f"{DualDomain.limits}, and the grid grows exponentially with the lines"

    @classmethod
    def check(cls, profile: Profile, settings: OsbSettings, lines: int, tones: int) -> None:
        if (
            lines > _MAX_LINES
            or tones * (settings.top(profile.max_bits) + 1) ** (2 * lines) > settings.max_pairs
        ):
            size = f"{tones} tones of {settings.top(profile.max_bits) + 1}^{2 * lines} loadings"
            remedy = "use fewer lines or tones, or raise modes.osb.max_pairs"
            raise InputError(f"would not finish: {lines} lines mean {size}; {remedy}")

    def __init__(self, problem: Problem, settings: OsbSettings, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self._bound_nats = math.inf

    def update(self, problem: Problem, tones: Any) -> None:
        super().update(problem, tones)
        self._bound_nats = math.inf

    def _halves(self) -> tuple[Half, Half]:
        problem, paths, tones = self.problem, self.problem.paths, self.problem.tones

        def by_tone(values: Spectrum) -> Any:
            return values[:, :tones].T.astype(float)

        covariance = by_tone(paths.noise_up)[:, :, None] * np.eye(problem.lines, dtype=complex)
        if paths.noise_columns is not None:
            columns = paths.noise_columns.matrices(tones).astype(complex)
            covariance += columns @ columns.mT.conj()
        h_up, h_down = (vectors.matrices(tones).astype(complex) for vectors in (paths.up, paths.down))
        gram_up = h_up.mT.conj() @ np.linalg.solve(covariance, h_up)
        gram_dual = h_down.mT.conj() @ (h_down / by_tone(self.down.diagonal)[:, :, None])
        return (
            half(
                gram_up,
                problem.up.disturbers,
                by_tone(problem.weights_up),
                self.up.level,
                by_tone(problem.mask),
            ),
            half(
                gram_dual,
                problem.down.disturbers.T,
                by_tone(problem.weights_down),
                by_tone(paths.noise_down),
                np.inf,
            ),
        )

    def maximise(self) -> tuple[Spectrum, Spectrum]:
        problem = self.problem
        coupling = problem.paths.next.matrices(problem.tones).astype(float)
        top = self.settings.top(problem.max_bits)
        values, psd_up, psd_dual = search(*self._halves(), coupling, problem.gap, top, self.progress)
        # Equation (15): nothing feasible on the grid has a higher weighted rate.
        for_mask = (np.maximum(self.down.diagonal - self.down.level[:, None], 0) * problem.mask).sum()
        for_power = self.up.level @ problem.up.budget + self.down.level @ problem.down.budget
        self._bound_nats = min(self._bound_nats, float(values.sum() + for_power + for_mask))
        self.details = {"dual_bound_bps": self._bound_nats * problem.bps_per_nat}
        return spectrum(psd_up), spectrum(psd_dual)
