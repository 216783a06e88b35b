"""The cells of a modem's report, as CSV in any dialect."""

import csv
import re
from typing import NamedTuple

from fdxd.model.errors import InputError
from fdxd_tools.readers.modem_dumps import refusal
from fdxd_tools.readers.reading import Reading, listing, plain

_HEADER_WITHIN_LINES = 200
_SEPARATORS = ",;\t| "
_WAYS = {"up": "(up|us|upstream)", "down": "(down|ds|downstream)"}
_COLUMNS = {"tone": "(tones?|subcarrier)(index|number)?"} | {
    f"{what}_{way}": f"{what}{spelled}(db|dbmhz)?"
    for what in ("hlog", "qln")
    for way, spelled in _WAYS.items()
}
_GROUP = "(tone|subcarrier)?group(index|number)?"
_UNITS = {  # as `plain` spells them
    "tone": (
        "(units?|tones?|subcarrier|bin)?(index|idx|number|nr|no|n|k|count|int)?|1|none|na",
        "tone indices",
    ),
    "hlog": ("(in)?db|", "dB"),
    "qln": ("(in)?dbm(per)?hz1?|", "dBm/Hz"),
}
_ANY_UNIT = re.compile(r"(in|0*1)?(db|dbm|dbm(per)?hz1?|dbwhz|m?whz|[km]?hz|lin|linear|vv|index)")


class Table(NamedTuple):
    title: str  # whatever is above the header
    counts_groups: bool  # the column `tone` numbers groups of tones
    columns: dict[str, dict[int, str]]  # each column's cells, by line number


def _columns(cells: list[str], reading: Reading) -> dict[str, list[int]]:
    names = reading.names or {}
    if unknown := names.keys() - _COLUMNS.keys():
        raise InputError(f"--name can map {', '.join(_COLUMNS)}, not {listing(unknown)}")
    patterns = _COLUMNS | {ours: re.escape(plain(theirs)) for ours, theirs in names.items()}
    found = {
        ours: [at for at, cell in enumerate(cells) if re.fullmatch(pattern, plain(cell))]
        for ours, pattern in patterns.items()
    }
    if not found["tone"] and "tone" not in names:
        found["tone"] = [at for at, cell in enumerate(cells) if re.fullmatch(_GROUP, plain(cell))]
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
    raise InputError(refusal("\n".join(lines)))


def _is_units(cells: list[str]) -> bool:
    numbers = any(re.fullmatch(r"[-+\u2212]?[\d.,]+", cell) and cell != "1" for cell in cells)
    return not numbers and any(_ANY_UNIT.fullmatch(plain(cell)) for cell in cells)


def _require_units(cells: list[str], columns: dict[str, int], aligned: bool, line: int) -> None:
    for name, at in columns.items():
        pattern, unit = _UNITS[name.partition("_")[0]]
        if aligned:
            found = cells[at : at + 1]
        elif name != "tone":  # between spaces, an empty cell shifts the rest
            found = cells
        else:
            continue
        garbled = name != "tone" and "\ufffd" in "".join(found)  # `plain` would make an empty cell of it
        if garbled or (found and not any(re.fullmatch(pattern, plain(cell)) for cell in found)):
            raise InputError(f"line {line}: {name} is in {' '.join(found)[:30]!r}, but must be in {unit}")


def _rows(lines: list[str], start: int, separator: str, columns: dict[str, int]) -> dict[int, list[str]]:
    """By line number."""
    header = _split(lines[start].lstrip("# "), separator)
    rows: dict[int, list[str]] = {}
    named = max(at for at, cell in enumerate(header) if cell) + 1
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _split(line, separator)
        if not any(cells) or cells == header or re.match(r"\s*#(\s|#|$)", line):
            continue
        if not rows and not plain(line):  # a rule under the header
            continue
        if not rows and _is_units(cells):
            _require_units(cells, columns, separator != " " or len(cells) == named, number)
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


def parse(text: str, reading: Reading) -> Table:
    lines = text.split("\n")
    try:
        start, separator, columns = _header(lines, reading)
        rows = _rows(lines, start, separator, columns)
    except csv.Error as error:
        raise InputError(f"not readable as CSV: {error}") from None
    first = _split(lines[start].lstrip("# "), separator)[columns["tone"]]
    cells = {name: {line: row[at] for line, row in rows.items()} for name, at in columns.items()}
    return Table("\n".join(lines[:start]), bool(re.fullmatch(_GROUP, plain(first))), cells)
