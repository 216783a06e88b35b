"""The allocation in force, and its books: what each line spends and carries on each tone."""

from math import inf, log10
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.books import Minima, sums_on
from fdxd.kernels.layout import Indices, by_tone, take_all
from fdxd.kernels.overload import all_overloaded
from fdxd.loop.in_force.holding import Holding, ToneFlags
from fdxd.loop.posing.live_problem import LiveProblem
from fdxd.loop.selling.steering import Steering
from fdxd.loop.selling.utility import Utility
from fdxd.model.profile import Profile
from fdxd.model.rates import code_bits, payload_sums
from fdxd.model.tables import Tables
from fdxd.problem.capping import within_rates
from fdxd.problem.frozen_tables import FrozenTables
from fdxd.problem.gate import Both, Checked, margin_ratios, publish
from fdxd.problem.loading import Loaded
from fdxd.problem.paths import PSD_UNIT_W_HZ
from fdxd.problem.problem import ByUser, Problem
from fdxd.problem.remeasure import Books, Measured, measured, measured_in_windows

_UNSPENT = 1e-4  # of a budget: far more than the rounding in the sum over the other tones


def _margins_db(ratios: list[float], gap_db: float) -> tuple[float | None, ...]:
    """To a thousandth of a dB; None for a line that carries nothing."""
    gap_mdb = 1e3 * gap_db
    return tuple([round(1e4 * log10(ratio) - gap_mdb) / 1e3 if 0 < ratio < inf else None for ratio in ratios])


def _lacks_bits(min_bits: Both | None, bits: Both, tones: int) -> ToneFlags | bool:
    return min_bits is not None and np.asarray((bits < min_bits).any(axis=(0, 1)))[:tones]


def _falls_below(min_bits: Both, before: Both, after: Both) -> bool:
    return bool(((after < min_bits) & (before >= min_bits)).any())


class Totals(NamedTuple):
    """Sums over some tones, (direction, line)."""

    bits: ByUser  # of payload, per symbol
    spent: ByUser  # the PSDs on the wire, in pW/Hz

    def plus(self, checked: Checked) -> Totals:
        return Totals(self.bits + checked.bits, self.spent + checked.spent)


NO_TONES = Totals(np.zeros((2, 1)), np.zeros((2, 1)))


class Trimming(NamedTuple):
    """What it takes to make some tones safe without solving."""

    found: Measured
    bits: ByUser  # the payload of all tones then, per symbol
    lacks_min_bits: ToneFlags | bool  # for each of those tones, whether some user is then below its minimum
    loses_min_bits: bool  # some user's tone that has its minimum would fall below it


class _Entries(NamedTuple):
    """What the books have for some tones."""

    wires: Both
    bits: Both
    sinrs: Both


