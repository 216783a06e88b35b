"""`fdxd replay --offline`."""

import csv
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import click

from fdxd.daemon.line_limits import line_limits
from fdxd.model.checks import WAYS
from fdxd.wire.files import replacing, save_arrays
from fdxd.wire.playlist import Entry
from fdxd_tools.commands.options import results
from fdxd_tools.commands.tables import line_table, strict_json, weights_of
from fdxd_tools.playback import Answered, Playback
from fdxd_tools.readers.arrays import stored_arrays

_OF_THE_HEADER = ("update_seq", "update_source", "status", "weighted_rate_bps", "fair_rate_bps")


class Outputs(NamedTuple):
    rates: Path | None
    channel: Path | None
    allocation: Path | None


def _save_rates(answers: Iterable[Answered], path: Path) -> None:
    """Write a row for each. They wait on disk for the titles, since a snapshot may bring more lines."""
    most_lines = 0
    with tempfile.TemporaryFile("w+", dir=path.parent, newline="") as rows:
        for time_s, header, tones_rewritten in answers:
            most_lines = max(most_lines, len(header["rate_up_bps"]))
            by_line = zip(header["rate_up_bps"], header["rate_down_bps"], strict=True)
            figures = [header[key] for key in _OF_THE_HEADER]
            rates_bps = [round(rate_bps) for both in by_line for rate_bps in both]
            csv.writer(rows).writerow([f"{time_s:.6f}", *figures, tones_rewritten, *rates_bps])
        of_lines = [f"rate_{way}_bps_{line}" for line in range(most_lines) for way in WAYS]
        titles = ["time_s", *_OF_THE_HEADER, "tones_rewritten", *of_lines]
        rows.seek(0)
        with replacing(path) as partial, partial.open("w", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(titles)
            writer.writerows(row + [""] * (len(titles) - len(row)) for row in csv.reader(rows))


def play(playback: Playback, entries: Iterable[Entry], until_s: float, outputs: Outputs) -> None:
    """Play to the end, and write the files that are asked for."""
    answers = playback.play(entries, until_s)
    if outputs.rates:
        _save_rates(answers, outputs.rates)
    for _ in answers:
        pass
    channel, tables = playback.intake.channel(), playback.rewrites.tables
    assert channel is not None and tables is not None
    if outputs.channel:
        save_arrays(outputs.channel, stored_arrays(channel))
    if outputs.allocation:
        save_arrays(outputs.allocation, tables.arrays())


def report(playback: Playback, as_json: bool) -> None:
    counts = {"updates": playback.updates, "tones_rewritten": playback.rewrites.count}
    if as_json:
        click.echo(strict_json(counts | playback.header))
        return
    setup, known, _ = playback.intake.situation
    assert known is not None
    limits = line_limits(setup.profile, setup.settings, known.lines)
    header = (
        playback.header
        | weights_of(setup.settings)
        | {"limits": limits, "active": known.line_is_active.tolist()}
    )
    results.print(line_table(header))
    results.print("{updates} updates answered, {tones_rewritten} tones rewritten".format_map(counts))
