"""The one way from a proposal to an allocation. Whatever comes out is feasible.

The gate trusts nothing that a mode computed. It rounds beams and filters to the hardware's word length,
scales the PSDs into the masks and the budgets, and then loads the bits that the published arrays carry, by
equations (4), (10) and (11). It counts an estimate's errors as noise, and rounds against itself.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Spectrum, Vectors, wire_psd
from fdxd.kernels.crosstalk import ROUNDING
from fdxd.kernels.layout import Indices, aligned, floats, take_tones
from fdxd.kernels.limits import limit_all_lines, limit_each_line
from fdxd.kernels.rounding import rounded
from fdxd.link.mode import Proposal
from fdxd.link.paths import PSD_UNIT_W_HZ
from fdxd.link.problem import PerLine, Problem, Table, column
from fdxd.link.sinr import Sent, beyond_fext_up, listen, outside_noise, with_spill_down
from fdxd.model.allocation import Allocation


class BadProposal(Exception):
    """No scaling can make it feasible."""


Both = NDArray[np.float32]  # (direction, line, tone), upstream first


@dataclass(frozen=True, eq=False)
class Checked:
    """A feasible proposal and what it carries, before it is laid out for publishing."""

    proposal: Proposal
    filters: Vectors
    wires: Both  # the PSD on each wire
    sinrs: Both  # rounded against itself
    loadings: Both
    spent: Table  # the wires' sums over the tones
    bits: Table  # the loadings' sums: bits per symbol

    def with_loadings(self, loadings: Both) -> "Checked":
        return replace(self, loadings=loadings, bits=loadings.sum(axis=2, dtype=float))

    def take(self, tones: Indices) -> "Checked":
        """These tones alone."""
        old, filters = self.proposal, self.filters.take(tones)
        wires, sinrs, loadings = (
            take_tones(values.reshape(-1, values.shape[2]), tones).reshape(*values.shape[:2], -1)
            for values in (self.wires, self.sinrs, self.loadings)
        )
        new = Proposal(wires[0], take_tones(old.psd_down, tones), old.beams.take(tones), filters)
        return Checked(new, filters, wires, sinrs, loadings, *np.sum([wires, loadings], axis=3, dtype=float))


def _require_shapes(problem: Problem, proposal: Proposal) -> None:
    for name in ("psd_up", "psd_down"):
        if (shape := getattr(proposal, name).shape) != problem.mask.shape:
            raise BadProposal(f"{name} has shape {shape}, not {problem.mask.shape}")
    for name in ("beams", "filters"):
        vectors = getattr(proposal, name)
        if vectors is not None and vectors.data.shape != problem.paths.up.data.shape:
            raise BadProposal(f"{name} do not have the channel's tones and lines")


def _limit_power(problem: Problem, proposal: Proposal) -> tuple[Proposal, Both, Table]:
    """The proposal within masks and budgets, its PSDs on the wires, and their sums."""
    margin = 1 - (problem.lines + 16) * ROUNDING  # the sum over beams, the scalings and the change of unit
    up, down, wires = problem.up, problem.down, aligned(2, *problem.mask.shape)
    spent_up = limit_each_line(proposal.psd_up, up.mask, up.budget, margin, wires[0])
    if math.isnan(spent_up.sum()):
        raise BadProposal("psd_up is negative or not finite")

    beams, psd_down = proposal.beams, floats(proposal.psd_down) * (down.mask > 0)
    if problem.silent_wires is not None and beams.uses_lines(problem.silent_wires):
        (beams := beams.copy()).keep_lines(floats(~problem.silent_wires))  # scaling would silence everybody
    if problem.coefficient_bits:
        beams, shrink = rounded(beams, problem.coefficient_bits)
        psd_down *= shrink
    psd_down, spent = limit_all_lines(
        psd_down, wire_psd(beams, psd_down), down.mask, down.budget, margin, wires[1]
    )
    if math.isnan(spent.sum()):
        raise BadProposal("psd_down is negative, or it or the beams are not finite")
    return Proposal(wires[0], psd_down, beams, proposal.filters), wires, np.array([spent_up, spent])


def measure_up(problem: Problem, sent: Sent, filters: Vectors, out: Spectrum) -> None:
    """Equation (4) for these very numbers."""
    other = beyond_fext_up(problem, filters, sent)
    problem.crosstalk_up(filters).least_sinr(sent.psd_up, other, True, out)


def measure_down(problem: Problem, sent: Sent, wire: Spectrum, out: Spectrum) -> None:
    """Equation (10) likewise."""
    other = with_spill_down(problem, outside_noise(problem, sent.psd_up), wire)
    problem.crosstalk_down(sent.beams).least_sinr(sent.psd_down, other, False, out)


def bits_for(sinrs: NDArray[np.float32], gap: PerLine, max_bits: PerLine) -> NDArray[np.float32]:
    """Equation (11) under the cap, for one direction or both."""
    bits = sinrs * column(1 / gap)
    bits += np.float32(1 - 4 * ROUNDING)  # the sum may round up
    np.log(np.maximum(bits, 1, out=bits), out=bits)  # NumPy vectorises this one on more CPUs than log2
    bits *= np.float32(1 / math.log(2))
    return np.minimum(bits, column(max_bits), out=bits)


def check(problem: Problem, proposal: Proposal) -> Checked:
    """Make the proposal feasible and measure it, or raise `BadProposal`."""
    _require_shapes(problem, proposal)
    with np.errstate(all="ignore"):
        sent, wires, spent = _limit_power(problem, proposal)
        filters = sent.filters or listen(problem, sent.psd_up, (sent.beams, sent.psd_down)).vectors
        if problem.coefficient_bits:
            filters = rounded(filters, problem.coefficient_bits)[0]
        sinrs = aligned(*wires.shape)
        measure_up(problem, sent, filters, sinrs[0])
        measure_down(problem, sent, wires[1], sinrs[1])
        loadings = bits_for(sinrs, problem.up.gap, problem.up.max_bits)
    if math.isnan((bits := loadings.sum(axis=2, dtype=float)).sum()):
        raise BadProposal("filters or beams are not finite, or overflow on this channel")
    return Checked(sent, filters, wires, sinrs, loadings, spent, bits)


def publish(problem: Problem, checked: Checked, tone: NDArray[np.int32]) -> Allocation:
    """The checked values in arrays that nothing writes to afterwards."""

    def by_tone(values: Spectrum) -> Spectrum:
        return np.ascontiguousarray(values[:, : len(tone)].T)

    return Allocation(
        tone=tone,
        psd_up=by_tone(checked.proposal.psd_up * PSD_UNIT_W_HZ),
        psd_down=by_tone(checked.proposal.psd_down * PSD_UNIT_W_HZ),
        precoder=checked.proposal.beams.matrices(len(tone)),
        receiver=checked.filters.matrices(len(tone)),
        bits_up=by_tone(checked.loadings[0]),
        bits_down=by_tone(checked.loadings[1]),
        order_up=problem.up.listed_order,
        order_down=problem.down.listed_order,
    )
