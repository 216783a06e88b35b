"""Iterative water-filling: Algorithm 3 with every price at zero."""

from functools import partial
from typing import Any

import numpy as np

from fdxd.kernels import Spectrum, matched
from fdxd.modes import Problem, Proposal
from fdxd_plugins.constant_prices import Aim, ConstantPrices


class Iwf(ConstantPrices):
    """Iterative water-filling: each user for itself, with matched-filter beams."""

    def __init__(self, problem: Problem, settings: Any, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self.price_up = np.zeros_like(problem.mask)

    def best_beams(self) -> Aim:
        return partial(matched, self.problem.paths.down)

    def beam_price(self) -> Spectrum | float:
        return 0.0
