"""`fdxd history`."""

import time
from pathlib import Path

import click
import numpy as np
from rich.table import Table
from rich.text import Text

from fdxd.model.checks import WAYS
from fdxd.model.errors import import_extra, require_within
from fdxd.wire.codec import Arrays, Header
from fdxd.wire.text import printable
from fdxd_tools.commands.options import NEW_FILE, Target, daemon_option, notices, results
from fdxd_tools.commands.pictures import picture_path
from fdxd_tools.commands.tables import plain_table, strict_json


def _local(unix_s: float) -> str:
    return time.strftime("%b %d %H:%M:%S", time.localtime(unix_s))


def _event_table(events: list[Header]) -> Table:
    table = plain_table(f"time, {time.strftime('%Z')}", "line")
    table.add_column("event")
    table.add_column("what", overflow="fold")
    for event in events:
        text = event["text"]
        if "last_time" in event:
            text += f" (the last of {event['count']}, at {_local(event['last_time'])})"
        cells = _local(event["time"]), str(event.get("line", "")), event["kind"], text
        table.add_row(*(Text(printable(cell)) for cell in cells))
    return table


def _rate_table(arrays: Arrays) -> Table:
    titles = (f"{way}\n{title}" for way in WAYS for title in ("least", "most", "last"))
    table = plain_table("Mbit/s\nof line", *titles)
    for line in range(arrays["rate_up_bps"].shape[1]):
        mbps = np.array([arrays[f"rate_{way}_bps"][:, line] for way in WAYS]) / 1e6
        if (known := mbps[:, ~np.isnan(mbps[0])]).size:
            figures = np.column_stack([known.min(axis=1), known.max(axis=1), mbps[:, -1]]).ravel()
            table.add_row(str(line), *("-" if np.isnan(each) else f"{each:.1f}" for each in figures))
    return table


def _print(events: list[Header], arrays: Arrays) -> None:
    results.print(_event_table(events) if events else "no events")
    if len(times := arrays["time"]):
        results.print(f"\nrates from {_local(times[0])} to {_local(times[-1])}")
        results.print(_rate_table(arrays))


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
        since = time.time() - 3600 * hours
        events = [event for event in events if (event.get("last_time") or event["time"]) >= since]
        arrays = {name: array[arrays["time"] >= since] for name, array in arrays.items()}
    if as_json:
        lists = {name: array.tolist() for name, array in arrays.items()}
        click.echo(strict_json({"ok": True, "events": events} | lists))
    else:
        _print(events, arrays)
    if pictures:
        pictures.save(events, arrays, out)
        notices.print(f"picture: {out}", soft_wrap=True)
