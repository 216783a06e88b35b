"""One line's Hlog (dB) and quiet-line noise (dBm/Hz) for each tone, as CSV."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.checks import WAYS
from fdxd.model.errors import InputError
from fdxd.wire.files import read_text
from fdxd_tools.readers import modem_groups, modem_table
from fdxd_tools.readers.gains import require_cable_gains
from fdxd_tools.readers.reading import Reading, plain
from fdxd_tools.unmeasured import STAND_IN_NOISE_W_HZ

Array = NDArray[Any]

_MAX_BYTES = 2**24
_RANGES = {"hlog": (-96, 6, "dB, negative for a loss"), "qln": (-220, -10, "dBm/Hz")}
_NO_HLOG_DB = -96  # or less
_NO_VALUE_CODES = {"hlog": (1023,), "qln": (0, 255)}  # converters pass G.997.1's own codes through
_NO_VALUE_WORDS = {"notmeasured", "unmeasured", "nm"}
_UNREPORTED = {"", "nan", "na", "null", "none", "nv"}  # as `plain` spells them, so also "-" and "#N/A"
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,'\u2019\s]\d{3})+")


def _number(cell: str, place: str) -> float:
    if plain(cell) in _UNREPORTED:
        return math.nan
    try:
        return float(cell.replace("\u2212", "-").replace(",", ".").replace("_", "?"))
    except ValueError:
        raise InputError(f"{place}: {cell[:30]!r} is not a number") from None


def _level(name: str, cell: str, line: int) -> float:
    """NaN for an empty cell, and -inf for one that says "not measured"."""
    if plain(cell) in _NO_VALUE_WORDS:
        return -math.inf
    value, what = _number(cell, f"line {line}, {name}"), name.partition("_")[0]
    if value in (-math.inf, *_NO_VALUE_CODES[what]) or (what == "hlog" and value <= _NO_HLOG_DB):
        return -math.inf
    low, high, unit = _RANGES[what]
    if value < low or value > high:
        raise InputError(
            f"line {line}, {name}: {cell[:30]} is not from {low} to {high}; it must be in {unit}"
        )
    return value


def _levels(name: str, cells: dict[int, str], reading: Reading) -> Array:
    levels = np.array([_level(name, cell, line) for line, cell in cells.items()])
    measured, marked = levels[np.isfinite(levels)], np.isneginf(levels)
    if name.startswith("hlog"):
        if len(measured) and measured.min() >= 0 and measured.max() > 0:
            raise InputError(
                f"{name} is never negative, and no cable amplifies; give 20 log10 of the voltage transfer, "
                "in dB, not a magnitude or an attenuation"
            )
        # A modem has a mark or two for "not measured", and a long line only fades a little below them.
        marks = {cell for cell, mark in zip(cells.values(), marked, strict=True) if mark}
        if sum(bool(re.fullmatch(r"-[2-9]\d\d", cell)) for cell in marks) > 2:
            raise InputError(f"{name} has many values below -200 and looks like tenths of a dB; give dB")
    if marked.any():
        reading.notice(f"{name} is marked as not measured in {marked.sum()} of {len(levels)} rows")
    return levels


def _tones(cells: dict[int, str]) -> list[int]:
    """In 1.000 the mark groups digits, unless every tone is written with three decimals."""
    decimals = all(re.fullmatch(r"\d+[.,]000", cell) for cell in cells.values())
    lines: dict[int, int] = {}
    for line, cell in cells.items():
        grouped = _GROUPED.fullmatch(cell) and not decimals
        tone = _number(re.sub(r"\D", "", cell) if grouped else cell, f"line {line}, tone")
        if not (0 <= tone < 2**31 and tone == int(tone)):
            raise InputError(f"line {line}, tone: {cell[:30]!r} is not a tone index")
        if lines.setdefault(int(tone), line) != line:
            raise InputError(f"line {line}: tone {tone:.0f} is on line {lines[int(tone)]} already")
    return list(lines)


def _on_tones(table: modem_table.Table, reading: Reading) -> tuple[Array, dict[str, Array]]:
    """The tones, and each column on them."""
    reading.config.daemon.require_within_limits("the table", len(table.columns["tone"]), 1)
    index = np.array(_tones(table.columns["tone"]))
    rising = np.argsort(index)
    first, size = modem_groups.first_tones(index[rising], table.counts_groups, table.title, reading)
    columns = {}
    for name, cells in table.columns.items():
        if name != "tone":
            values = _levels(name, cells, reading)[rising]
            covered, rows = modem_groups.spread(name, first, ~np.isnan(values), size, reading)
            columns[name] = covered, values[rows]
    tone = np.unique(np.concatenate([first, *(covered for covered, _ in columns.values())]))
    reading.config.daemon.require_within_limits("the table", len(tone), 1)
    levels = {name: np.full(len(tone), np.nan) for name in columns}
    for name, (covered, values) in columns.items():
        levels[name][np.searchsorted(tone, covered)] = np.where(np.isfinite(values), values, np.nan)
    return tone, levels


def read(path: Path, reading: Reading) -> dict[str, Array]:
    tone, levels = _on_tones(modem_table.parse(read_text(path, _MAX_BYTES), reading), reading)
    arrays = {"tone": tone, "h_next": np.zeros((len(tone), 1, 1))}
    for way in WAYS:
        hlog_db = levels.get(f"hlog_{way}", np.full(len(tone), np.nan))
        if not (reported := np.isfinite(hlog_db)).any():
            reading.notice(f"no tone has hlog_{way}, so that direction carries nothing")
        noise = 10 ** (levels.get(f"qln_{way}", hlog_db * np.nan) / 10 - 3)
        if reported.any() and not np.isfinite(noise).any():
            noise[:] = reading.filled_noise_w_hz(f"qln_{way}", [way])
        elif reported.any() and not np.isfinite(noise[reported]).any():
            reading.notice(f"warning: no tone has both hlog_{way} and qln_{way}, so they carry nothing")
        reported &= np.isfinite(noise)
        arrays[f"h_{way}"] = np.where(reported, 10 ** (hlog_db / 20), 0).reshape(-1, 1, 1)
        arrays[f"noise_{way}"] = np.where(reported, noise, STAND_IN_NOISE_W_HZ).reshape(-1, 1)
    require_cable_gains(arrays, tone, reading)
    spacing_hz = reading.config.profile.tone_spacing_hz
    reading.notice(f"its tones are taken as {spacing_hz:g} Hz apart (profile.tone_spacing_hz)")
    return arrays
