"""A Touchstone file's text, held against its own header. scikit-rf checks little, and names no line."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.model.errors import InputError
from fdxd.wire.files import read_text
from fdxd_tools.readers.reading import HZ_PER_UNIT, Reading

_MAX_BYTES = 2**28
_OPTIONS = (tuple(reversed(HZ_PER_UNIT)), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))  # defaults first
_COUNT = (r"\d{1,9}", "a whole number")
_KEYWORDS = {
    "version": (r"[12](\.\d)?", "2.0 or 2.1"),
    "number of ports": _COUNT,
    "number of frequencies": _COUNT,
    "number of noise frequencies": _COUNT,
    "two-port data order": ("12_21|21_12", "12_21 or 21_12"),
    "matrix format": ("full|upper|lower", "Full, Upper or Lower"),
    "reference": (r"(\+?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?( |$))+", "an impedance for each port"),
    "mixed-mode order": (r"((s\d+|[dc]\d+,\d+)( |$))+", "a list like D1,2 C1,2"),
}
_CONTINUED = ("reference", "mixed-mode order")
_SECTIONS = ("network data", "noise data", "end")
_NOISE_NUMBERS = 5


class Options(NamedTuple):
    unit: str
    form: str
    ohms: str


class Row(NamedTuple):
    line: int
    numbers: NDArray[np.float64]


class Text(NamedTuple):
    """A file whose counts agree with its header."""

    ports: int
    options: Options
    keywords: dict[str, str]
    comments: str  # those above the data
    records: NDArray[np.float64]  # for each frequency: itself, then the pairs of numbers
    lines: list[int]  # where each record begins


@dataclass
class _Parts:
    options: Options | None = None
    keywords: dict[str, str] = field(default_factory=dict)
    comments: list[str] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)


def _options(words: list[str]) -> Options:
    """The standard allows any order."""
    known = [word for word in words if word == "r" or any(word in choices for choices in _OPTIONS)]
    others = [word for word in words if word not in known]
    given = [{word for word in words if word in choices} or {choices[0]} for choices in _OPTIONS]
    if (
        len(others) > ("r" in known)
        or not all(re.fullmatch(_KEYWORDS["reference"][0], word) for word in others)
        or max(map(len, given)) > 1
    ):
        raise ValueError(f"cannot read the options {' '.join(words)[:60]!r}")
    (unit,), (parameter,), (form,) = given
    if parameter != "s":
        raise ValueError(f"these are {parameter.upper()}-parameters; export S-parameters")
    return Options(unit, form, str(float(others[0] if others else 50)))


def _numbers(line: str) -> NDArray[np.float64]:
    try:
        return np.array(line.split(), float)
    except ValueError as error:
        hint = "; Touchstone takes decimal points, and spaces between numbers" * bool(re.search("[,;]", line))
        raise ValueError(f"{str(error)[:80]}{hint}") from None


def _parts(text: str) -> _Parts:
    parts, keyword, informing = _Parts(), "", False
    for number, whole in enumerate(text.lower().split("\n"), 1):
        line, _, comment = whole.partition("!")
        line = " ".join(line.split())
        if comment and not parts.rows:
            parts.comments.append(comment)
        try:
            if line.startswith(("[begin information]", "[end information]")):
                informing = line.startswith("[begin")
            elif informing or not line:
                continue
            elif line[0] == "#":
                options = _options(line[1:].split())
                if parts.options not in (None, options):
                    raise ValueError("this option line contradicts the first; give one sweep in a file")
                parts.options = options
            elif line[0] == "[":
                keyword, _, value = (part.strip() for part in line[1:].partition("]"))
                if keyword not in (*_KEYWORDS, *_SECTIONS):
                    raise ValueError(f"cannot read the keyword {keyword[:40]!r}")
                if parts.keywords.setdefault(keyword, value) != value:
                    raise ValueError(f"[{keyword.title()}] contradicts the one above")
            elif keyword in _CONTINUED:
                parts.keywords[keyword] = f"{parts.keywords[keyword]} {line}".strip()
            elif keyword == "end":
                raise ValueError("data follows [End]; give one sweep in a file")
            elif keyword != "noise data":
                parts.rows.append(Row(number, _numbers(line)))
        except ValueError as error:
            raise InputError(f"line {number}: {error}") from None
    for keyword, (pattern, wanted) in _KEYWORDS.items():
        if keyword in parts.keywords and not re.fullmatch(pattern, value := parts.keywords[keyword]):
            raise InputError(f"[{keyword.title()}] must be {wanted}, not {value[:40]!r}")
    return parts


def _ports(path: Path, keywords: dict[str, str], reading: Reading) -> int:
    named = re.fullmatch(r"\.s(\d+)p", path.suffix.lower())
    ports = int(keywords.get("number of ports", named[1] if named else 0))
    if ports < 2:
        raise InputError("it needs two ports or more, given by the file's ending (.s4p) or [Number of Ports]")
    if named and int(named[1]) != ports:
        reading.notice(f"warning: [Number of Ports] is {ports}, unlike the file's ending, which is ignored")
    for keyword in _CONTINUED:
        if keyword in keywords and (count := len(keywords[keyword].split())) != ports:
            raise InputError(f"[{keyword.title()}] has {count} entries for {ports} ports")
    return ports


def _is_noise(rows: list[Row], last_frequency: float) -> bool:
    """Version 1 marks a two-port's noise data only by a step back, and by its shorter lines."""
    return rows[0].numbers[0] <= last_frequency and all(len(row.numbers) == _NOISE_NUMBERS for row in rows)


