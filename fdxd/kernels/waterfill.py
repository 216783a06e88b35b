"""The multiplier that makes each line spend its power: problem (42), and a Newton step on (44)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import Lane, Lanes, alike, real_lanes, single, total, where
from fdxd.kernels.layout import Spectrum, aligned, checked, floats

PerLine = NDArray[np.float64]

_ACCURACY = 2e-6  # relative, in power: about what a single-precision sum resolves


@inline
def find_level(
    height: Lanes,
    price: Lanes,
    floor: Lanes,
    top: Lanes,
    budget: float,
    level: float,
    low: float,
    high: float,
) -> float:
    """Newton's method in 1 / level, in which the power is piecewise linear if prices are zero."""
    level, tried_low, tried_high = min(max(level, low), high), False, False
    for _ in range(60):
        spent, slope = single(0.0), single(0.0)
        for b in range(len(height)):
            water = 1.0 / (level + price[b])
            psd = height[b] * water - floor[b]
            spent += min(max(psd, 0.0), top[b])
            slope += where(psd > 0.0, where(psd < top[b], height[b] * water * water, 0.0), 0.0)
        excess = total(spent) - budget
        if excess > 0:
            low, tried_low = level, True
        else:
            high, tried_high = level, True
        if abs(excess) <= _ACCURACY * budget or high <= low * (1 + 1e-7):
            break
        reach = total(slope) * level
        newton = level * reach / (reach - excess) if reach > excess else np.inf
        if low < newton < high:
            level = newton
        elif tried_low and tried_high:
            level = np.sqrt(low * high)
        else:
            level = high if excess > 0 else low
    return level


@kernel
def _levels(spectra: Any, per_line: Any) -> None:
    budget, low, high, level = per_line[0], per_line[1], per_line[2], per_line[3]
    height, price = real_lanes(spectra[0]), real_lanes(spectra[1])
    floor, top = real_lanes(spectra[2]), real_lanes(spectra[3])
    for n in range(len(level)):
        level[n] = find_level(height[n], price[n], floor[n], top[n], budget[n], level[n], low[n], high[n])


def water_level(
    height: Spectrum,
    price: ArrayLike,
    floor: ArrayLike,
    top: ArrayLike,
    budget: PerLine,
    start: PerLine,
    bounds: tuple[PerLine, PerLine],
) -> PerLine:
    """For each line, the multiplier within `bounds` at which equation (36a),

        clip(height / (multiplier + price) - floor, 0, top),

    sums to `budget` over the tones; the nearer bound if there is none. The search begins at `start`.
    """
    shape, per_line = height.shape, np.empty((4, len(height)))
    spectra = floats(height), checked(price, *shape), checked(floor, *shape), checked(top, *shape)
    per_line[0], per_line[1], per_line[2], per_line[3] = budget, *bounds, start
    _levels(spectra, per_line)
    return per_line[3]


def vessel(gain: Lane, mask: Lane, gap: float, cap_sinr: float) -> tuple[Lane, Lane]:
    """The bounds of the water in (36a): where it begins, and how deep mask and cap let it be."""
    per_sinr = 1.0 / (gain + 1e-20)
    return gap * per_sinr, min(cap_sinr * per_sinr, mask)


_vessel = inline(vessel)


@kernel
def _fill(given: Any, per_line: Any, search: bool) -> None:
    weight, gain, price, mask, psd, cost, gap, cap_sinr = alike(given)
    for n in range(len(psd)):
        floor, top = psd[n], cost[n]  # each is read for the last time as it is overwritten
        for b in range(len(floor)):
            floor[b], top[b] = _vessel(gain[n, b], mask[n, b], gap[n], cap_sinr[n])
        if search:
            start, budget, low, high = per_line[0, n], per_line[1, n], per_line[2, n], per_line[3, n]
            per_line[0, n] = find_level(weight[n], price[n], floor, top, budget, start, low, high)
        for b in range(len(floor)):
            paid = per_line[0, n] + price[n, b]
            psd[n, b], cost[n, b] = min(max(weight[n, b] / paid - floor[b], 0.0), top[b]), paid


def fill(
    weight: Spectrum,
    gain: Spectrum,
    price: ArrayLike,
    limits: tuple[Spectrum, PerLine, PerLine],
    level: PerLine,
    search: tuple[PerLine, PerLine, PerLine] | None,
) -> tuple[Spectrum, Spectrum, PerLine]:
    """Equation (36a) under `limits`: mask, gap and the cap's SINR. Returns the PSD, its cost, and lambda.

    `search` is the budgets and the bounds on lambda; without it lambda stays at `level`.
    """
    shape, per_line = weight.shape, np.array([level, *(search or ())], float)
    if per_line.shape[1:] != shape[:1]:
        raise ValueError("the levels do not fit the lines")
    psd, cost, (mask, gap, cap_sinr) = aligned(*shape), aligned(*shape), limits
    given = weight, floats(gain), checked(price, *shape), mask, psd, cost, gap, cap_sinr
    _fill(given, per_line, search is not None)
    return psd, cost, per_line[0] if search else level
