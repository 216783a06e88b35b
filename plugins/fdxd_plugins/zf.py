"""Zero-forcing with water-filling: what DPUs do today."""

from typing import Any

import numpy as np

from fdxd.kernels import Filters, Spectrum, overhear, quadratic, transform
from fdxd.modes import Iterate, Mode, Problem, Proposal, noise_after, zero_forcing

_PASSES = 4
_TINY = 1e-30


class ZeroForcing(Mode):
    """Zero-forcing (by QR if non-linear) with water-filling; NEXT and echo count as noise."""

    def __init__(self, problem: Problem, settings: Any, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self._state = Iterate.zero_forcing(problem)
        self._no_price = np.zeros_like(problem.mask)
        self._null()

    def _null(self) -> None:
        """Beams and filters depend on the channel alone."""
        problem, state = self.problem, self._state
        self._beams = zero_forcing(problem.paths.down, problem.weights_down, problem.down.dual_order)
        state.filters, _, state.direct_up = zero_forcing(
            problem.paths.up, problem.weights_up, problem.up.order
        )
        state.beams = self._beams.vectors
        state.measure(problem)
        self._noise_up = noise_after(problem, state.filters)
        self._echoes = problem.paths.echo and transform(problem.paths.echo, state.beams)

    def update(self, problem: Problem, tones: Any) -> None:
        super().update(problem, tones)
        self._null()

    def _beams_for(self, diagonal: Spectrum) -> Filters:
        """For a fixed beam t, the gain in (46b) is |h^H t|^2 over the price of its power, t^H Lambda t."""
        vectors, _, direct = self._beams
        return Filters(vectors, direct / (quadratic(vectors, diagonal) + _TINY), direct)

    def step(self) -> Proposal:
        problem, state = self.problem, self._state
        noise = self._noise_up
        if self._echoes:
            noise = noise + overhear(state.filters, self._echoes, state.psd_down, True)
        state.gain_up = state.direct_up / (noise + _TINY)
        state.move_upstream(state.best_upstream(problem, price=self._no_price))
        state.move_downstream(problem, state.best_downstream(problem, _PASSES, beams_for=self._beams_for))
        return state.proposal
