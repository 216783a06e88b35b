"""What the standard allows on a line: power, mask, notches and bit cap."""

import math
from typing import Any, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.model.errors import InputError, require_within

_MASK_106 = ((2e6, -65.0), (30e6, -65.0), (30e6, -73.0), (106e6, -76.0))  # ITU-T G.9700
_MASK_212 = (*_MASK_106, (212e6, -79.0))

# Differences from 212a, whose values are the defaults below.
PRESETS: dict[str, dict[str, Any]] = {
    "106a": {"mask_dbm_hz": _MASK_106},
    "106b": {"mask_dbm_hz": _MASK_106, "power_up_dbm": 8.0, "power_down_dbm": 8.0},
    "212a": {},
    "paper": {"max_bits": 15.0},
}


def dbm_to_w(dbm: ArrayLike) -> NDArray[np.float64]:
    """Also dBm/Hz to W/Hz."""
    return 10 ** (np.asarray(dbm, float) / 10 - 3)


def w_to_dbm(watts: ArrayLike) -> NDArray[np.float64]:
    """Also W/Hz to dBm/Hz. Zero gives minus infinity."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(np.asarray(watts, float)) + 30


def preset_values(name: object) -> dict[str, Any]:
    if not isinstance(name, str) or name not in PRESETS:
        raise InputError(f"preset must be one of {', '.join(PRESETS)}, not {name!r}")
    return PRESETS[name]


class Profile(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The `[profile]` table. Powers are per line."""

    tone_spacing_hz: float = 51750.0
    symbol_rate_hz: float = 48000.0
    snr_gap_db: float = 10.0
    max_bits: float = 12.0
    power_up_dbm: float = 4.0
    power_down_dbm: float = 4.0
    mask_dbm_hz: tuple[tuple[float, float], ...] = _MASK_212
    notches_hz: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        require_within("tone_spacing_hz", self.tone_spacing_hz, 1e-3, 1e10)
        require_within("symbol_rate_hz", self.symbol_rate_hz, 1e-3, 1e10)
        require_within("snr_gap_db", self.snr_gap_db, 0, 60)
        if self.max_bits != math.inf:
            require_within("max_bits (inf for no cap)", self.max_bits, 0.1, 64)
        require_within("power_up_dbm", self.power_up_dbm, -100, 100)
        require_within("power_down_dbm", self.power_down_dbm, -100, 100)
        if len(self.mask_dbm_hz) == 1:
            raise InputError("mask_dbm_hz needs two breakpoints or more, or none for no mask")
        previous_hz = 0.0
        for hz, level in self.mask_dbm_hz:
            require_within("mask_dbm_hz: frequencies may not fall, so the next", hz, previous_hz)
            require_within("mask_dbm_hz: a level", level, -200, 60)
            previous_hz = hz
        for low_hz, high_hz in self.notches_hz:
            require_within("notches_hz: a band's low edge", low_hz, 0)
            require_within("notches_hz: a band's high edge", high_hz, low_hz)

    @classmethod
    def preset(cls, name: str, **overrides: Any) -> Self:
        """`106a`, `106b`, `212a` or `paper`, with any fields changed."""
        return cls(**preset_values(name) | overrides)

    def mask_w_hz(self, tone: ArrayLike) -> NDArray[np.float64]:
        """The PSD limit on each tone index: infinite with no mask, zero outside it and in a notch."""
        index = np.asarray(tone, float)
        limit = np.full(index.shape, np.inf)
        if len(self.mask_dbm_hz):
            corners_hz, levels = np.transpose(self.mask_dbm_hz)
            hz = index * self.tone_spacing_hz
            limit = dbm_to_w(np.interp(hz, corners_hz, levels, left=-np.inf, right=-np.inf))
        for low_hz, high_hz in self.notches_hz:
            # A tone is half a spacing wide on each side, and the notch is rounded outwards.
            first = math.floor(low_hz / self.tone_spacing_hz - 0.5)
            last = math.ceil(high_hz / self.tone_spacing_hz + 0.5)
            limit[(float(first) <= index) & (index <= float(last))] = 0
        return limit
