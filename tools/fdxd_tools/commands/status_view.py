"""The status reply for people: in full, or as one screen that follows the daemon."""

import json
import math
import textwrap
from collections import Counter, deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from rich.console import Console, Group
from rich.text import Text

from fdxd.model.checks import WAYS
from fdxd.wire.codec import Header
from fdxd.wire.text import printable
from fdxd_tools.commands.tables import line_states, line_table, total_mbps

_REMEMBERED, _TREND_CELLS = 60, 10  # replies, which come a second apart
_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.,-~=*#"
_FALL = 0.2  # of a rate's recent peak
_WRONG_SCATTER_DB = 3.0
_ROW = "{:>4} {:>8} {:<10} {:>8} {:<10} {:>6} {:>7} {}"
_NARROW_ROW = "{0:>4} {1:>8} {3:>8} {7}"  # the rates and the state
_WIDE_COLUMNS = 72
_WATCHED_TROUBLES = 3


def overrides_note(reply: Header) -> str:
    listed = ", ".join(f"{key} = {json.dumps(value)}" for key, value in reply["overrides"].items())
    listed = listed.replace("Infinity", "inf")  # as `set` and the file spell it
    return printable(f"set in place of the file's values: {listed or 'nothing'}")


def totals(reply: Header) -> str:
    return ", ".join(f"{total_mbps(reply, way):.1f} Mbit/s {way}" for way in WAYS)


def _known(reply: Header, key: str, line: int) -> list[float]:
    """The line's values of a pair of keys, with {} for the direction, as far as it has any."""
    lists = (reply[key.format(way)] for way in WAYS)
    return [each[line] for each in lists if line < len(each) and each[line] is not None]


def _channel_note(reply: Header) -> str:
    ages = f"matrices {reply['matrices_age_s']:.1f} s, noise {reply['noise_age_s']:.1f} s old"
    if math.isinf(reply["matrices_age_s"]):
        ages = "of unknown age"
    stale = "STALE, " if reply["stale"] else ""
    origin = ", restored from disk" if reply["restored"] else ""
    return f"channel: {stale}{reply['lines']} lines, {reply['tones']} tones, {ages}{origin}"


def _notes(reply: Header, in_full: bool) -> list[str]:
    counts = "updates: {updates_applied} applied, {updates_rejected} rejected, {gaps} gaps; {faults} faults"
    notes = [_channel_note(reply)] if reply["lines"] else []
    notes.append(counts.format_map(reply))
    if in_full:
        notes.append("tones rewritten: {tones_rewritten} in {seq} allocations".format_map(reply))
    for way in WAYS if in_full else ():
        if known := [(db, n) for n, db in enumerate(reply[f"scatter_{way}_db"]) if db is not None]:
            ends = (f"{db:+z.1f} dB (line {line})" for db, line in (min(known), max(known)))
            notes.append(f"scatter {way}, over the stated variance: {' to '.join(ends)}")
    if in_full and reply.get("recording_s") is not None:
        mb_per_s = reply["recording_bytes_per_s"] / 1e6
        notes.append(f"recording: reaches back {reply['recording_s']:.0f} s, at {mb_per_s:.2f} MB/s")
    if reply["last_rejection"]:
        notes.append(f"last rejection: {reply['last_rejection']}")
    # The watch's table shows each line's own.
    troubles = [f"trouble: {each['text']}" for each in reply["troubles"] if in_full or "line" not in each]
    notes += troubles if in_full else troubles[:_WATCHED_TROUBLES]
    if reply["overrides"]:
        notes.append(overrides_note(reply))
    return [printable(note) for note in notes]


def full_status(reply: Header) -> Group:
    notes, mode = map(Text, _notes(reply, in_full=True)), printable(reply["mode"])
    if reply["state"] == "waiting":
        return Group(Text(f"{mode}: waiting for a snapshot"), *notes)
    return Group(line_table(reply | {"status": reply["state"], "mode": mode}), *notes)


def _rates_with_trends(rates_bps: NDArray[Any], bars: str) -> list[str]:
    """Cells for rates of (time, direction). A bar is the least rate of its time, over the peak."""
    cells = []
    for series in rates_bps.T:
        lows = np.array([part.min() for part in np.array_split(series, min(len(series), _TREND_CELLS))])
        heights = np.rint(lows / (series.max() or 1) * (len(bars) - 1)).astype(int)
        cells += [f"{series[-1] / 1e6:.1f}", "".join(bars[height] for height in heights)]
    return cells


