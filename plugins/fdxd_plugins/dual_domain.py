"""What FDX-OSB and FDX-DD-DSB share: the outer loop of Algorithm 1 around the per-tone problem (28)."""

from abc import abstractmethod
from typing import Any

from fdxd.kernels import Filters, Spectrum, couple, mmse, wire_psd
from fdxd.modes import Mode, Problem, Proposal
from fdxd_plugins.duality import to_downstream
from fdxd_plugins.multipliers import Multipliers


class DualDomain(Mode):
    """One step is one evaluation of the dual function, and one move of the multipliers."""

    takes_echo = takes_errors = takes_mixed_lines = False
    limits = "MAC-BC duality needs perfect cancellation at the DPU"

    def __init__(self, problem: Problem, settings: Any, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self.up, self.down = Multipliers(problem, downstream=False), Multipliers(problem, downstream=True)

    def update(self, problem: Problem, tones: Any) -> None:
        super().update(problem, tones)
        self.up.restart()
        self.down.restart()

    @abstractmethod
    def maximise(self) -> tuple[Spectrum, Spectrum]:
        """The upstream and dual upstream PSDs that solve (28) on every tone."""

    def dual_filters(self, psd_dual: Spectrum) -> Filters:
        """Equations (26) and (27)."""
        return mmse(self.problem.paths.down, psd_dual, self.down.diagonal, self.problem.down.dual_order)

    def step(self) -> Proposal:
        problem = self.problem
        psd_up, psd_dual = self.maximise()
        beams = self.dual_filters(psd_dual).vectors
        noise = problem.paths.noise_down + couple(problem.paths.next, psd_up)
        psd_down = to_downstream(problem, beams, psd_dual, self.down.diagonal, noise)
        self.up.step(problem, psd_up)
        self.down.step(problem, wire_psd(beams, psd_down))
        self.busy = not (self.up.settled and self.down.settled)
        return Proposal(psd_up, psd_down, beams)
