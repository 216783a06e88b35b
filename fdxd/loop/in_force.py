"""The allocation in force, and its books: what each line spends and carries on each tone."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Spectrum, Vectors, spectrum, take_tones
from fdxd.kernels.layout import Indices, aligned, span
from fdxd.link.gate import Both, Checked, bits_for, measure_down, measure_up, publish
from fdxd.link.paths import PSD_UNIT_W_HZ
from fdxd.link.problem import Problem, Table
from fdxd.model.edition import Edition
from fdxd.model.frozen import cached
from fdxd.model.profile import Profile

_INFINITE = np.float32(np.inf)
_UNSPENT = 1e-4  # of a budget: far more than the rounding in the sum over the other tones


def _orders_of(problem: Problem) -> tuple[bytes, ...] | None:
    up, down = problem.up.order, problem.down.order
    return None if up is None or down is None else (up.tobytes(), down.tobytes())


def _margins(bits: Both, sinrs: Both) -> Both:
    """Each SINR over what its bits would need with no gap; infinite where there is less than a bit."""
    needed = np.exp2(bits)
    needed -= 1
    return np.where(bits >= 1, sinrs / needed, _INFINITE)


class _Sent:
    """Some tones in force, laid out for the kernels only as far as they are looked at."""

    def __init__(self, psd_up: Spectrum, values: Callable[[str], NDArray[Any]]) -> None:
        self.psd_up, self._values = psd_up, values

    @cached
    def psd_down(self) -> Spectrum:
        return spectrum(self._values("psd_down") / np.float64(PSD_UNIT_W_HZ))

    @cached
    def beams(self) -> Vectors:
        return Vectors.of(self._values("precoder"))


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

    def on(self, tones: Indices) -> Table:
        return self.at(tones).sum(axis=2, dtype=float)

    def write(self, tones: Indices, values: Both, sums: Table) -> None:
        """`sums` are those of the whole afterwards."""
        self.values[:, :, span(tones)], self.sums = values[:, :, : len(tones)], np.maximum(sums, 0)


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

    def measure(self, part: Problem, tones: Indices) -> tuple[Both, NDArray[np.bool_]] | None:
        """These tones' SINRs on the channel that `part` has for them, and which are unsafe; None if all."""
        bits, way, values = self.bits.at(tones), part.up, partial(self.edition.values, positions=tones)
        sent = _Sent(take_tones(self.wires.values[0], tones), values)
        sinrs, unsafe = aligned(2, *sent.psd_up.shape), np.zeros(len(tones), bool)
        for index in range(2):
            if index:
                measure_down(part, sent, take_tones(self.wires.values[1], tones), sinrs[1])
            else:
                measure_up(part, sent, Vectors.of(values("receiver")), sinrs[0])
            carried = bits_for(sinrs[index], way.least_gap, way.max_bits)[:, : len(tones)]
            unsafe |= ~(bits[index] <= carried).all(axis=0)
            if unsafe.all():
                return None
        self._margins[:, :, span(tones)] = _margins(bits, sinrs := sinrs[:, :, : len(tones)])
        return sinrs, unsafe

    @property
    def totals(self) -> Totals:
        return Totals(self.bits.sums, self.wires.sums)

    def totals_without(self, tones: Indices) -> Totals:
        """Of the other tones."""
        return Totals(self.bits.sums - self.bits.on(tones), self.wires.sums - self.wires.on(tones))

    def rewrite(self, tones: Indices, part: Problem, checked: Checked, totals: Totals) -> None:
        """`checked` must be within the `room` of these tones. `totals` are those with it."""
        self.edition = Edition(publish(part, checked, self._tone[tones]), self.edition, tones)
        # The sums of the very numbers that will later be subtracted, so that no error builds up.
        spent = totals.spent - checked.spent + checked.wires.sum(axis=2, dtype=float)
        self.wires.write(tones, checked.wires, spent)
        self.bits.write(tones, checked.loadings, totals.bits)
        self._margins[:, :, span(tones)] = _margins(checked.loadings, checked.sinrs)[:, :, : len(tones)]

    def figures(self, profile: Profile) -> dict[str, Any]:
        """Its part of a `Result`."""
        rates_bps = (self.bits.sums * profile.symbol_rate_hz).tolist()
        powers_w = (self.wires.sums * (PSD_UNIT_W_HZ * profile.tone_spacing_hz)).tolist()
        least_db = 10 * np.log10(self._margins.min(axis=2), dtype=float) - profile.snr_gap_db
        margins_db = [[None if db == math.inf else db for db in way] for way in least_db.round(3).tolist()]
        figures = {"rate_{}_bps": rates_bps, "power_{}_w": powers_w, "margin_{}_db": margins_db}
        return {
            key.format(way): tuple(values[index])
            for key, values in figures.items()
            for index, way in enumerate(("up", "down"))
        }
