"""The allocation in force, and its books: what each line spends and carries on each tone."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import take_tones
from fdxd.kernels.layout import Indices
from fdxd.link.gate import Checked, bits_for, measure, publish
from fdxd.link.mode import Proposal
from fdxd.link.paths import PSD_UNIT_W_HZ
from fdxd.link.problem import Problem, Table
from fdxd.model.edition import Edition
from fdxd.model.profile import Profile

_UNSPENT = 1e-4  # of a budget: far more than the rounding in the sum over the other tones


def _orders_of(problem: Problem) -> list[list[int]]:
    return [way.listed_order.tolist() for way in (problem.up, problem.down)]


def _margins(bits: NDArray[np.float32], sinrs: NDArray[np.float32]) -> NDArray[np.float32]:
    """Each SINR over what its bits would need with no gap; infinite where there is less than a bit."""
    return np.where(bits >= 1, sinrs / (np.exp2(bits) - 1), np.float32(np.inf))


class Totals(NamedTuple):
    """Over the tones, (direction, line)."""

    bits: Table
    spent: Table

    def plus(self, checked: Checked) -> "Totals":
        return Totals(self.bits + checked.bits, self.spent + checked.spent)


class Book:
    """One quantity as (direction, line, tone), with its sums over the tones kept by difference."""

    def __init__(self, values: NDArray[np.float32], sums: Table | None = None) -> None:
        self.values = values
        self.sums: Table = values.sum(axis=2, dtype=float) if sums is None else sums

    def on(self, tones: Indices) -> Table:
        return self.values.take(tones, axis=2).sum(axis=2, dtype=float)

    def write(self, tones: Indices, values: NDArray[np.float32]) -> None:
        values = values[:, :, : len(tones)]
        self.sums = np.maximum(self.sums + (values.sum(axis=2, dtype=float) - self.on(tones)), 0)
        self.values[:, :, tones] = values


class InForce:
    """Every tone of it has passed the gate on the channel as it was last taken in."""

    def __init__(self, problem: Problem, checked: Checked, tone: NDArray[np.int32], budgets: Table) -> None:
        self._tone, self._budgets = tone, budgets
        self._orders = _orders_of(problem)
        self.edition = Edition(publish(problem, checked, tone))
        self.wires, self.bits = Book(checked.wires, checked.spent), Book(checked.loadings, checked.bits)
        self._margins = _margins(checked.loadings, checked.sinrs)

    def has_orders_of(self, problem: Problem) -> bool:
        return self._orders == _orders_of(problem)

    def room(self, tones: Indices) -> Table:
        """The budgets of these tones: what they hold, and what is spare."""
        return self.wires.on(tones) + self.spare

    @property
    def spare(self) -> Table:
        return np.maximum(self._budgets * (1 - _UNSPENT) - self.wires.sums, 1e-20)

    def measure(
        self, part: Problem, tones: Indices
    ) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.bool_]]:
        """These tones' bits, their SINRs on the channel that `part` has for them, and which are unsafe."""
        sent = Proposal.of(self.edition.rows(tones))
        assert sent.filters is not None
        sinrs = measure(part, sent, sent.filters, take_tones(self.wires.values[1], tones))
        carried = np.array([bits_for(sinr, part.up.least_gap, part.up.max_bits) for sinr in sinrs])
        bits, sinrs = self.bits.values.take(tones, axis=2), sinrs[:, :, : len(tones)]
        self._margins[:, :, tones] = _margins(bits, sinrs)
        return bits, sinrs, np.asarray((bits > carried[:, :, : len(tones)]).any(axis=(0, 1)))

    @property
    def totals(self) -> Totals:
        return Totals(self.bits.sums, self.wires.sums)

    def totals_without(self, tones: Indices | None) -> Totals:
        """Of the other tones."""
        if tones is None:
            return Totals(0 * self.bits.sums, 0 * self.wires.sums)
        return Totals(self.bits.sums - self.bits.on(tones), self.wires.sums - self.wires.on(tones))

    def rewrite(self, tones: Indices, part: Problem, checked: Checked) -> None:
        """`checked` must be within the `room` of these tones."""
        self.edition = Edition(publish(part, checked, self._tone[tones]), self.edition, tones)
        self.wires.write(tones, checked.wires)
        self.bits.write(tones, checked.loadings)
        self._margins[:, :, tones] = _margins(checked.loadings, checked.sinrs)[:, :, : len(tones)]

    def figures(self, profile: Profile) -> dict[str, Any]:
        """Its part of a `Result`."""
        rates_bps = (self.bits.sums * profile.symbol_rate_hz).tolist()
        powers_w = (self.wires.sums * (PSD_UNIT_W_HZ * profile.tone_spacing_hz)).tolist()
        least_db = (10 * np.log10(self._margins.min(axis=2), dtype=float) - profile.snr_gap_db).tolist()
        margins_db = [[None if db == math.inf else db for db in way] for way in least_db]
        figures = {"rate_{}_bps": rates_bps, "power_{}_w": powers_w, "margin_{}_db": margins_db}
        return {
            key.format(way): tuple(values[index])
            for key, values in figures.items()
            for index, way in enumerate(("up", "down"))
        }
