"""Scales PSDs into their masks and budgets."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import Lane, Lanes, abs2, alike, complex_lanes, double, single, total, where
from fdxd.kernels.layout import Spectrum, Vectors, aligned, floats
from fdxd.kernels.threads import Work, claimed, share

ByUser = NDArray[np.float64]  # (direction, line)


@inline
def _unsound(psd: Lane) -> Lane:
    """Zero, or NaN if it is negative or not finite."""
    return where(psd < 0.0, np.nan, psd * 0.0)


@inline
def _shrink(used: float, budget: float) -> float:
    return budget / used if used > budget else 1.0


@inline
def _sum(values: Lanes) -> float:
    summed = double(0.0)
    for b in range(len(values)):
        summed += values[b]
    return total(summed)


@inline
def _scale(values: Lanes, factor: float) -> None:
    for b in range(len(values)):
        values[b] *= factor


@kernel
def _into_masks(work: Work, beams_: Any, spectra: Any, out: Any) -> None:
    given_up, given_down, mask_up, mask_down = alike(spectra)
    beams, (psd_up, wire, psd_down) = complex_lanes(beams_), alike((out[0], out[1], out[2]))
    for b in claimed(work):
        factor = single(1.0)
        for n in range(len(wire)):
            psd_up[n, b] = min(given_up[n, b], mask_up[n, b]) + _unsound(given_up[n, b])
            psd_down[n, b] = given_down[n, b] * where(mask_down[n, b] > 0.0, 1.0, 0.0)
        for i in range(len(wire)):
            sent = _unsound(psd_down[i, b])
            for n in range(len(wire)):
                sent += abs2(beams[b, n, i]) * psd_down[n, b]
            wire[i, b], factor = sent, min(factor, mask_down[i, b] / sent)  # it stays where both are zero
        for n in range(len(wire)):
            wire[n, b] *= factor
            psd_down[n, b] *= factor


@kernel
def _into_budgets(out: Any, budgets: Any, margin: float, spent: Any) -> None:
    psd_up, wire, psd_down, budget_up, budget_down = alike((out[0], out[1], out[2], budgets[0], budgets[1]))
    common = 1.0
    for n in range(len(wire)):
        spent[0, n], spent[1, n] = _sum(psd_up[n]), _sum(wire[n])
        common = min(common, _shrink(spent[1, n], budget_down[n]))
    for n in range(len(wire)):
        own, shared = np.float32(margin * _shrink(spent[0, n], budget_up[n])), np.float32(margin * common)
        _scale(psd_up[n], own)
        _scale(wire[n], shared)
        _scale(psd_down[n], shared)
        spent[0, n], spent[1, n] = _sum(psd_up[n]), _sum(wire[n])


def within_limits(
    psds: tuple[Spectrum, Spectrum],
    beams: Vectors,
    masks: tuple[Spectrum, Spectrum],
    budgets: ByUser,
    margin: float,
) -> tuple[NDArray[np.float32], Spectrum, ByUser]:
    """Returns the PSDs on the wires (direction, line, tone), those of the beams, and the wires' sums.

    Upstream, each line is cut to its mask and scaled into its budget. Downstream, that would undo the
    crosstalk cancellation, so all beams of a tone are scaled by one factor, and then all tones by one.
    A direction with a negative PSD, or anything that is not finite, has NaN among its sums.
    """
    if masks[0].shape != (beams.count, beams.width) or beams.count != beams.lines:
        raise ValueError("the beams do not fit the masks")
    out, spent = aligned(3, beams.lines, beams.width), np.empty((2, beams.lines))
    spectra = floats(psds[0]), floats(psds[1]), *masks
    share(_into_masks, len(beams.memory), 2 * beams.lines**2, beams.memory, spectra, out)
    _into_budgets(out, budgets, margin, spent)
    return out[:2], out[2], spent
