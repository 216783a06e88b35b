"""The one way from a proposal to an allocation. Whatever comes out is feasible.

The gate trusts nothing that a mode computed. It rounds beams and filters to the hardware's word length,
scales the PSDs into the masks and the budgets, and then loads the bits that the published arrays carry, by
equations (4), (10) and (11). It counts an estimate's errors as noise and the precoder's modulo as a loss of
SINR, and rounds against itself. What it passes is published with the feedback for this very channel;
`remeasure` counts what a later channel leaks past that.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Crosstalk, Spectrum, Vectors
from fdxd.kernels.bits import carried, margins
from fdxd.kernels.crosstalk import ROUNDING, least_sinrs
from fdxd.kernels.feedback import Transfer, gains_and_feedback
from fdxd.kernels.layout import Indices, by_tone, floats, take_tones
from fdxd.kernels.limits import within_limits
from fdxd.kernels.rounding import rounded
from fdxd.model.checks import WAYS
from fdxd.model.rates import code_bits, payload_sums
from fdxd.model.tables import Tables
from fdxd.problem.mode import Proposal
from fdxd.problem.paths import PSD_UNIT_W_HZ
from fdxd.problem.problem import ByUser, Problem
from fdxd.problem.sinr import beyond_fext_up, listen, outside_noise, with_spill_down

_UNITS = np.array([PSD_UNIT_W_HZ, PSD_UNIT_W_HZ, 1, 1], np.float32)  # of both PSDs and both loadings


class BadProposal(Exception):
    """A proposal that no scaling can make feasible."""


Both = NDArray[np.float32]  # (direction, line, tone), upstream first


class Checked(NamedTuple):
    """A feasible proposal and what it carries, before it is laid out for publishing."""

    proposal: Proposal  # as it is sent: rounded, and within the masks and the budgets
    filters: Vectors  # the upstream's, as they are published
    wires: Both  # the PSD on each wire, in pW/Hz
    sinrs: Both  # linear, and rounded down
    loadings: Both  # the bits on each tone
    spent: ByUser  # the wires' sums over the tones, in pW/Hz; in double precision, so that books stay exact
    bits: ByUser  # each user's payload, summed over the tones: bits per symbol
    trellis: bool  # whether a trellis code makes that less than the loadings' sum

    @property
    def gross_bits(self) -> ByUser:
        """The loadings' sums over the tones, which is what a mode counts."""
        return self.bits + code_bits(self.loadings) if self.trellis else self.bits

    def with_loadings(self, loadings: Both) -> Checked:
        """Replace the loadings, and their sums with them."""
        return self._replace(loadings=loadings, bits=payload_sums(loadings, self.trellis))

    def take(self, tones: Indices) -> Checked:
        """Copy these tones alone."""
        old = self.proposal
        filters = self.filters.take(tones)
        wires, sinrs, loadings = (
            take_tones(values.reshape(-1, values.shape[2]), tones).reshape(*values.shape[:2], -1)
            for values in (self.wires, self.sinrs, self.loadings)
        )
        new = Proposal(wires[0], take_tones(old.psd_down, tones), old.beams.take(tones), filters)
        spent = wires.sum(axis=2, dtype=float)
        bits = payload_sums(loadings, self.trellis)
        return Checked(new, filters, wires, sinrs, loadings, spent, bits, self.trellis)


def _require_shapes(problem: Problem, proposal: Proposal) -> None:
    if not isinstance(proposal, Proposal):
        raise BadProposal(f"a step must give a Proposal, not {type(proposal).__name__}")
    if not all(
        isinstance(psd, np.ndarray) and psd.dtype.kind == "f" for psd in (proposal.psd_up, proposal.psd_down)
    ):
        raise BadProposal("psd_up and psd_down must be real arrays")
    if not (isinstance(proposal.beams, Vectors) and isinstance(proposal.filters, Vectors | None)):
        raise BadProposal("beams and filters must be Vectors")
    of_spectra = problem.mask.shape
    if proposal.psd_up.shape != of_spectra:
        raise BadProposal(f"psd_up has shape {proposal.psd_up.shape}, not {of_spectra}")
    if proposal.psd_down.shape != of_spectra:
        raise BadProposal(f"psd_down has shape {proposal.psd_down.shape}, not {of_spectra}")
    of_vectors = problem.paths.up.memory.shape
    if proposal.beams.memory.shape != of_vectors:
        raise BadProposal("beams do not have the channel's tones and lines")
    if proposal.filters is not None and proposal.filters.memory.shape != of_vectors:
        raise BadProposal("filters do not have the channel's tones and lines")


def _has_nan(sums: ByUser) -> bool:
    return math.isnan(sum(sums.ravel().tolist()))


def power_margin(problem: Problem) -> float:
    """The factor on every PSD, for rounding in the sum over beams, the scalings and the change of unit."""
    return 1 - (problem.lines + 16) * ROUNDING


