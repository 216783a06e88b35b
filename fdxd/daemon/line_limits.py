"""The limits in force for each line, as the status reply carries them."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.limits import Limits, masks_w_hz
from fdxd.model.profile import Profile
from fdxd.model.rates import bps_per_bit
from fdxd.model.settings import SolverSettings

LineLimits = dict[str, tuple[float | None, ...]]


def _mask_edges_hz(profile: Profile, way: str, lines: int) -> NDArray[np.float64]:
    """(low or high, line): the span that all of a line's masks share. Notches may lie inside it."""
    low = np.zeros(lines)
    high = np.full(lines, np.inf)
    keys = ("mask_dbm_hz", f"mask_{way}_dbm_hz")
    masks: list[tuple[Any, Any]] = [(range(lines), getattr(profile, key)) for key in keys]
    masks += [(group.lines, group.value(key)) for group in profile.group for key in keys]
    for members, breakpoints in masks:
        if breakpoints:
            present = [line for line in members if line < lines]
            low[present] = np.maximum(low[present], breakpoints[0][0])
            high[present] = np.minimum(high[present], breakpoints[-1][0])
    return np.array([np.minimum(low, high), high])


@lru_cache(maxsize=1)  # every status and every flush asks, and the answer seldom changes
def line_limits(profile: Profile, settings: SolverSettings, lines: int) -> LineLimits:
    """Each key has one value for each line, None where there is no limit. Leave the result unchanged."""
    limits = Limits.of(profile, np.zeros(0, int), lines)
    table = {key: getattr(limits, key) for key in ("max_bits", "margin_db", "min_margin_db")}
    for index, way in enumerate(("up", "down")):
        table[f"max_power_{way}_w"] = limits.power_w[index]
        table[f"mask_low_{way}_hz"], table[f"mask_high_{way}_hz"] = _mask_edges_hz(profile, way, lines)
        for key in ("min_rate_{}_bps", "max_rate_{}_bps"):
            table[key.format(way)] = settings.both_ways(key, lines)[index]
    return {
        key: tuple(value if value < math.inf else None for value in values.tolist())
        for key, values in table.items()
    }


@lru_cache(maxsize=1)
def may_send(profile: Profile, settings: SolverSettings, lines: int, tone: bytes) -> list[list[bool]]:
    """[direction][line]: whether its weight, its maximum and its mask on these `<i4` tones allow a rate."""
    has_mask = masks_w_hz(profile, np.frombuffer(tone, np.int32), lines, None).any(axis=2)
    has_weight = settings.both_ways("weights_{}", lines) > 0
    has_room = settings.both_ways("max_rate_{}_bps", lines) >= bps_per_bit(profile)
    return list((has_mask & has_weight & has_room).tolist())
