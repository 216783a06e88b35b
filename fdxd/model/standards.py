"""Masks, profiles and radio bands from ITU-T G.9700 and G.9701, and the Broadband Forum's TR-355."""

from typing import Any

from fdxd.model.errors import InputError

Pairs = tuple[tuple[float, float], ...]

TONE_SPACING_HZ = 51750.0

_LIMIT_106 = ((2e6, -65.0), (30e6, -65.0), (30e6, -73.0), (106e6, -76.0))  # Hz, dBm/Hz
_LIMIT_212 = (*_LIMIT_106, (212e6, -79.0))
_FIRST_TONE = 43


def _cut_to_tones(limit: Pairs, last_tone: int) -> Pairs:
    """Move the ends of a limit mask in, to half a spacing beyond a profile's first and last tone."""
    (_, first_dbm_hz), *middle, (end_hz, end_dbm_hz) = limit
    corner_hz, corner_dbm_hz = middle[-1]
    last_hz = (last_tone + 0.5) * TONE_SPACING_HZ
    last_dbm_hz = corner_dbm_hz + (end_dbm_hz - corner_dbm_hz) * (last_hz - corner_hz) / (end_hz - corner_hz)
    return ((_FIRST_TONE - 0.5) * TONE_SPACING_HZ, first_dbm_hz), *middle, (last_hz, last_dbm_hz)


MASK_106 = _cut_to_tones(_LIMIT_106, 2047)
MASK_212 = _cut_to_tones(_LIMIT_212, 4095)


def uncut(mask: Pairs) -> Pairs:
    """Give a preset's mask its whole band back, for tones that are not G.fast's. Any other stays as it is."""
    if mask == MASK_106:
        return _LIMIT_106
    return _LIMIT_212 if mask == MASK_212 else mask


def _preset(mask: Pairs, power_dbm: float, max_bits: float = 12.0) -> dict[str, Any]:
    return {"mask_dbm_hz": mask, "power_up_dbm": power_dbm, "power_down_dbm": power_dbm, "max_bits": max_bits}


PRESETS = {
    "106a": _preset(MASK_106, 4.0),
    "106b": _preset(MASK_106, 8.0),
    "106c": _preset(MASK_106, 2.0),
    "212a": _preset(MASK_212, 4.0),
    "212c": _preset(MASK_212, 2.0),
    "paper": _preset(MASK_212, 4.0, max_bits=15.0),
}

_AMATEUR_KHZ = {
    "160m": (1800, 2000),
    "80m": (3500, 4000),
    "60m": (5351.5, 5366.5),
    "40m": (7000, 7300),
    "30m": (10100, 10150),
    "20m": (14000, 14350),
    "17m": (18068, 18168),
    "15m": (21000, 21450),
    "12m": (24890, 24990),
    "10m": (28000, 29700),
    "6m": (50000, 54000),
    "4m": (69900, 70500),
    "2m": (144000, 148000),
}
_AMATEUR_HZ = {f"amateur-{name}": ((low * 1e3, high * 1e3),) for name, (low, high) in _AMATEUR_KHZ.items()}
BANDS_HZ = {
    "amateur": tuple(band for (band,) in _AMATEUR_HZ.values()),
    "fm": ((87.5e6, 108e6),),
    "dab": ((174e6, 230e6),),
    **_AMATEUR_HZ,
}


def preset_values(name: object) -> dict[str, Any]:
    if not isinstance(name, str) or name not in PRESETS:
        raise InputError(f"preset must be one of {', '.join(PRESETS)}, not {name!r}")
    return PRESETS[name]


def band_hz(name: str) -> tuple[tuple[float, float], ...]:
    """The [low, high] bands that go by this name, in either case."""
    if name.lower() not in BANDS_HZ:
        raise InputError(f"notches can name {', '.join(BANDS_HZ)}, not {name[:40]!r}")
    return BANDS_HZ[name.lower()]
