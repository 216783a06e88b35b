"""Scales PSDs into their masks and budgets. Each kernel sets `spent`, which is NaN if a PSD was unsound."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import Lane, double, real_lanes, single, total, where
from fdxd.kernels.layout import Spectrum, aligned, checked

PerLine = NDArray[np.float64]


@inline
def _unsound(psd: Lane) -> Lane:
    """Zero, or NaN if it is negative or not finite."""
    return where(psd < 0.0, np.nan, psd * 0.0)


@inline
def _shrink(used: float, budget: float) -> float:
    return budget / used if used > budget else 1.0


@kernel
def _each_line(spectra: Any, budget: Any, margin: float, spent: Any) -> None:
    psd, mask, out = real_lanes(spectra[0]), real_lanes(spectra[1]), real_lanes(spectra[2])
    for n in range(len(psd)):
        summed = double(0.0)
        for b in range(psd.shape[1]):
            summed += min(psd[n, b], mask[n, b]) + _unsound(psd[n, b])
        factor = np.float32(margin * _shrink(total(summed), budget[n]))
        for b in range(psd.shape[1]):
            out[n, b] = min(psd[n, b], mask[n, b]) * factor
        spent[n] = total(summed) * factor


@kernel
def _all_lines(spectra: Any, factors_: Any, budget: Any, margin: float, spent: Any) -> None:
    psd, wire, mask = real_lanes(spectra[0]), real_lanes(spectra[1]), real_lanes(spectra[2])
    psd_out, wire_out, factors = real_lanes(spectra[3]), real_lanes(spectra[4]), real_lanes(factors_)
    lines, blocks = psd.shape
    for b in range(blocks):
        factors[b] = single(1.0)
    for n in range(lines):
        for b in range(blocks):
            factors[b] = min(factors[b], mask[n, b] / wire[n, b])  # it stays where both are zero
    common = 1.0
    for n in range(lines):
        summed = double(0.0)
        for b in range(blocks):
            summed += wire[n, b] * factors[b] + _unsound(psd[n, b])
        spent[n] = total(summed)
        common = min(common, _shrink(spent[n], budget[n]))
    scale = np.float32(common * margin)
    for n in range(lines):
        spent[n] *= scale
        for b in range(blocks):
            psd_out[n, b], wire_out[n, b] = (
                psd[n, b] * (factors[b] * scale),
                wire[n, b] * (factors[b] * scale),
            )


def limit_each_line(psd: Spectrum, mask: Spectrum, budget: PerLine, margin: float, out: Spectrum) -> PerLine:
    """Set `out` to the PSDs cut to the mask, and scaled line by line. Returns their sums."""
    spent, spectra = np.empty(len(out)), (checked(psd, *out.shape), checked(mask, *out.shape), out)
    _each_line(spectra, np.full(len(out), budget, float), margin, spent)
    return spent


def limit_all_lines(
    psd: Spectrum, wire: Spectrum, mask: Spectrum, budget: PerLine, margin: float, wire_out: Spectrum
) -> tuple[Spectrum, PerLine]:
    """Scale all beams of a tone by one factor into the masks, and then all tones by one into the budgets.

    Scaling one line alone would undo the crosstalk cancellation. Returns the symbol PSDs and the wires' sums.
    """
    shape, spent = wire_out.shape, np.empty(len(wire_out))
    spectra = checked(psd, *shape), checked(wire, *shape), checked(mask, *shape), aligned(*shape), wire_out
    _all_lines(spectra, aligned(shape[1]), np.full(len(spent), budget, float), margin, spent)
    return spectra[3], spent
