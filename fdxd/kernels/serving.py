"""One pass of the downstream's dual problem, once it has beams: equation (46b), and a Newton step on (44).

Each line's PSD on each tone is modelled as c / d - b in its own multiplier d. That makes (44) one
water-filling for each line, with c as its height and b as its floor.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import Lane, abs2, alike, complex_lanes, real_scratch, single, total, where
from fdxd.kernels.layout import Spectrum, aligned, checked, floats
from fdxd.kernels.mmse import Filters
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.waterfill import find_level

PerLine = NDArray[np.float64]

_TINY = 1e-20  # stands in for a gain of zero in a denominator
_MAX_STEP = 4.0  # a multiplier rises by this factor at most in one pass, and falls by it in one iteration


@inline
def _power(gain: Lane, direct: Lane, noise: Lane, weight: Lane, gap: float, cap_sinr: float) -> Any:
    """Equation (46b) under the cap; and the term of that PSD which goes as one over the multipliers."""
    floor = noise / (gain + _TINY)
    at_cap = min(floor, 1e15) * (gap + cap_sinr)
    worth = min(at_cap, weight)
    spend = max(worth - gap * floor, 0.0)  # t^H (A + Lambda) t times the power
    psd_per_spend = gain / (direct + _TINY)
    return spend * psd_per_spend, where(spend > 0.0, where(worth < at_cap, worth * psd_per_spend, 0.0), 0.0)


@inline
def _model(wire: Lane, slope: Lane, diagonal: Lane, at_start: Lane) -> tuple[Lane, Lane]:
    """c and b, where `slope` is the part of `wire` that goes as one over the multipliers.

    Users at the cap answer a multiplier only in the next iteration, through their prices. Unless that answer
    is foreseen, here as the multiplier to the power -4, it overshoots and the iteration oscillates.
    """
    capped, squared = max(wire - slope, 0.0), (at_start / diagonal) * (at_start / diagonal)
    foreseen = capped * squared * squared
    wire, slope = wire - capped + foreseen, slope + 4.0 * foreseen
    return slope * diagonal, slope - wire


@kernel
def _load(work: Work, beams_: Any, given: Any, out: Any) -> None:
    gain, direct, noise, weight, diagonal, at_start, gap, cap_sinr = alike(given)
    beams, (psd, wire, height, floor) = complex_lanes(beams_), alike(out)
    elastic = real_scratch(1, len(psd), np.float32)[0]
    for b in claimed(work):
        for n in range(len(psd)):
            psd[n, b], elastic[n] = _power(
                gain[n, b], direct[n, b], noise[n, b], weight[n, b], gap[n], cap_sinr[n]
            )
        for i in range(len(wire)):
            sent, slope = single(0.0), single(0.0)
            for n in range(len(psd)):
                part = abs2(beams[b, n, i])
                sent += part * psd[n, b]
                slope += part * elastic[n]
            wire[i, b] = sent
            height[i, b], floor[i, b] = _model(sent, slope, diagonal[i, b], at_start[i, b])


def load_beams(
    beams: Filters,
    noise: Spectrum,
    weight: Spectrum,
    diagonals: tuple[Spectrum, Spectrum],
    gap: PerLine,
    cap_sinr: PerLine,
) -> tuple[Spectrum, ...]:
    """Each beam's PSD, each wire's, and c and b. `diagonals` are d now and when the iteration began."""
    vectors, gain, direct = beams
    shape, (now, at_start) = (vectors.lines, vectors.width), diagonals
    if vectors.count != vectors.lines:
        raise ValueError("it takes one beam for each line")
    spectra = checked(gain, *shape), floats(direct), floats(noise), weight, floats(now), floats(at_start)
    out = aligned(*shape), aligned(*shape), aligned(*shape), aligned(*shape)
    share(_load, len(vectors.memory), 3 * vectors.lines**2, vectors.memory, (*spectra, gap, cap_sinr), out)
    return out


@kernel
def _step(given: Any, per_line: Any, search: bool) -> float:
    wire, height, floor, diagonal, at_start, mask, out = alike(given)
    level, first, budget, lowest, highest = per_line[0], per_line[1], per_line[2], per_line[3], per_line[4]
    no_price, moved = real_scratch(1, wire.shape[1], np.float32)[0], 0.0
    for b in range(len(no_price)):
        no_price[b] = single(0.0)
    for n in range(len(wire)):
        if search:
            low = min(max(first[n] / _MAX_STEP, lowest[n]), highest[n])
            high = min(max(level[n] * _MAX_STEP, lowest[n]), highest[n])
            level[n] = find_level(height[n], no_price, floor[n], mask[n], budget[n], level[n], low, high)
        change = single(0.0)
        for b in range(wire.shape[1]):
            least = height[n, b] / (diagonal[n, b] * _MAX_STEP) + _TINY
            at_mask = height[n, b] / max(mask[n, b] + floor[n, b], least)
            out[n, b] = max(max(at_mask, level[n]), at_start[n, b] / _MAX_STEP)
            change += max(out[n, b] - diagonal[n, b], diagonal[n, b] - out[n, b]) * wire[n, b]
        moved += total(change)
    return moved


def step_multipliers(
    model: tuple[Spectrum, ...],
    diagonals: tuple[Spectrum, Spectrum],
    levels: tuple[PerLine, PerLine],
    mask: Spectrum,
    search: tuple[PerLine, PerLine, PerLine] | None,
) -> tuple[PerLine, Spectrum, float]:
    """Returns lambda, d, and how far the price of the power in use has moved.

    `model` is the wires' PSD, c and b. `diagonals` and `levels` are now and when the iteration began.
    `search` is the budgets and the bounds on lambda; without it lambda stays.
    """
    per_line, out = np.array([*levels, *(search or levels[:1] * 3)], float), aligned(*mask.shape)
    if per_line.shape[1] != len(mask):
        raise ValueError("the levels do not fit the lines")
    moved = _step(
        (*model, floats(diagonals[0]), floats(diagonals[1]), mask, out), per_line, search is not None
    )
    return per_line[0] if search else levels[0], out, moved