class InForce:
    """Takes over the gate's arrays as its books, (direction, line, tone). Only its `tables` leave it.

    Whatever changes some tones goes through `_write`, which keeps the tables and the books in line.
    """

    def __init__(
        self, loaded: Loaded, live: LiveProblem, was_just_written: bool, tables: Tables | None = None
    ) -> None:
        """`tables` are those of `loaded` with their feedback as it was written, if they are not new."""
        problem = loaded.problem
        sent = loaded.sent
        self.tables = FrozenTables(tables or publish(problem, sent, live.tone))  # as they are published
        self.totals = Totals(sent.bits, sent.spent)  # over all tones; kept by difference
        self._spendable = live.budgets * (1 - _UNSPENT)  # (direction, line), in pW/Hz summed over the tones
        self._wires = sent.wires  # the PSD on each wire, in pW/Hz
        self._bits = sent.loadings  # each user's bits
        self._trellis = sent.trellis  # whether a trellis code takes a share of those
        self._margins = Minima(margin_ratios(problem, sent.loadings, sent.sinrs))  # SINR over the bits' need
        self._holding = Holding(problem, loaded, was_just_written) if live.has_band else None  # with a band

    def has_orders_of(self, problem: Problem) -> bool:
        return (
            self.tables.order_up.tobytes() == problem.up.listed_order.tobytes()
            and self.tables.order_down.tobytes() == problem.down.listed_order.tobytes()
        )

    def room(self, tones: Indices) -> ByUser:
        """The budgets of these tones: what they hold, and what is spare."""
        return sums_on((self._wires[0], self._wires[1]), tones) + self._spare()

    def _spare(self) -> ByUser:
        return np.maximum(self._spendable - self.totals.spent, 1e-20)

    def totals_without(self, tones: Indices) -> Totals:
        """The totals of the other tones."""
        sums = sums_on((self._bits[0], self._bits[1], self._wires[0], self._wires[1]), tones)
        if self._trellis:
            sums[:2] -= code_bits(self._bits[:, :, tones])
        return Totals(self.totals.bits - sums[:2], self.totals.spent - sums[2:])

    def _write(
        self, problem: Problem, tones: Indices, tables: FrozenTables, new: _Entries, totals: Totals
    ) -> None:
        """Put new tables in force, which differ on these tones at most. `totals` are those with them."""
        self.tables = tables
        ratios = margin_ratios(problem, new.bits, new.sinrs)
        self._margins.write(tones, ratios, (self._wires, new.wires), (self._bits, new.bits))
        self.totals = Totals(np.maximum(totals.bits, 0), np.maximum(totals.spent, 0))

    def _patched(self, found: Measured, is_taken: ToneFlags) -> FrozenTables:
        """Make tables with the bits, gains and feedback that were found, on the tones that are taken."""
        is_written = is_taken[found.rewritten]
        places = found.rewritten[is_written]
        if not len(places):
            return self.tables
        up, down = by_tone(tuple(take_all(found.bits, places)), np.ones(2, np.float32), len(places))
        rows = (
            found.rows
            if is_written.all()
            else {name: array[is_written] for name, array in found.rows.items()}
        )
        return self.tables.patched(found.tones[places], rows | {"bits_up": up, "bits_down": down})

    def may_stay(self, part: Problem, tones: Indices) -> ToneFlags:
        """Measure these tones on the channel of `part`. Returns which are within the band of margin.

        Those that only need new feedback for that are given it.
        """
        assert self._holding is not None
        taken = take_all((*self._bits, *self._wires), tones)
        bits, wires = taken[:2], taken[2:]

        # After a real change no tone can stay, and one user of each shows that at a fraction of the cost.
        up = part.up
        receiver = self.tables.values("receiver", tones)
        spectra = wires[0], bits[0], part.paths.noise_up
        if all_overloaded(part.paths.up, receiver, spectra, up.least_gap, up.disturbers, up.listed_order):
            return np.zeros(len(tones), bool)

        found = measured(part, self.tables, tones, Books(bits, bits, wires), whole=False)
        is_loose = self._holding.note_measured(part, tones, bits, found.fresh_sinrs)
        stays = ~(found.is_trimmed | is_loose | _lacks_bits(part.min_bits, bits, len(tones)))
        self._write(part, tones, self._patched(found, stays), _Entries(wires, bits, found.sinrs), self.totals)
        return stays

    def trimming(self, problem: Problem, tones: Indices, maximum: ByUser, whole_bits: bool) -> Trimming:
        """Measure these tones, with no user above its `maximum` bits per symbol. Nothing changes yet."""
        most_bits = within_rates(
            self._bits, self.totals.bits, maximum, whole_bits, self._trellis, problem.min_bits
        )
        if most_bits is not self._bits:
            tones = np.arange(problem.tones)
        books = Books(self._bits, most_bits, self._wires)
        found = measured_in_windows(problem, self.tables, tones, books, whole_bits)
        least = None if problem.min_bits is None else take_all(problem.min_bits, tones)
        loses = least is not None and _falls_below(least, take_all(self._bits, tones), found.bits)
        bits = self.totals.bits
        if found.is_trimmed.any():
            others = self.totals_without(tones).bits if len(tones) < problem.tones else 0
            bits = others + payload_sums(found.bits, self._trellis)
        return Trimming(found, bits, _lacks_bits(least, found.bits, len(tones)), loses)

    def overloaded_share(self, problem: Problem, found: Measured, gap: float) -> float:
        """Of the line-tones that carry a bit or more, those that have no margin left over this gap."""
        bits = take_all(self._bits, found.tones)
        overloaded = np.count_nonzero(margin_ratios(problem, bits, found.fresh_sinrs) < gap)
        return int(overloaded) / (int(np.count_nonzero(self._bits >= 1)) or 1)

    def trim(self, problem: Problem, trimming: Trimming) -> None:
        """Put the measured bits in force. Beams, filters and PSDs stay."""
        found = trimming.found
        tables = self._patched(found, np.ones(len(found.tones), bool))
        entries = _Entries(take_all(self._wires, found.tones), found.bits, found.sinrs)
        self._write(problem, found.tones, tables, entries, self.totals._replace(bits=trimming.bits))
        if self._holding:
            is_loose = self._holding.note_measured(problem, found.tones, found.bits, found.fresh_sinrs)
            self._holding.outdated[found.tones] |= is_loose | found.is_trimmed | trimming.lacks_min_bits

    def users_lacking_bits(self, problem: Problem) -> NDArray[np.bool_] | bool:
        """Find the users, (direction, line), with a tone below its minimum."""
        return problem.min_bits is not None and np.asarray((self._bits < problem.min_bits).any(axis=2))

    def rebase(self, loadings: Both) -> None:
        """Take these continuous bits for those behind what is in force."""
        assert self._holding is not None
        self._holding.rebase(loadings)

    @property
    def outdated(self) -> ToneFlags:
        """The tones that are safe, but were trimmed or have a margin above its band."""
        assert self._holding is not None
        return self._holding.outdated

    def has_drifted(self, utility: Utility) -> bool:
        """Whether the channel has moved under the held tones by enough to be worth a step on all."""
        assert self._holding is not None
        return self._holding.has_drifted(utility, self.totals.bits)

    def worth_rewriting(
        self, tones: Indices, new: Checked, must_go: ToneFlags, steering: Steering
    ) -> ToneFlags:
        """Which tones to take from `new`: those that must go, those that gain, and those they need."""
        assert self._holding is not None
        return self._holding.choose(
            tones, new, must_go, steering, bits=self.totals.bits, wires=self._wires, spare=self._spare()
        )

    def rewrite(self, tones: Indices, loaded: Loaded, totals: Totals) -> None:
        """Replace these tones by a loading that is within their `room`. `totals` are those with it."""
        part = loaded.problem
        sent = loaded.sent
        tables = self.tables.rewritten(tones, publish(part, sent, self.tables.tone[tones]))
        self._write(part, tones, tables, _Entries(sent.wires, sent.loadings, sent.sinrs), totals)
        if self._holding:
            self._holding.note_written(tones, loaded)

    def figures(self, profile: Profile) -> dict[str, Any]:
        """Its part of a `Result`: powers and margins."""
        powers_w = (self.totals.spent * (PSD_UNIT_W_HZ * profile.tone_spacing_hz)).tolist()
        least_up, least_down = self._margins.least.tolist()
        return {
            "power_up_w": tuple(powers_w[0]),
            "power_down_w": tuple(powers_w[1]),
            "margin_up_db": _margins_db(least_up, profile.snr_gap_db),
            "margin_down_db": _margins_db(least_down, profile.snr_gap_db),
        }
