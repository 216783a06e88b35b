"""The picture of a daemon's history."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dateutil.tz import tzlocal
from matplotlib import colormaps, dates

from fdxd.daemon.history.rate_log import PERIOD_S
from fdxd.model.checks import WAYS
from fdxd.wire.codec import Arrays, Header
from fdxd_tools.pictures.figures import legend_below, new_figure, save_figure, say_none

_NAMED_LINES = 10  # as many as have colours that can be told apart
_TROUBLE = ("rejected", "gap", "fault", "stale", "unmet", "silent", "disk", "crashing")


def _days(unix_s: Any) -> Any:
    """As Matplotlib counts dates."""
    return np.asarray(unix_s) / 86400 + dates.date2num(np.datetime64(0, "s"))


def _most_moved(arrays: Arrays) -> list[int]:
    """The lines whose rates fell furthest below their highest."""
    least_bps, rates_bps = (
        np.stack([arrays[f"{key}_{way}_bps"] for way in WAYS]) for key in ("least", "rate")
    )
    kept = np.fmin.reduce(least_bps, axis=1) / np.maximum(np.fmax.reduce(rates_bps, axis=1), 1)
    return sorted(np.argsort(kept.min(axis=0), kind="stable")[:_NAMED_LINES].tolist())


def _draw_rates(panel: Any, arrays: Arrays, way: str) -> None:
    steps_s, named = np.diff(arrays["time"]), _most_moved(arrays)
    breaks = 1 + np.flatnonzero((steps_s < 0) | (steps_s > 2 * PERIOD_S))  # the daemon was not running
    days = np.insert(_days(arrays["time"]), breaks, np.nan)
    mbps, least = (
        np.insert(arrays[f"{key}_{way}_bps"] / 1e6, breaks, np.nan, axis=0) for key in ("rate", "least")
    )
    for index, line in enumerate(named):
        panel.plot(days, mbps[:, line], color=colormaps["tab10"](index), lw=1.2, label=f"line {line}")
        panel.fill_between(
            days, least[:, line], mbps[:, line], color=colormaps["tab10"](index), alpha=0.25, lw=0
        )
    if (others := np.delete(mbps, named, axis=1)).size:
        panel.plot(days, others, color="0.8", lw=0.6, zorder=1)[0].set_label("steadier lines")
    panel.set_ylim(bottom=0)


def draw_events(panel: Any, events: list[Header], on_the_axis: Callable[[Any], Any]) -> None:
    """A row for each kind. A bar spans events that were counted as one."""
    if not events:
        say_none(panel, "no events")
        return
    kinds = list(dict.fromkeys(event["kind"] for event in events))
    for row, kind in enumerate(kinds):
        spans = [(e["time"], e.get("last_time", e["time"])) for e in events if e["kind"] == kind]
        (first, last), colour = on_the_axis(spans).T, "C3" if kind in _TROUBLE else "0.3"
        panel.plot(first, np.full(len(first), row), "|", color=colour, ms=9, mew=1.5)
        panel.hlines(np.full(len(first), row), first, last, color=colour, lw=4)
    panel.set_yticks(range(len(kinds)), kinds, parse_math=False)
    panel.set_ylim(len(kinds) - 0.5, -0.5)


def save(events: list[Header], arrays: Arrays, path: Path) -> None:
    """Each line's rates in either direction, shaded down to their lowest seconds, above the events."""
    figure, (*rates, below) = new_figure("History", 3, sharex=True, height_ratios=[3, 3, 2])
    figure.set_size_inches(11, 8)
    for panel, way in zip(rates, WAYS, strict=True):
        panel.set_ylabel(f"{way}stream, Mbit/s")
        if len(arrays["time"]):
            _draw_rates(panel, arrays, way)
        else:
            say_none(panel, "no rates")
    draw_events(below, events, _days)
    if len(times := arrays["time"]):
        legend_below(figure, rates[0])
        if times.max() - times.min() > 3600:  # events can be far older, and would squeeze the rates
            below.set_xlim(
                _days(np.array([times.min(), times.max()]) + np.ptp(times) * np.array([-0.02, 0.02]))
            )
    zone = tzlocal()  # it follows summer time, which the offset of this moment would not
    below.xaxis.set_major_locator(locator := dates.AutoDateLocator(zone))
    below.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    below.set_xlabel("local time")
    save_figure(figure, path)
