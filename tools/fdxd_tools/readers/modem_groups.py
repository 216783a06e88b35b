"""Modems report one value for each group of 1, 2, 4, 8 or 16 tones, and a table seldom says which."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.errors import InputError
from fdxd_tools.readers.reading import GROUP_SIZES, Reading, plain

Array = NDArray[Any]

_MOST_GROUPS = 512  # in a modem's report
_STATED = re.compile(
    r"(?P<before>[a-z]*[ _-]*)"
    r"(?:group[ _-]?size|grouping|(?:tones|(?:sub-?)?carriers) per group)"
    r"(?: ?\(?(?:[ud]s|g|(?:up|down)(?:stream)?)\)?)?[^\w\n]{0,4}(?P<size>\d+) ?(?:tones|(?:sub-?)?carriers)?"
)
_OF_TONES = re.compile(r"tone|carrier|\bbins?\b|hlog|qln|snr")
_OF_LINES = re.compile(r"bond|vector|aggregat|binder|\b(lag|lines|pairs|ports|links|members|modems)\b")
_NEUTRAL = re.compile(r"[a-z]?|[ud]s|(up|down)(stream)?|the|with|report(ed)?|measurement|[av]dsl")
_STEPS_OF_ROWS = 2  # the fewest that make a pattern
_STEPS_OF_CELLS = 7  # more, because an empty cell usually means what it says


def _usual_step(tone: Array, least: int) -> int:
    """The step between rising tones, but for the gaps between bands; 1 if there is no such pattern."""
    steps = np.diff(tone)
    if len(steps) < least:
        return 1
    values, counts = np.unique(steps, return_counts=True)
    usual = values[counts.argmax()]
    regular = counts.max() >= max(least, len(steps) / 2) and np.mean(steps < usual) <= 0.1
    return int(usual) if regular else 1


def _stated_sizes(title: str, reading: Reading) -> set[int]:
    """The sizes that a title gives for groups of tones. Bonding and vectoring have groups too, of lines."""
    sizes, heading = set(), ""
    for line in title.lower().split("\n"):
        for found in _STATED.finditer(line := line[:300]):
            is_plain = _NEUTRAL.fullmatch(plain(found["before"])) and not _OF_LINES.search(
                f"{heading} {line}"
            )
            if is_plain or _OF_TONES.search(found[0]):
                sizes.add(int(found["size"]))
            else:
                reading.notice(f"{found[0].strip()!r} is not taken as a group of tones (--group-size)")
        if not re.search(r"\d|[:=,;\t]\W*\w", line):  # it gives no value
            heading = line
    return sizes


def first_tones(index: Array, counts_groups: bool, title: str, reading: Reading) -> tuple[Array, int]:
    """Each row's first tone, from the rising numbers in its first column; and the tones that a row has."""
    stated = _stated_sizes(title, reading)
    size = reading.group_size or (min(stated) if len(stated) == 1 and stated <= {*GROUP_SIZES} else None)
    if counts_groups and not size:
        raise InputError("the rows are numbered by group; say how many tones each has with --group-size")
    if size and size > 1 and (counts_groups or (np.diff(index) == 1).any()):
        if counts_groups or reading.group_size or index[-1] < _MOST_GROUPS:
            reading.notice(f"the rows are taken as numbered by group: row n begins at tone {size} n")
            return index * size, size
        size = None  # the title tells of the modem, and the table has every tone already
    step = size or _usual_step(index, _STEPS_OF_ROWS)
    if step in GROUP_SIZES:
        return index, step
    reading.notice(
        f"warning: the rows are {step} tones apart, but modems group at most 16, by powers of 2; "
        "only the tones listed are used (--group-size)"
    )
    return index, 1


def spread(name: str, tone: Array, given: Array, row_size: int, reading: Reading) -> tuple[Array, Array]:
    """The tones that a column's `given` cells stand for, and the row of each.

    A column may have larger groups than the table, since each direction and measure has its own.
    """
    rows = np.flatnonzero(given)
    own = 1 if reading.group_size else _usual_step(tone[rows], _STEPS_OF_CELLS)
    size = max(row_size, own if own in GROUP_SIZES else 1)
    if size > 1 and len(rows):
        reading.notice(f"each {name} stands for a group of {size} tones, from its own up (--group-size)")
    covered = tone[rows, None] + np.arange(size)
    before_next = covered < np.append(tone[rows[1:]], np.inf)[: len(rows), None]
    return covered[before_next], np.broadcast_to(rows[:, None], covered.shape)[before_next]
