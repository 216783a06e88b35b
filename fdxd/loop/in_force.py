"""The allocation in force, and its books: what each line spends and carries on each tone."""

from math import inf, log10
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Vectors, spectrum
from fdxd.kernels.books import Minima, sums_on
from fdxd.kernels.layout import Indices, take_all
from fdxd.kernels.overload import all_overloaded
from fdxd.link.gate import Both, Checked, carried_bits, margin_ratios, measure, publish
from fdxd.link.mode import Proposal
from fdxd.link.paths import PSD_UNIT_W_HZ
from fdxd.link.problem import Problem, Table
from fdxd.model.edition import Edition
from fdxd.model.positions import span
from fdxd.model.profile import Profile

_UNSPENT = 1e-4  # of a budget: far more than the rounding in the sum over the other tones


def _orders_of(problem: Problem) -> tuple[bytes, ...] | None:
    up, down = problem.up.order, problem.down.order
    return None if up is None or down is None else (up.tobytes(), down.tobytes())


def _margins_db(ratios: list[float], gap_db: float) -> tuple[float | None, ...]:
    gap_mdb = 1e3 * gap_db
    return tuple([round(1e4 * log10(ratio) - gap_mdb) / 1e3 if 0 < ratio < inf else None for ratio in ratios])


class Totals(NamedTuple):
    """Over the tones, (direction, line)."""

    bits: Table
    spent: Table

    def plus(self, checked: Checked) -> "Totals":
        return Totals(self.bits + checked.bits, self.spent + checked.spent)


class Book:
    """One quantity as (direction, line, tone), with its sums over the tones kept by difference."""

    def __init__(self, values: Both, sums: Table) -> None:
        self.values, self.sums = values, sums

    def at(self, tones: Indices) -> Both:
        """It may be no copy."""
        return self.values[:, :, span(tones)]


class InForce:
    """Every tone of it has passed the gate on the channel as it was last taken in."""

    def __init__(self, problem: Problem, checked: Checked, tone: NDArray[np.int32], budgets: Table) -> None:
        self._tone, self._spendable = tone, budgets * (1 - _UNSPENT)
        self._orders = _orders_of(problem)
        self.edition = Edition(publish(problem, checked, tone))
        self.wires, self.bits = Book(checked.wires, checked.spent), Book(checked.loadings, checked.bits)
        self._margins = Minima(margin_ratios(problem, checked.loadings, checked.sinrs))
        self._figures: tuple[Profile, dict[str, Any]] | None = None
        self._summed = (*checked.loadings, *checked.wires)
        self._last_sums: tuple[Indices, Totals] | None = None  # an answer asks twice

    def has_orders_of(self, problem: Problem) -> bool:
        return self._orders == _orders_of(problem)

    def room(self, tones: Indices) -> Table:
        """The budgets of these tones: what they hold, and what is spare."""
        return self._totals_on(tones).spent + self.spare

    def _totals_on(self, tones: Indices) -> Totals:
        if self._last_sums is None or self._last_sums[0] is not tones:
            sums = sums_on(self._summed, tones)
            self._last_sums = tones, Totals(sums[:2], sums[2:])
        return self._last_sums[1]

    @property
    def spare(self) -> Table:
        return np.maximum(self._spendable - self.wires.sums, 1e-20)

    def measure(self, part: Problem, tones: Indices) -> tuple[Both, NDArray[np.bool_]] | None:
        """These tones' SINRs on the channel that `part` has for them, and which are unsafe; None if all."""
        paths, way, receiver = part.paths, part.up, self.edition.values("receiver", tones)
        taken = take_all((self.wires.values[0], self.bits.values[0]), tones)
        spectra = taken[0], taken[1], paths.noise_up
        if all_overloaded(paths.up, receiver, spectra, way.least_gap, way.disturbers, way.listed_order):
            return None
        psd_down = spectrum(self.edition.values("psd_down", tones) / np.float64(PSD_UNIT_W_HZ))
        sent = Proposal(taken[0], psd_down, Vectors.of(self.edition.values("precoder", tones)))
        wire, bits_down = take_all((self.wires.values[1], self.bits.values[1]), tones)
        sinrs, bits = measure(part, sent, Vectors.of(receiver), wire), np.array([taken[1], bits_down])
        fits = bits <= carried_bits(part, sinrs, least=True)[0]
        unsafe = ~np.asarray(fits[:, :, : len(tones)].all(axis=(0, 1)))
        if unsafe.all():
            return None
        self._margins.write(tones, margin_ratios(part, bits, sinrs))
        self._figures = None
        return sinrs[:, :, : len(tones)], unsafe

    @property
    def totals(self) -> Totals:
        return Totals(self.bits.sums, self.wires.sums)

    def totals_without(self, tones: Indices) -> Totals:
        """Of the other tones."""
        bits, spent = self._totals_on(tones)
        return Totals(self.bits.sums - bits, self.wires.sums - spent)

    def rewrite(self, tones: Indices, part: Problem, checked: Checked, totals: Totals) -> None:
        """`checked` must be within the `room` of these tones. `totals` are those with it."""
        self.edition = Edition(publish(part, checked, self._tone[tones]), self.edition, tones)
        others = (self.wires.values, checked.wires), (self.bits.values, checked.loadings)
        self._margins.write(tones, margin_ratios(part, checked.loadings, checked.sinrs), *others)
        self.bits.sums, self.wires.sums = np.maximum(totals.bits, 0), np.maximum(totals.spent, 0)
        self._figures = self._last_sums = None

    def figures(self, profile: Profile) -> dict[str, Any]:
        """Its part of a `Result`. Leave it unchanged: it is remembered."""
        if self._figures is None or self._figures[0] is not profile:
            rates_bps = (self.bits.sums * profile.symbol_rate_hz).tolist()
            powers_w = (self.wires.sums * (PSD_UNIT_W_HZ * profile.tone_spacing_hz)).tolist()
            least_up, least_down = self._margins.least.tolist()
            self._figures = (
                profile,
                {
                    "rate_up_bps": tuple(rates_bps[0]),
                    "rate_down_bps": tuple(rates_bps[1]),
                    "power_up_w": tuple(powers_w[0]),
                    "power_down_w": tuple(powers_w[1]),
                    "margin_up_db": _margins_db(least_up, profile.snr_gap_db),
                    "margin_down_db": _margins_db(least_down, profile.snr_gap_db),
                },
            )
        return self._figures[1]
