"""Finds ingress: radio that leaks into a pair, and raises its noise in a band with sharp edges."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdxd.model.checks import WAYS
from fdxd.model.profile import w_to_dbm
from fdxd.model.standards import BANDS_HZ
from fdxd_tools.findings.pair import Array, Finding, Pair

_LOUD_DB = 10.0  # above the floor
_EDGE_DB = 8.0  # above the tones on either side; noise that only slopes has no edges
_EDGE_TONES = 5
_FLOOR_PERCENTILE = 20
_FLOOR_POINTS = 33
_FLOOR_REACH = 0.25  # of the tones, to either side
_JOINED_SHARE = 0.01  # of the spectrum: stations that are nearer to each other are one band
_NAMED_SHARE = 0.7  # of a band must lie in a service's, to bear its name
_MOST_BANDS = 5
_SERVICES = {"fm": "FM radio", "dab": "DAB radio", "amateur": "amateur radio"}


class _Band(NamedTuple):
    low_hz: float
    high_hz: float
    excess_db: float  # over the floor
    way: str


def _floor_db(noise_db: Array) -> Array:
    reach = int(_FLOOR_REACH * len(noise_db)) + 1
    points = np.linspace(0, len(noise_db) - 1, _FLOOR_POINTS).astype(int)
    levels = [np.percentile(noise_db[max(k - reach, 0) : k + reach], _FLOOR_PERCENTILE) for k in points]
    return np.interp(np.arange(len(noise_db)), points, levels)


def _bands(hz: Array, noise_db: Array, way: str) -> Iterator[_Band]:
    excess_db = noise_db - _floor_db(noise_db)
    loud = np.flatnonzero(excess_db > _LOUD_DB)
    joined_hz = max(_JOINED_SHARE * np.ptp(hz), 1.5 * np.median(np.diff(hz)))
    for run in np.split(loud, 1 + np.flatnonzero(np.diff(hz[loud]) > joined_hz)) if len(loud) else ():
        first, last = run[0], run[-1]
        sides = noise_db[max(first - _EDGE_TONES, 0) : first], noise_db[last + 1 : last + 1 + _EDGE_TONES]
        level_db = np.median(noise_db[run])
        if all(level_db - np.median(side) > _EDGE_DB for side in sides if len(side)):
            yield _Band(float(hz[first]), float(hz[last]), float(np.median(excess_db[run])), way)


def _service(band: _Band, spacing_hz: float) -> str | None:
    low_hz = band.low_hz - spacing_hz / 2
    high_hz = band.high_hz + spacing_hz / 2
    for name in _SERVICES:
        shared_hz = sum(
            max(min(high_hz, high + spacing_hz) - max(low_hz, low - spacing_hz), 0)
            for low, high in BANDS_HZ[name]
        )
        if shared_hz >= _NAMED_SHARE * (high_hz - low_hz):
            return name
    return None


def _finding(band: _Band, spacing_hz: float) -> Finding:
    service = _service(band, spacing_hz)
    low, high = (f"{hz / 1e6:.1f}" for hz in (band.low_hz, band.high_hz))
    where = f"at {low} MHz" if low == high else f"from {low} to {high} MHz"
    whose = f", in the band of {_SERVICES[service]}" if service else ""
    text = (
        f"Ingress raises the {band.way}stream's noise by {band.excess_db:.0f} dB {where}{whose}. "
        "Look for untwisted wire, a split pair or a bad joint near that end."
    )
    return {
        "kind": "ingress",
        "text": text,
        "low_hz": band.low_hz,
        "high_hz": band.high_hz,
        "service": service,
    }


def ingress(pair: Pair) -> list[Finding]:
    """The loudest band comes first. One that both ends hear is given for the end where it is louder."""
    bands: list[_Band] = []
    for way, noise_w_hz, is_measured in zip(WAYS, pair.noise_w_hz, pair.is_measured, strict=True):
        if is_measured.sum() > 2 * _EDGE_TONES:
            bands += _bands(pair.hz[is_measured], w_to_dbm(noise_w_hz[is_measured]), way)
    kept: list[_Band] = []
    for band in sorted(bands, key=lambda each: -each.excess_db):
        if not any(band.low_hz <= other.high_hz and other.low_hz <= band.high_hz for other in kept):
            kept.append(band)
    return [_finding(band, float(np.median(np.diff(pair.hz)))) for band in kept[:_MOST_BANDS]]
