"""The multiplier that makes each line spend its power: problem (42), and a Newton step on (44)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import Lanes, real_lanes, single, total, where
from fdxd.kernels.layout import Spectrum, checked, floats

_ACCURACY = 2e-6  # relative, in power: about what a single-precision sum resolves


@inline
def _level(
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
    tried_low = tried_high = False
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
        start = min(max(level[n], low[n]), high[n])
        level[n] = _level(height[n], price[n], floor[n], top[n], budget[n], start, low[n], high[n])


def water_level(
    height: Spectrum,
    price: ArrayLike,
    floor: ArrayLike,
    top: ArrayLike,
    budget: NDArray[np.float64],
    start: NDArray[np.float64],
    bounds: tuple[NDArray[np.float64], NDArray[np.float64]],
) -> NDArray[np.float64]:
    """For each line, the multiplier within `bounds` at which equation (36a),

        clip(height / (multiplier + price) - floor, 0, top),

    sums to `budget` over the tones; the nearer bound if there is none. The search begins at `start`.
    """
    shape, per_line = height.shape, np.empty((4, len(height)))
    spectra = floats(height), checked(price, *shape), checked(floor, *shape), checked(top, *shape)
    per_line[0], per_line[1], per_line[2], per_line[3] = budget, *bounds, start
    _levels(spectra, per_line)
    return per_line[3]
