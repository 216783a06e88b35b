"""Iterative water-filling: Algorithm 3 with every price at zero."""

from functools import partial
from typing import Any, Self

import numpy as np

from fdxd.kernels import Spectrum, matched
from fdxd.modes import Iterate, ModeSettings, Problem, Proposal, hold, separated, zero_forcing
from fdxd_plugins.constant_prices import Aim, ConstantPrices
from fdxd_plugins.tone_division import ToneDivision, ToneFlags


class IwfSettings(ModeSettings, frozen=True):
    """The `[modes.iwf]` table."""

    vectored: bool = False  # beams cancel FEXT, and a tone may be left to the downstream


def _basis(problem: Problem) -> object:
    """All that zero-forcing depends on: the channel, who is served, and the orders."""
    given = problem.weights_up > 0, problem.weights_down > 0, problem.up.disturbers, problem.down.disturbers
    return problem.paths.stamp("any"), *(array.tobytes() for array in given)


class Iwf(ConstantPrices):
    """Iterative water-filling: each user for itself, with matched-filter or vectored beams."""

    Settings = IwfSettings
    settings: IwfSettings

    def __init__(self, problem: Problem, settings: IwfSettings, previous: Proposal | None) -> None:
        self._is_downstreams: ToneFlags | None = None  # for each tone; the upstream is then silent
        self._surveyed: object = None  # all that the last survey depended on
        super().__init__(problem, settings, previous)
        self.price_up = np.zeros_like(problem.mask)
        if settings.vectored:
            self._divide(problem)

    def cold_start(self) -> Iterate:
        if self.settings.vectored:
            return self._survey(self.problem)
        return Iterate.start(separated(self.problem), None)

    def _survey(self, problem: Problem) -> Iterate:
        """Find the beams, whom they can separate, and what each tone is worth. Returns the flat start."""
        separable = separated(problem)
        flat = Iterate.zero_forcing(separable)
        self._surveyed = _basis(problem)
        self._separable_up = separable.weights_up[:, : problem.tones] > 0
        self._separable_down = separable.weights_down[:, : problem.tones] > 0
        self._division = ToneDivision(problem, flat)
        self._beams = flat.beams
        self.forget_beams()
        return flat

    def _divide(self, problem: Problem) -> None:
        """Take the problem without the users who cannot be separated, or whose tone is the downstream's."""
        if _basis(problem) != self._surveyed:
            self._survey(problem)
        self._is_downstreams = self._division.choose(problem, self._is_downstreams)
        self.problem = problem.only(self._separable_up & ~self._is_downstreams, self._separable_down)

    def update(self, problem: Problem, tones: Any) -> None:
        super().update(problem, tones)
        if self.settings.vectored:
            self._divide(problem)

    def narrowed(self, part: Problem, tones: Any) -> Self:
        if self._is_downstreams is None:
            return super().narrowed(part, tones)
        is_shared = ~self._is_downstreams[tones]
        separable = separated(part)
        narrow = super().narrowed(separable.only(is_shared[None], np.ones((1, len(tones)), bool)), tones)
        narrow._beams = zero_forcing(part.paths.down, separable.weights_down, part.down.dual_order).vectors
        return narrow

    def best_beams(self) -> Aim:
        if self.settings.vectored:
            return hold(self.problem, self._beams, 0.0)
        return partial(matched, self.problem.paths.down)

    def beam_price(self) -> Spectrum | float:
        return 0.0
