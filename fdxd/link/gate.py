"""The one way from a proposal to an allocation. Whatever comes out is feasible.

The gate trusts nothing that a mode computed. It rounds beams and filters to the hardware's word length,
scales the PSDs into the masks and the budgets, and then loads the bits that the published arrays carry, by
equations (4), (10) and (11). It counts an estimate's errors as noise, and rounds against itself.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Spectrum, Vectors, wire_psd
from fdxd.kernels.crosstalk import ROUNDING
from fdxd.kernels.lanes import Lane, where
from fdxd.kernels.layout import Indices, floats, take_tones
from fdxd.kernels.pointwise import pointwise
from fdxd.kernels.rounding import rounded
from fdxd.link.mode import Proposal
from fdxd.link.paths import PSD_UNIT_W_HZ
from fdxd.link.problem import PerLine, Problem, column
from fdxd.link.sinr import disturbance_up, listen, outside_noise, with_spill_down
from fdxd.model.allocation import Allocation

_SINR_MARGIN = 1 - 2e-5  # covers single-precision sums of positive terms, and the logarithm


class BadProposal(Exception):
    """No scaling can make it feasible."""


@dataclass(frozen=True, eq=False)
class Checked:
    """A feasible proposal and what it carries, before it is laid out for publishing."""

    proposal: Proposal
    filters: Vectors
    wire_down: Spectrum
    bits_up: Spectrum
    bits_down: Spectrum
    sinrs: NDArray[np.float32]  # (direction, line, tone), rounded against itself

    def rounded_down(self) -> "Checked":
        return replace(self, bits_up=np.floor(self.bits_up), bits_down=np.floor(self.bits_down))

    def take(self, tones: Indices) -> "Checked":
        """These tones alone."""
        old = self.proposal
        filters = self.filters.take(tones)
        new = Proposal(
            take_tones(old.psd_up, tones), take_tones(old.psd_down, tones), old.beams.take(tones), filters
        )
        wire, bits_up, bits_down, *sinrs = (
            take_tones(values, tones)
            for values in (self.wire_down, self.bits_up, self.bits_down, *self.sinrs)
        )
        return Checked(new, filters, wire, bits_up, bits_down, np.array(sinrs))

    @cached_property
    def bits(self) -> NDArray[np.float64]:
        """Bits per symbol, (direction, line), upstream first."""
        return np.array([loading.sum(axis=1, dtype=float) for loading in (self.bits_up, self.bits_down)])

    @cached_property
    def spent(self) -> NDArray[np.float64]:
        """The PSD on each wire, summed over the tones, (direction, line)."""
        return self.wires.sum(axis=2, dtype=float)

    @cached_property
    def loadings(self) -> NDArray[np.float32]:
        """The bits, (direction, line, tone)."""
        return np.array([self.bits_up, self.bits_down])

    @cached_property
    def wires(self) -> NDArray[np.float32]:
        """The PSD on the wire, (direction, line, tone)."""
        return np.array([self.proposal.psd_up, self.wire_down])


def _require_sound(problem: Problem, proposal: Proposal) -> None:
    for name in ("psd_up", "psd_down"):
        psd = getattr(proposal, name)
        if psd.shape != problem.mask.shape:
            raise BadProposal(f"{name} has shape {psd.shape}, not {problem.mask.shape}")
        if not 0 <= psd.min() <= psd.max() < np.inf:
            raise BadProposal(f"{name} is negative or not finite")
    for name in ("beams", "filters"):
        vectors = getattr(proposal, name)
        if vectors is not None and vectors.data.shape != problem.paths.up.data.shape:
            raise BadProposal(f"{name} do not have the channel's tones and lines")


def _shrink(used: NDArray[np.floating], limit: NDArray[np.floating]) -> NDArray[np.floating]:
    return np.fmin(limit / used, 1)  # also where both are zero


def within_mask(problem: Problem, wire_down: Spectrum) -> NDArray[np.floating]:
    """For each tone, the factor on all beams that brings every line under the mask.

    Scaling one line alone would undo the crosstalk cancellation.
    """
    return np.fmin.reduce(problem.down.mask / wire_down, axis=0, initial=1)


def _limit_power(problem: Problem, proposal: Proposal) -> tuple[Proposal, Spectrum]:
    """The proposal within mask and budgets, and its downstream PSD on the wire."""
    margin = 1 - (problem.lines + 16) * ROUNDING  # the sum over beams, the scalings and the change of unit
    psd_up = np.minimum(floats(proposal.psd_up), problem.up.mask)
    psd_up *= column(margin * _shrink(psd_up.sum(axis=1, dtype=float), problem.up.budget))

    beams, psd_down = proposal.beams, floats(proposal.psd_down) * (problem.down.mask > 0)
    if problem.silent_wires is not None and beams.uses_lines(problem.silent_wires):
        (beams := beams.copy()).keep_lines(floats(~problem.silent_wires))  # scaling would silence everybody
    if problem.coefficient_bits:
        beams, shrink = rounded(beams, problem.coefficient_bits)
        psd_down *= shrink
    wire = wire_psd(beams, psd_down)
    if not np.isfinite(wire.max()):
        raise BadProposal("beams are not finite")
    factor = within_mask(problem, wire)
    factor *= margin * float(_shrink((wire * factor).sum(axis=1, dtype=float), problem.down.budget).min())
    return replace(proposal, psd_up=psd_up, psd_down=psd_down * factor, beams=beams), wire * factor


@pointwise()
def _sinr(signal: Lane, noise: Lane) -> Lane:
    """A filter that passes no noise is a zero filter, and carries nothing."""
    return where(noise < 1e-30, 0.0, signal / noise) * _SINR_MARGIN


@pointwise()
def _levels(sinr: Lane, gap: float) -> Lane:
    return max((1 - 4 * ROUNDING) + sinr * (1 / gap), 1.0)  # the sum may round up


def bits_for(sinr: Spectrum, gap: PerLine, max_bits: PerLine) -> Spectrum:
    """Equation (11) under the cap."""
    bits = np.log(_levels(sinr, gap))  # NumPy vectorises this one on more CPUs than log2
    bits *= np.float32(1 / np.log(2))
    return np.minimum(bits, column(max_bits), out=bits)


def measure(problem: Problem, proposal: Proposal, filters: Vectors, wire: Spectrum) -> NDArray[np.float32]:
    """The SINRs of these very numbers, (direction, line, tone). `wire` is the downstream's PSD by line."""
    psd_up, psd_down, beams = proposal.psd_up, proposal.psd_down, proposal.beams
    signal_up, noise_up = disturbance_up(problem, filters, psd_up, beams, psd_down)
    signal_down, noise_down = problem.crosstalk_down(beams).bounds(psd_down, at_filters=False)
    noise_down = with_spill_down(problem, noise_down, wire) + outside_noise(problem, psd_up)
    sinrs = np.array([_sinr(signal_up, noise_up), _sinr(signal_down, noise_down)])
    if not math.isfinite(sinrs.max() + noise_up.max() + noise_down.max()):
        raise BadProposal("filters or beams are not finite, or overflow on this channel")
    return sinrs