class _Line(NamedTuple):
    """Sorts those that need attention first."""

    rank: int
    rate_bps: float
    number: int
    state: str
    margin_db: float | None
    scatter_db: float | None


_UNMET, _SILENT, _FALLEN, _MISSTATED, _WELL, _INACTIVE = range(6)


def _assess(reply: Header, line: int, state: str, rates_bps: NDArray[Any]) -> _Line:
    scatter_db = max(_known(reply, "scatter_{}_db", line), key=abs, default=None)
    peaks_bps = rates_bps.max(0)
    falls = (peaks_bps - rates_bps[-1]) / np.maximum(peaks_bps, 1)
    if state == "inactive":
        rank = _INACTIVE
    elif "unmet" in state or "silent" in state:
        rank = _UNMET if "unmet" in state else _SILENT
    elif falls.max() >= _FALL:
        rank, state = _FALLEN, f"{WAYS[falls.argmax()]} fell {falls.max():.0%}"
    elif abs(scatter_db or 0) > _WRONG_SCATTER_DB:
        rank, state = _MISSTATED, "error misstated"
    else:
        rank = _WELL
    margin_db = min(_known(reply, "margin_{}_db", line), default=None)
    return _Line(rank, rates_bps[-1].sum(), line, state.removeprefix("minimum "), margin_db, scatter_db)


def _others(lines: list[_Line]) -> str:
    kinds = Counter({_WELL: "ok", _INACTIVE: "inactive"}.get(line.rank, "in trouble") for line in lines)
    listed = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
    return f"{len(lines)} more lines: {listed}. `fdxd status` lists all."


class Watch:
    """Remembers the last minute's rates, and draws each reply to fit the terminal."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._rates_bps: deque[NDArray[Any]] = deque(maxlen=_REMEMBERED)  # each is (direction, line)

    def screen(self, reply: Header) -> Group:
        state = "waiting for a snapshot" if reply["state"] == "waiting" else reply["state"]
        title = f"{reply['mode']}: {state}"
        if state == "running" and reply["settled"]:
            title += ", settled"
        notes = [self._shortened(note) for note in _notes(reply, in_full=False)]
        rows = [Text(printable(title), "bold"), *map(Text, notes)]
        height = self._console.height - 1  # the cursor's row
        if reply["state"] != "waiting":
            rows += self._table(reply, height - len(rows))
        for row in rows:
            row.no_wrap, row.overflow = True, "crop" if self._console.options.ascii_only else "ellipsis"
        return Group(*rows[:height])

    def _shortened(self, note: str) -> str:
        """It ends between two words, since half a number misleads."""
        return textwrap.shorten(note, max(self._console.width, 8), placeholder=" ...", break_long_words=False)

    def _table(self, reply: Header, height: int) -> list[Text]:
        now = np.array([reply[f"rate_{way}_bps"] for way in WAYS], float)
        if self._rates_bps and self._rates_bps[-1].shape != now.shape:
            self._rates_bps.clear()
        self._rates_bps.append(now)
        rates_bps, bars = (
            np.array(self._rates_bps),
            _ASCII_BARS if self._console.options.ascii_only else _BARS,
        )
        states = line_states(reply)
        lines = sorted(_assess(reply, n, state, rates_bps[:, :, n]) for n, state in enumerate(states))
        row = _ROW if self._console.width >= _WIDE_COLUMNS else _NARROW_ROW
        span = f"last {len(rates_bps)} s"
        rows = [
            Text(row.format("", "up", "", "down", "", "margin", "scatter", ""), "bold"),
            Text(row.format("line", "Mbit/s", span, "Mbit/s", span, "dB", "dB", "state"), "bold"),
            Text(row.format("all", *_rates_with_trends(rates_bps.sum(2), bars), "", "", "")),
        ]
        room = height - len(rows)
        shown = len(lines) if len(lines) <= room else max(room - 1, 0)
        for line in lines[:shown]:
            levels = ("-" if db is None else f"{db:z.1f}" for db in (line.margin_db, line.scatter_db))
            cells = _rates_with_trends(rates_bps[:, :, line.number], bars)
            rows.append(
                Text(row.format(line.number, *cells, *levels, line.state), "red" * (line.rank < _WELL))
            )
        return rows + [Text(self._shortened(_others(lines[shown:])))] * (shown < len(lines))
