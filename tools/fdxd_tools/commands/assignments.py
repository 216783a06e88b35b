"""The KEY=VALUE arguments of `fdxd set` and of `--set`, as changes to the `[solver]` table."""

import math
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any

import click

from fdxd.model.errors import InputError
from fdxd.model.settings import require_for_one_line, require_line
from fdxd.wire.codec import Header
from fdxd_tools.commands.options import warn

_RATE_KEYS = tuple(f"{bound}_rate_{way}_bps" for bound in ("min", "max") for way in ("up", "down"))
_PREFIXED = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+) ?([kMG])(?![\w.])")
_FACTORS = {"k": 10**3, "M": 10**6, "G": 10**9}
_LEAST_LIKELY_BPS = 10_000  # no line reaches so many Mbit/s, and one bit on one tone carries more bit/s


def _value(key: str, text: str) -> Any:
    """TOML, with the brackets around a list and the quotes around a word optional."""
    plain = text
    if key in _RATE_KEYS:
        plain = _PREFIXED.sub(lambda found: repr(float(Decimal(found[1]) * _FACTORS[found[2]])), text)
    for spelling in (plain, f"[{plain}]"):
        try:
            return tomllib.loads(f"value = {spelling}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    if key in _RATE_KEYS:
        raise InputError(f"{key}: cannot read {text!r} as a rate in bit/s, such as 64k, 500M, 1.5G or inf")
    return text


def changes_of(assignments: Iterable[str]) -> dict[str, Any]:
    """None stands for the file's value."""
    changes = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise click.UsageError(f"{assignment!r} is not of the form KEY=VALUE")
        key = key.removeprefix("solver.")
        changes[key] = _value(key, text) if text else None
    return changes


def unit_warnings(changes: Mapping[str, Any]) -> Iterator[str]:
    for key, value in changes.items():
        rates = (value if isinstance(value, list) else [value]) if key in _RATE_KEYS else []
        if small := [rate for rate in rates if type(rate) in (int, float) and 0 < rate < _LEAST_LIKELY_BPS]:
            yield f"{key} is in bit/s; for {small[0]:g} Mbit/s, write {small[0]:g}M"


def checked_changes(assignments: Iterable[str]) -> dict[str, Any]:
    """As `changes_of`, with a warning for each rate that looks like one in Mbit/s."""
    changes = changes_of(assignments)
    for warning in unit_warnings(changes):
        warn(warning)
    return changes


set_option = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="A [solver] key, as for `fdxd set`. May repeat.",
)


def _each_line(value: Any, lines: int) -> list[Any]:
    values = value if isinstance(value, list | tuple) else [value] * lines
    return [math.inf if each is None else each for each in values]


def file_value(status: Header, key: str, in_force: Any) -> Any:
    """The value in the daemon's own file, which need not be the tool's."""
    return status["overridden"][key] if key in status["overrides"] else in_force


def for_one_line(changes: Mapping[str, Any], line: int, status: Header) -> dict[str, Any]:
    """Each key's values in force, with this line's replaced: what a dry run solves for."""
    lines = status["lines"]
    if not lines:
        raise InputError("--line needs the number of lines, and the daemon has no channel yet")
    require_line(line, lines)
    whole = {}
    for key, value in changes.items():
        require_for_one_line(key, value)
        values = _each_line(status["limits"][key] if key in _RATE_KEYS else status[key], lines)
        if value is None:
            if len(in_file := _each_line(file_value(status, key, values), lines)) != lines:
                raise InputError(f"the file's {key} has {len(in_file)} entries, for {lines} lines")
            value = in_file[line]
        values[line] = value
        whole[key] = values
    return whole
