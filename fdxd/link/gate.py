"""The one way from a proposal to an allocation. Whatever comes out is feasible.

The gate trusts nothing that a mode computed. It scales the PSDs into the mask and the budgets, and then
loads the bits that the published arrays carry, by equations (4), (10) and (11), rounding against itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Spectrum, Vectors, wire_psd
from fdxd.kernels.crosstalk import ROUNDING
from fdxd.kernels.lanes import Lane, where
from fdxd.kernels.layout import floats
from fdxd.kernels.pointwise import pointwise
from fdxd.link.mode import Proposal
from fdxd.link.problem import PSD_UNIT_W_HZ, Problem, column
from fdxd.link.sinr import disturbance_up, listen, outside_noise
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

    def rounded_down(self) -> "Checked":
        return replace(self, bits_up=np.floor(self.bits_up), bits_down=np.floor(self.bits_down))

    @cached_property
    def bits(self) -> NDArray[np.float64]:
        """Bits per symbol, (direction, line), upstream first."""
        return np.array([loading.sum(axis=1, dtype=float) for loading in (self.bits_up, self.bits_down)])

    @property
    def loadings(self) -> NDArray[np.float32]:
        """The bits, (direction, line, tone)."""
        return np.array([self.bits_up, self.bits_down])

    @property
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
    return np.fmin.reduce(problem.mask / wire_down, axis=0, initial=1)


def _limit_power(problem: Problem, proposal: Proposal) -> tuple[Proposal, Spectrum]:
    """The proposal within mask and budgets, and its downstream PSD on the wire."""
    margin = 1 - (problem.lines + 16) * ROUNDING  # the sum over beams, the scalings and the change of unit
    psd_up = np.minimum(floats(proposal.psd_up), problem.mask)
    psd_up *= column(margin * _shrink(psd_up.sum(axis=1, dtype=float), problem.up.budget))

    beams, psd_down = proposal.beams, floats(proposal.psd_down) * (problem.mask > 0)
    wire = wire_psd(beams, psd_down)
    if not np.isfinite(wire.max()):
        raise BadProposal("beams are not finite")
    if wire[inactive := np.flatnonzero(~problem.paths.active)].any():
        (beams := beams.copy()).clear(lines=inactive)
        wire[inactive] = 0
    factor = within_mask(problem, wire)
    factor *= margin * float(_shrink((wire * factor).sum(axis=1, dtype=float), problem.down.budget).min())
    return replace(proposal, psd_up=psd_up, psd_down=psd_down * factor, beams=beams), wire * factor


@pointwise()
def _levels(signal: Lane, noise: Lane, gap: float) -> Lane:
    """1 + SINR / gap. A filter that passes no noise is a zero filter, and carries nothing."""
    sinr = where(noise < 1e-30, 0.0, signal / noise)
    return max((1 - 4 * ROUNDING) + sinr * (_SINR_MARGIN / gap), 1.0)  # the sum may round up


def bits_for(problem: Problem, signal: Spectrum, noise: Spectrum) -> Spectrum:
    """Equation (11) under the cap."""
    bits = np.log(_levels(signal, noise, problem.gap))  # NumPy vectorises this one on more CPUs than log2
    bits *= np.float32(1 / np.log(2))
    return np.minimum(bits, problem.max_bits, out=bits)


def check(problem: Problem, proposal: Proposal) -> Checked:
    """Make the proposal feasible and measure it, or raise `BadProposal`."""
    _require_sound(problem, proposal)
    with np.errstate(all="ignore"):
        proposal, wire = _limit_power(problem, proposal)
        psd_up, psd_down, beams = proposal.psd_up, proposal.psd_down, proposal.beams
        filters = proposal.filters or listen(problem, psd_up, (beams, psd_down)).vectors

        signal_up, noise_up = disturbance_up(problem, filters, psd_up, beams, psd_down)
        signal_down, noise_down = problem.crosstalk_down(beams).bounds(psd_down, at_filters=False)
        noise_down += outside_noise(problem, psd_up)

        if not np.isfinite([part.max() for part in (signal_up, noise_up, signal_down, noise_down)]).all():
            raise BadProposal("filters or beams are not finite, or overflow on this channel")
        bits = bits_for(problem, signal_up, noise_up), bits_for(problem, signal_down, noise_down)
    if not np.isfinite([loading.max() for loading in bits]).all():
        raise BadProposal("an SINR overflows")
    return Checked(proposal, filters, wire, *bits)


def publish(problem: Problem, checked: Checked, tone: NDArray[np.int32]) -> Allocation:
    """The checked values in arrays that nothing writes to afterwards."""

    def by_tone(values: Spectrum) -> NDArray[np.float32]:
        return np.ascontiguousarray(values[:, : problem.tones].T)

    return Allocation(
        tone=tone,
        psd_up=by_tone(checked.proposal.psd_up * PSD_UNIT_W_HZ),
        psd_down=by_tone(checked.proposal.psd_down * PSD_UNIT_W_HZ),
        precoder=checked.proposal.beams.matrices(problem.tones),
        receiver=checked.filters.matrices(problem.tones),
        bits_up=by_tone(checked.bits_up),
        bits_down=by_tone(checked.bits_down),
        order_up=problem.up.listed_order,
        order_down=problem.down.listed_order,
    )