def check(problem: Problem, proposal: Proposal) -> Checked:
    """Make the proposal feasible and measure it, or raise `BadProposal`."""
    _require_sound(problem, proposal)
    with np.errstate(all="ignore"):
        proposal, wire = _limit_power(problem, proposal)
        filters = (
            proposal.filters or listen(problem, proposal.psd_up, (proposal.beams, proposal.psd_down)).vectors
        )
        if problem.coefficient_bits:
            filters = rounded(filters, problem.coefficient_bits)[0]
        sinrs = measure(problem, proposal, filters, wire)
    bits_up = bits_for(sinrs[0], problem.up.gap, problem.up.max_bits)
    bits_down = bits_for(sinrs[1], problem.down.gap, problem.down.max_bits)
    return Checked(proposal, filters, wire, bits_up, bits_down, sinrs)


def publish(problem: Problem, checked: Checked, tone: NDArray[np.int32]) -> Allocation:
    """The checked values in arrays that nothing writes to afterwards."""

    def by_tone(values: Spectrum) -> NDArray[np.float32]:
        return np.ascontiguousarray(values[:, : len(tone)].T)

    return Allocation(
        tone=tone,
        psd_up=by_tone(checked.proposal.psd_up * PSD_UNIT_W_HZ),
        psd_down=by_tone(checked.proposal.psd_down * PSD_UNIT_W_HZ),
        precoder=checked.proposal.beams.matrices(len(tone)),
        receiver=checked.filters.matrices(len(tone)),
        bits_up=by_tone(checked.bits_up),
        bits_down=by_tone(checked.bits_down),
        order_up=problem.up.listed_order,
        order_down=problem.down.listed_order,
    )