def _limit_power(problem: Problem, proposal: Proposal) -> tuple[Proposal, Both, ByUser]:
    """Scale the proposal into masks and budgets. Returns it, its PSDs on the wires, and their sums."""
    margin = power_margin(problem)
    beams = proposal.beams
    psd_down = proposal.psd_down
    if problem.silent_wires is not None and beams.uses_lines(problem.silent_wires):
        beams = beams.copy()
        beams.keep_lines(floats(~problem.silent_wires))  # scaling would silence everybody
    if problem.coefficient_bits:
        beams, shrink = rounded(beams, problem.coefficient_bits)
        psd_down = psd_down * shrink
    masks = problem.up.mask, problem.down.mask
    wires, psd_down, spent = within_limits((proposal.psd_up, psd_down), beams, masks, problem.budgets, margin)
    if _has_nan(spent):
        if _has_nan(spent[0]):
            raise BadProposal("psd_up is negative or not finite")
        raise BadProposal("psd_down is negative, or it or the beams are not finite")
    return Proposal(wires[0], psd_down, beams, proposal.filters), wires, spent


def measure(
    problem: Problem, sent: Proposal, filters: Vectors, wire_down: Spectrum, up: Crosstalk, down: Crosstalk
) -> Both:
    """Compute the SINRs (4) and (10) for these very numbers, rounded down."""
    other_up = beyond_fext_up(problem, filters, sent)
    other_down = with_spill_down(problem, outside_noise(problem, sent.psd_up), wire_down)
    return least_sinrs(up, down, (sent.psd_up, other_up, sent.psd_down, other_down))


def carried_bits(problem: Problem, sinrs: Both, least: bool = False) -> tuple[Both, ByUser]:
    """Compute the most bits that these SINRs carry, and their sums over the tones. Fewer are safe too.

    They keep the margin of a new loading, or with `least` the margin that any allocation must keep.
    """
    way = problem.up  # gaps and caps differ by line, but not by direction
    gap = way.least_gap if least else way.gap
    return carried(sinrs, gap, way.max_bits, problem.modulo)


def margin_ratios(problem: Problem, bits: Both, sinrs: Both) -> Both:
    """Divide each SINR by what its bits would need with no gap; infinite where there is less than a bit."""
    return margins(bits, sinrs, problem.modulo)


@np.errstate(all="ignore")
def check(problem: Problem, proposal: Proposal) -> Checked:
    """Make the proposal feasible and measure it, or raise `BadProposal`."""
    _require_shapes(problem, proposal)
    sent, wires, spent = _limit_power(problem, proposal)
    filters = sent.filters
    if filters is None:
        filters = listen(problem, sent.psd_up, (sent.beams, sent.psd_down)).vectors
    hearing = problem.paths.hearing_ports()
    if hearing is not None:
        filters = filters.copy()
        filters.keep_lines(hearing)
    if problem.coefficient_bits:
        filters = rounded(filters, problem.coefficient_bits)[0]
    up = problem.crosstalk_up(filters)
    down = problem.crosstalk_down(sent.beams)
    sinrs = measure(problem, sent, filters, wires[1], up, down)
    loadings, bits = carried_bits(problem, sinrs)
    if _has_nan(bits):
        raise BadProposal("filters or beams are not finite, or overflow on this channel")
    if problem.trellis:
        bits -= code_bits(loadings)
    return Checked(sent, filters, wires, sinrs, loadings, spent, bits, problem.trellis)


def transfers(problem: Problem, beams: Vectors, filters: Vectors) -> tuple[Transfer, Transfer]:
    """The way from the users' symbols to their detectors, upstream and downstream."""
    up = Transfer(filters, problem.paths.up, problem.up.listed_order)
    down = Transfer(problem.paths.down, beams, problem.down.listed_order)
    return up, down


def further_arrays(problem: Problem, beams: Vectors, filters: Vectors, bits: Both) -> dict[str, NDArray[Any]]:
    """Compute what the tables have beyond an allocation: gains and feedback that fit this channel."""
    is_linear = problem.up.order is None
    arrays = {}
    for way, transfer, own_bits in zip(WAYS, transfers(problem, beams, filters), bits, strict=True):
        gains, feedback = gains_and_feedback(transfer, own_bits, problem.tones, is_linear)
        arrays[f"gain_{way}"] = gains
        if not is_linear:
            arrays[f"feedback_{way}"] = feedback
    return arrays


def publish(problem: Problem, checked: Checked, tone: NDArray[np.int32]) -> Tables:
    """Lay out what was checked on `problem` as tables, in W/Hz, in arrays that are never written to."""
    tones = len(tone)
    sent = checked.proposal
    spectra = by_tone((sent.psd_up, sent.psd_down, checked.loadings[0], checked.loadings[1]), _UNITS, tones)
    return Tables(
        tone=tone,
        psd_up=spectra[0],
        psd_down=spectra[1],
        precoder=sent.beams.matrices(tones),
        receiver=checked.filters.matrices(tones),
        bits_up=spectra[2],
        bits_down=spectra[3],
        order_up=problem.up.listed_order,
        order_down=problem.down.listed_order,
        **further_arrays(problem, sent.beams, checked.filters, checked.loadings),
    )