def _record_starts(rows: list[Row], ports: int, size: int, unit: str) -> tuple[list[Row], int]:
    """The row on which each record of `size` numbers begins, and how many rows the records take."""
    misfit = f"is not for {ports} ports ({size} numbers for each frequency, which begins a line)"
    lengths = {len(row.numbers) for row in rows}
    if len(lengths) == 1 and (length := lengths.pop()) % 2 and 1 < length != size and len(rows) > 1:
        raise InputError(f"line {rows[0].line}: with {length} numbers on every line, the data {misfit}")
    starts: list[Row] = []
    missing = 0
    for at, row in enumerate(rows):
        if not missing:
            frequency = row.numbers[0]
            if not 0 <= frequency < np.inf:
                raise InputError(f"line {row.line}: {frequency:g} is no frequency, or the data {misfit}")
            if starts and frequency <= (last := starts[-1].numbers[0]):
                if ports == 2 and _is_noise(rows[at:], last):
                    return starts, at
                if not len(row.numbers) % 2:  # pairs alone, so the record before goes on
                    raise InputError(f"line {row.line}: the data {misfit}")
                if frequency < last:  # two segments may share one
                    raise InputError(
                        f"line {row.line}: the frequencies must rise, but {frequency:.10g} follows "
                        f"{last:.10g} {unit[:-2].upper().replace('K', 'k')}Hz; sort the sweep"
                    )
            starts.append(row)
            missing = size
        missing -= len(row.numbers)
        if missing < 0:
            raise InputError(f"line {row.line}: a number is missing or extra, or the data {misfit}")
    if missing:
        raise InputError(f"line {rows[-1].line}: the data is cut off, or {misfit}")
    return starts, len(rows)


def parse(path: Path, reading: Reading) -> Text:
    parts = _parts(read_text(path, _MAX_BYTES))
    if not parts.options:
        raise InputError("no option line, such as '# MHz S DB R 100', says what the numbers are")
    ports = _ports(path, parts.keywords, reading)
    full = parts.keywords.get("matrix format", "full") == "full"
    size = 1 + (2 * ports**2 if full else ports * (ports + 1))
    starts, used = _record_starts(parts.rows, ports, size, parts.options.unit)
    if (stated := int(parts.keywords.get("number of frequencies", len(starts)))) != len(starts):
        cut = "; is the file cut off?" * (stated > len(starts))
        raise InputError(f"[Number of Frequencies] is {stated}, but the data has {len(starts)}{cut}")
    if len({row.numbers[0] for row in starts}) < 2:
        raise InputError(f"a sweep needs two frequencies or more, with {size} numbers each for {ports} ports")
    records = np.concatenate([row.numbers for row in parts.rows[:used]]).reshape(-1, size)
    comments = "\n".join(parts.comments)
    return Text(ports, parts.options, parts.keywords, comments, records, [row.line for row in starts])
