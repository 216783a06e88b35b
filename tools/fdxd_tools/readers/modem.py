"""One line's Hlog (dB) and quiet-line noise (dBm/Hz) for each tone, as CSV."""

import csv
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.errors import InputError
from fdxd.wire.files import read_text
from fdxd_tools.readers.reading import Reading, listing, plain

_MAX_BYTES = 2**24
_HEADER_WITHIN_LINES = 200
_SEPARATORS = ",;\t| "
_WAYS = {"up": "(up|us|upstream)", "down": "(down|ds|downstream)"}
_COLUMNS = {"tone": "tones?|toneindex|subcarrier"} | {
    f"{what}_{way}": f"{what}{spelled}(db|dbmhz)?"
    for what in ("hlog", "qln")
    for way, spelled in _WAYS.items()
}
_RANGES = {"hlog": (-400, 30, "dB"), "qln": (-220, -10, "dBm/Hz")}
_UNREPORTED = {"", "nan", "na", "null", "none", "nv"}  # as `plain` spells them, so also "-" and "#N/A"
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,'\u2019\s]\d{3})+")
_UNREPORTED_NOISE_W_HZ = 1e-17


def _columns(cells: list[str], reading: Reading) -> dict[str, list[int]]:
    names = reading.names or {}
    if unknown := names.keys() - _COLUMNS.keys():
        raise InputError(f"--name can map {', '.join(_COLUMNS)}, not {listing(unknown)}")
    patterns = _COLUMNS | {ours: re.escape(plain(theirs)) for ours, theirs in names.items()}
    found = {
        ours: [at for at, cell in enumerate(cells) if re.fullmatch(pattern, plain(cell))]
        for ours, pattern in patterns.items()
    }
    return {ours: places for ours, places in found.items() if places}


def _split(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _header(lines: list[str], reading: Reading) -> tuple[int, str, dict[str, int]]:
    """Its position, the separator, and where each column is."""
    for position, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for separator in _SEPARATORS:
            columns = _columns(_split(line[:10_000].lstrip("# "), separator), reading)
            if "tone" in columns and columns.keys() & {"hlog_up", "hlog_down"}:
                if twice := [name for name, places in columns.items() if len(places) > 1]:
                    raise InputError(f"line {position + 1}: two columns are {twice[0]}")
                if lost := (reading.names or {}).keys() - columns.keys():
                    raise InputError(
                        f"line {position + 1}: no column has the --name given for {listing(lost)}"
                    )
                return position, separator, {name: places[0] for name, places in columns.items()}
    raise InputError(
        "not a MATLAB, .npz or Touchstone file, and no CSV header has the columns tone and hlog_up or "
        "hlog_down (--name maps others)"
    )


def _number(cell: str, place: str) -> float:
    if plain(cell) in _UNREPORTED:
        return math.nan
    try:
        return float(cell.replace("\u2212", "-").replace(",", ".").replace("_", "?"))
    except ValueError:
        raise InputError(f"{place}: {cell[:30]!r} is not a number") from None


def _level(name: str, cell: str, line: int) -> float:
    value, (low, high, unit) = _number(cell, f"line {line}, {name}"), _RANGES[name.partition("_")[0]]
    if value == -math.inf:
        return math.nan
    if value < low or value > high:
        raise InputError(
            f"line {line}, {name}: {cell[:30]} is not from {low} to {high}; it must be in {unit}"
        )
    return value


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


def _rows(lines: list[str], start: int, separator: str, columns: dict[str, int]) -> dict[int, list[str]]:
    """By line number."""
    header, rows = _split(lines[start].lstrip("# "), separator), {}
    named = max(at for at, cell in enumerate(header) if cell) + 1
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _split(line, separator)
        if not any(cells) or cells == header or re.match(r"\s*#(\s|#|$)", line):
            continue
        if any(cells[len(header) :]) or len(cells) < (
            named if separator == " " else max(columns.values()) + 1
        ):
            hint = "; decimal commas need another separator, or quotes" * (
                separator == "," and len(cells) > named
            )
            raise InputError(f"line {number} has {len(cells)} fields, but the header has {named}{hint}")
        rows[number] = cells
    if not rows:
        raise InputError(f"no tones follow the header on line {start + 1}")
    return rows


def read(path: Path, reading: Reading) -> dict[str, NDArray[Any]]:
    lines = read_text(path, _MAX_BYTES).split("\n")
    try:
        start, separator, columns = _header(lines, reading)
        rows = _rows(lines, start, separator, columns)
    except csv.Error as error:
        raise InputError(f"not readable as CSV: {error}") from None
    reading.config.daemon.require_within_limits("the table", len(rows), 1)
    tone = np.array(_tones({line: cells[columns["tone"]] for line, cells in rows.items()}))
    levels = {
        name: np.array([_level(name, cells[at], line) for line, cells in rows.items()])
        for name, at in columns.items()
        if name != "tone"
    }
    arrays = {"tone": tone, "h_next": np.zeros((len(tone), 1, 1))}
    for way in _WAYS:
        hlog_db = levels.get(f"hlog_{way}", np.full(len(tone), np.nan))
        if not (reported := np.isfinite(hlog_db)).any():
            reading.notice(f"no tone has hlog_{way}, so that direction carries nothing")
        noise = 10 ** (levels.get(f"qln_{way}", hlog_db * np.nan) / 10 - 3)
        if reported.any() and not np.isfinite(noise).any():
            noise[:] = reading.filled_noise_w_hz(f"qln_{way}")
        reported &= np.isfinite(noise)
        arrays[f"h_{way}"] = np.where(reported, 10 ** (hlog_db / 20), 0).reshape(-1, 1, 1)
        arrays[f"noise_{way}"] = np.where(reported, noise, _UNREPORTED_NOISE_W_HZ).reshape(-1, 1)
    spacing_hz = reading.config.profile.tone_spacing_hz
    reading.notice(f"its tones are taken as {spacing_hz:g} Hz apart (profile.tone_spacing_hz)")
    return {name: values[np.argsort(tone)] for name, values in arrays.items()}
