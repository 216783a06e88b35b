"""Constant-offset autonomous spectrum balancing: Algorithm 3 with prices that stay as they are."""

import math
from typing import Any, Self

import numpy as np

from fdxd import InputError
from fdxd.kernels import Spectrum, couple, crosstalk, take_tones
from fdxd.modes import Iterate, ModeSettings, Problem, Proposal, aim, separated
from fdxd_plugins.constant_prices import Aim, ConstantPrices
from fdxd_plugins.tone_division import ToneDivision

_QUIET = 1e-4  # of the flat upstream PSD


class CoAsbSettings(ModeSettings, frozen=True):
    """The `[modes.co-asb]` table."""

    refresh_updates: int = 0  # freeze the prices anew after this many changes of the channel; 0 is never

    def __post_init__(self) -> None:
        if self.refresh_updates < 0:
            raise InputError("refresh_updates must be 0 or more")


class CoAsb(ConstantPrices):
    """CO-ASB: prices frozen at the allocation that it takes over, or at zero-forcing."""

    Settings = CoAsbSettings
    settings: CoAsbSettings

    def __init__(self, problem: Problem, settings: CoAsbSettings, previous: Proposal | None) -> None:
        super().__init__(problem, settings, previous)
        self._updates = 0
        self._freeze()

    def cold_start(self) -> Iterate:
        """Zero-forcing, with the upstream nearly silent on the tones that the downstream needs more."""
        state = Iterate.zero_forcing(separated(self.problem))
        state.psd_up[:, ToneDivision(self.problem, state).choose(self.problem).nonzero()[0]] *= _QUIET
        state.listen(self.problem)
        return state

    def _freeze(self) -> None:
        self._reference = self.state.take(np.arange(self.problem.tones))
        self._price()

    def _price(self) -> None:
        problem, reference = self.problem, self._reference
        self.price_up = reference.price_up(problem)
        self._price_down = reference.price_down(problem, reference.noise_down(problem))
        self.forget_beams()

    def update(self, problem: Problem, tones: Any) -> None:
        before = self.problem
        super().update(problem, tones)
        self._updates += len(tones) > 0
        if self._refresh_is_due():
            self._updates = 0
            self._freeze()
        elif not np.array_equal(
            [before.up.weights, before.down.weights], [problem.up.weights, problem.down.weights]
        ):
            self._price()  # a price is a weighted loss, so the same reference gives new ones

    def narrowed(self, part: Problem, tones: Any) -> Self:
        narrow, (phi, echo) = super().narrowed(part, tones), self._price_down
        narrow._price_down = (
            take_tones(phi, tones),
            echo and (echo[0].take(tones), take_tones(echo[1], tones)),
        )
        self._updates += 1
        return narrow

    def widen(self, narrow: Self, tones: Any) -> float:
        regret_nats = super().widen(narrow, tones)
        return math.inf if self._refresh_is_due() else regret_nats

    def admit(self, before: Problem) -> None:
        super().admit(before)
        is_new = np.all(before.weights_up == 0, axis=0)  # tones, which begin as in a cold start
        if is_new[: before.tones].any():
            self.state.psd_up = np.where(is_new, self.cold_start().psd_up, self.state.psd_up)
            self.state.listen(self.problem)
        self._freeze()

    def _refresh_is_due(self) -> bool:
        return 0 < self.settings.refresh_updates <= self._updates

    def best_beams(self) -> Aim:
        return aim(self.problem, *self._price_down)

    def beam_price(self) -> Spectrum:
        (phi, echo), beams = self._price_down, self.state.beams
        price = couple(self.problem.crosstalk_down(beams).leakage, phi, transposed=True)
        if (variance := self.problem.paths.error_down) is not None:
            price += np.einsum("nk,nk->k", phi, variance)
        if echo is not None:
            price += couple(crosstalk(echo[0], beams, True).leakage, echo[1], transposed=True)
        return price
