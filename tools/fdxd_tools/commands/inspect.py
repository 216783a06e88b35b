"""`fdxd inspect`."""

from pathlib import Path

import click
import msgpack
import numpy as np

from fdxd.model.checks import WAYS
from fdxd.wire.codec import MAX_HEADER_BYTES, Header
from fdxd.wire.playlist import Entry, Playlist
from fdxd.wire.recording import Message
from fdxd.wire.text import printable
from fdxd_tools.commands.history import event_line, local_time
from fdxd_tools.commands.layout import PlainTable
from fdxd_tools.commands.options import FILE, results
from fdxd_tools.commands.playing import notice
from fdxd_tools.commands.tables import strict_json

_SHOWN_KEYS = ("mode", "transceiver", "objective")


def _may_be_a_snapshot(message: Message) -> bool:
    """Look at an update's header alone, since decoding its arrays would take most of the time."""
    unpacker = msgpack.Unpacker()
    unpacker.feed(message.data[: 2 * MAX_HEADER_BYTES])
    try:
        unpacker.read_array_header()
        return bool(msgpack.unpackb(unpacker.unpack(), strict_map_key=False)["snapshot"])
    except ValueError, TypeError, KeyError, msgpack.UnpackException:
        return True  # decoding it says what is wrong


def _size(snapshot: Entry) -> Header:
    tone = snapshot.arrays.get("tone", ())
    tones = int(np.ptp(tone)) + 1 if (snapshot.header.get("tone_step") or 1) > 1 else len(tone)
    return {"lines": np.shape(snapshot.arrays.get("h_up", [0]))[-1], "tones": tones}


def survey(playlist: Playlist) -> Header:
    """Gather what a recording holds. Sizes, settings and rates are the last."""
    found: Header = {"start": None, "seconds": 0.0, "updates": 0, "lines": 0, "tones": 0, "settings": None}
    events = {}
    summary: Header = {}
    for message in playlist.messages():
        if message.topic in ("update", "checkpoint"):
            found["updates"] += 1
            found["start"] = message.time_ns / 1e9 if found["start"] is None else found["start"]
            if message.topic == "checkpoint" or _may_be_a_snapshot(message):
                found |= _size(playlist.entry(message))
        elif message.topic == "event":
            event = playlist.entry(message).header
            events[event.get("id"), event["kind"]] = event  # a later count replaces an earlier one
        elif message.topic == "settings":
            found["settings"] = playlist.entry(message).header
        else:
            summary = playlist.entry(message).header
        if found["start"] is not None:
            found["seconds"] = max(found["seconds"], message.time_ns / 1e9 - found["start"])
    files = [
        {"path": str(file.path), "format": file.version, "cut_off": file.cut_off} for file in playlist.files
    ]
    rates = {f"rate_{way}_bps": summary.get(f"rate_{way}_bps") for way in WAYS}
    return found | rates | {"events": list(events.values()), "files": files}


def _settings_line(settings: Header | None) -> str:
    if settings is None:
        return "settings: none were recorded"
    solver = settings["config"]["solver"] | {
        key: each["value"] for key, each in settings["overrides"].items()
    }
    named = [f"{key} = {solver[key]}" for key in _SHOWN_KEYS] + [
        f"duplex = {settings['config']['profile']['duplex']}"
    ]
    return f"settings at the end: {', '.join(named)}. --json has them all"


def _print(found: Header) -> None:
    start_s = found["start"]
    lines = [
        f"{file['path']}: format {file['format']}{', cut off' * file['cut_off']}" for file in found["files"]
    ]
    lines += [
        f"from {local_time(start_s)} to {local_time(start_s + found['seconds'])}, {found['seconds']:.1f} s",
        "{updates} updates; {lines} lines and {tones} tones at the end".format_map(found),
        _settings_line(found["settings"]),
        "",
    ]
    # The seconds are those that `fdxd replay --until` takes.
    lines += [f"{event['time'] - start_s:+z9.1f} s  {event_line(event)}" for event in found["events"]] or [
        "no events"
    ]
    results.print("\n".join(map(printable, lines)), soft_wrap=True)
    if found["rate_up_bps"] is not None:
        table = PlainTable("last\nof line", *(f"{way}\nMbit/s" for way in WAYS))
        for line, both in enumerate(zip(found["rate_up_bps"], found["rate_down_bps"], strict=True)):
            table.add_row(str(line), *(f"{rate_bps / 1e6:.1f}" for rate_bps in both))
        results.print("", table)


@click.command()
@click.argument("files", metavar="FILE...", type=FILE, nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="For scripts, on one line.")
def inspect(files: tuple[Path, ...], as_json: bool) -> None:
    """Show what recordings hold: times, settings, events and rates."""
    with Playlist(*files, notice=notice) as playlist:
        found = survey(playlist)
    if as_json:
        click.echo(strict_json(found))
    else:
        _print(found)
