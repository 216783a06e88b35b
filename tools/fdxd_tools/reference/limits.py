"""What a profile allows each line, worked out one line at a time and without the solver's code."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel
from fdxd.model.profile import Profile, dbm_to_w
from fdxd.model.standards import BANDS_HZ, PRESETS

Array = NDArray[Any]

_LENGTH_TONES = 128  # at most this many, evenly spread, give a line's electrical length


def _tables(profile: Profile, line: int) -> list[Any]:
    return [profile, *(group for group in profile.group if line in group.lines)]


def _value(table: Any, key: str) -> Any:
    """A group's own, or its preset's, or None."""
    own, preset = getattr(table, key), getattr(table, "preset", None)
    return PRESETS[preset].get(key) if own is None and isinstance(preset, str) else own


def by_line(profile: Profile, key: str, lines: int) -> Array:
    """(lines,): the last value that applies to each line, or NaN if none does."""
    result = np.full(lines, np.nan)
    for line in range(lines):
        for table in _tables(profile, line):
            if (value := _value(table, key)) is not None:
                result[line] = value
    return result


def least_margin_db(profile: Profile, lines: int) -> Array:
    """(lines,): what any allocation must keep."""
    least = by_line(profile, "min_margin_db", lines)
    return np.where(np.isnan(least), by_line(profile, "margin_db", lines), least)


def _table_mask_w_hz(table: Any, way: str, tone: Array, spacing_hz: float) -> Array:
    hz, limit = tone * spacing_hz, np.full(len(tone), np.inf)
    for key in ("mask_dbm_hz", f"mask_{way}_dbm_hz"):
        if (points := _value(table, key)) is not None and len(points):
            corners_hz, levels = np.transpose(points)
            inside = (corners_hz[0] <= hz) & (hz <= corners_hz[-1])
            limit = np.minimum(limit, inside * dbm_to_w(np.interp(hz, corners_hz, levels)))
    named = [band for name in table.notches for band in BANDS_HZ[name.lower()]]
    for low_hz, high_hz in (*table.notches_hz, *named):
        # A tone is clear only if its centre is a spacing and a half from the band.
        limit[(tone + 1.0 > low_hz / spacing_hz - 0.5) & (tone - 1.0 < high_hz / spacing_hz + 0.5)] = 0
    return limit


def _electrical_length_db(channel: Channel, line: int, spacing_hz: float) -> float:
    """kl0: the lower median of the direct path's loss over the root of the MHz."""
    step = math.ceil(channel.tones / _LENGTH_TONES)
    gain, mhz = abs(channel.h_up[::step, line, line]).astype(float), channel.tone[::step] * spacing_hz / 1e6
    known = (gain > 0) & (mhz > 0)
    ratios = np.sort(-20 * np.log10(gain[known]) / np.sqrt(mhz[known]))
    return float(ratios[(len(ratios) - 1) // 2]) if len(ratios) else 1e3


def mask_w_hz(profile: Profile, channel: Channel, way: str, back_off: bool = True) -> Array:
    """(tones, lines): the lowest mask that applies in this direction, and zero on an inactive line."""
    spacing_hz, mask = profile.tone_spacing_hz, np.full((channel.tones, channel.lines), np.inf)
    root_mhz = np.sqrt(channel.tone * spacing_hz / 1e6)
    for table in (profile, *profile.group):
        limit = _table_mask_w_hz(table, way, channel.tone, spacing_hz)
        for line in set(range(channel.lines)).intersection(getattr(table, "lines", range(channel.lines))):
            mask[:, line] = np.minimum(mask[:, line], limit)
            if back_off and way == "up" and (a := _value(table, "upbo_a")) is not None:
                slope = _electrical_length_db(channel, line, spacing_hz) - _value(table, "upbo_b")
                mask[:, line] = np.minimum(mask[:, line], dbm_to_w(np.clip(slope * root_mhz - a, -300, 300)))
    return np.where(channel.line_is_active, mask, 0)


def error_variances(profile: Profile, channel: Channel) -> tuple[Array, Array]:
    """Upstream and downstream, each (tones, lines): the channel's own, or where it has none the profile's."""
    noise_up = channel.noise_up if channel.noise_up.ndim == 2 else np.einsum("kii->ki", channel.noise_up).real

    def variance(h: Array, noise_w_hz: Array, reported: Array | None) -> Array:
        derived = np.zeros(noise_w_hz.shape)
        if profile.error_floor_db > -math.inf:
            derived += 10 ** (profile.error_floor_db / 10) * (abs(h.astype(complex)) ** 2).mean(axis=2)
        if profile.probes:
            derived += noise_w_hz / dbm_to_w(profile.probe_dbm_hz) / profile.probes
        return derived if reported is None else np.where(reported > 0, reported, derived)

    return (
        variance(channel.h_up, noise_up, channel.error_up),
        variance(channel.h_down, channel.noise_down, channel.error_down),
    )
