"""`fdxd history`."""

import time
from pathlib import Path

import click
import numpy as np

from fdxd.model.checks import WAYS
from fdxd.model.errors import import_extra, require_within
from fdxd.wire.codec import Arrays, Header
from fdxd.wire.text import printable
from fdxd_tools.commands.layout import PlainTable
from fdxd_tools.commands.options import NEW_FILE, Target, daemon_option, notices, results
from fdxd_tools.commands.pictures import picture_path
from fdxd_tools.commands.tables import strict_json

_CLOCK_SLACK_S = 3600  # by which a remote daemon's clock may be ahead
_DRAWN_S = 30 * 86400  # what lies further from the latest entry was kept by another clock, or long ago


def local_time(unix_s: float) -> str:
    """With its own zone, since summer time may have begun or ended since."""
    return time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(unix_s))


def event_line(event: Header) -> str:
    whose = f"line {event['line']}: " if "line" in event else ""
    text = f"{local_time(event['time'])}  {event['kind']:8}  {whose}{event['text']}"
    if "last_time" in event:
        text += f" (the last of {event['count']}, at {local_time(event['last_time'])})"
    return printable(text)


def _rate_table(arrays: Arrays) -> PlainTable:
    titles = (f"{way}\n{title}" for way in WAYS for title in ("least", "most", "last"))
    table = PlainTable("Mbit/s\nof line", *titles)
    for line in range(arrays["rate_up_bps"].shape[1]):
        least, mean = (
            np.array([arrays[f"{key}_{way}_bps"][:, line] for way in WAYS]) / 1e6 for key in ("least", "rate")
        )
        if not np.isnan(mean).all():
            figures = np.column_stack([np.nanmin(least, axis=1), np.nanmax(mean, axis=1), mean[:, -1]])
            table.add_row(str(line), *("-" if np.isnan(each) else f"{each:.1f}" for each in figures.ravel()))
    return table


def _print(events: list[Header], arrays: Arrays) -> None:
    results.print("\n".join(map(event_line, events)) or "no events")
    if len(times := arrays["time"]):
        results.print(f"\nrates from {local_time(times[0])} to {local_time(times[-1])}")
        results.print(_rate_table(arrays))


def _between(events: list[Header], arrays: Arrays, first: float, last: float) -> tuple[list[Header], Arrays]:
    """What lies between these Unix times."""
    is_inside = (first <= arrays["time"]) & (arrays["time"] <= last)
    inside = [
        each for each in events if first <= (each.get("last_time") or each["time"]) and each["time"] <= last
    ]
    return inside, {name: array[is_inside] for name, array in arrays.items()}


def _to_draw(events: list[Header], arrays: Arrays) -> tuple[list[Header], Arrays]:
    """What belongs on one axis with the latest entry. A start with an unset clock has its times in 1970."""
    if not events and not len(arrays["time"]):
        return events, arrays
    latest = events[-1]["time"] if events else arrays["time"][-1]
    if len(arrays["time"]) and latest < arrays["time"][-1] < time.time() + _CLOCK_SLACK_S:
        latest = arrays["time"][-1]
    near_events, near_arrays = _between(events, arrays, latest - _DRAWN_S, latest + _DRAWN_S)
    left_out = len(events) - len(near_events) + len(arrays["time"]) - len(near_arrays["time"])
    if left_out:
        notices.print(f"the picture leaves out {left_out} entries that are over 30 days from the latest")
    return near_events, near_arrays


@click.command()
@daemon_option
@click.option("--hours", type=float, help="Only the last so many.")
@click.option("--json", "as_json", is_flag=True, help="The daemon's reply, on one line.")
@click.option("--out", type=NEW_FILE, callback=picture_path, help="Also draw it, as PNG or SVG.")
def history(daemon: Target, hours: float | None, as_json: bool, out: Path | None) -> None:
    """Show what happened: events, and each line's rates."""
    if hours is not None:
        require_within("--hours", hours, 0)
    pictures = out and import_extra("fdxd_tools.pictures.history", "plot")
    with daemon.client() as client:
        events, arrays = client.history()
    if hours is not None:
        events, arrays = _between(events, arrays, time.time() - 3600 * hours, time.time() + _CLOCK_SLACK_S)
    if as_json:
        lists = {name: array.tolist() for name, array in arrays.items()}
        click.echo(strict_json({"ok": True, "events": events} | lists))
    else:
        _print(events, arrays)
    if pictures:
        pictures.save(*_to_draw(events, arrays), out)
        notices.print(f"picture: {out}", soft_wrap=True)
