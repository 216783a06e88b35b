"""`fdxd audit`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from fdxd.config import Config
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.checks import WAYS
from fdxd.model.errors import InputError, import_extra
from fdxd.model.rates import is_silent, net_rates_bps
from fdxd_tools.commands.layout import PlainTable
from fdxd_tools.commands.options import FILE, NEW_FILE, require_other_file, results
from fdxd_tools.commands.reading import reading_options, tone_step_option
from fdxd_tools.readers import read_as_solved, read_channel
from fdxd_tools.readers.allocation import read_allocation
from fdxd_tools.readers.reading import Reading
from fdxd_tools.reference import audit as auditor
from fdxd_tools.reference.audit import Audit

_FARTHEST_DB = 300.0  # the margin of a loaded tone with no signal or no noise, since JSON has no infinity
_ASSUMED_FEEDBACK = (
    "{} has no feedback, so this assumes a feedback that fits this channel exactly. "
    "A data path's real margins are lower if its feedback was made for another channel."
)


def _report(found: Audit) -> dict[str, Any]:
    report: dict[str, Any] = {"faults": found.faults, "overloaded_share": found.overloaded_share}
    for index, way in enumerate(WAYS):
        least_db = found.least_margin_db[index].tolist()
        report[f"margin_{way}_db"] = [None if np.isnan(db) else db for db in least_db]
        report[f"loaded_{way}"] = found.loaded[index].tolist()
        report[f"overloaded_{way}"] = found.overloaded[index].tolist()
    return report


def _silent(allocation: Allocation, channel: Channel, config: Config) -> list[str]:
    """Directions of active lines with no rate, as "down:3", unless their weight or maximum is zero."""
    with np.errstate(all="ignore"):  # a damaged allocation may hold any number
        rates_bps = net_rates_bps(allocation, config.profile)
    weights, most_bps = (
        config.solver.both_ways(key, channel.lines) for key in ("weights_{}", "max_rate_{}_bps")
    )
    return [
        f"{WAYS[way]}:{line}"
        for way, line in np.argwhere((weights > 0) & (most_bps > 0) & channel.line_is_active)
        if is_silent(rates_bps[way, line], most_bps[way, line])
    ]


def _lacking_min_bits(allocation: Allocation, channel: Channel) -> list[str]:
    """Directions of lines, as "down:3", with a tone that has fewer bits than its minimum."""
    bits, least = np.array([allocation.bits_up, allocation.bits_down]), channel.min_bits
    if least is None or least.shape != bits.shape:
        return []
    return [f"{WAYS[way]}:{line}" for way, line in np.argwhere((bits < least).any(axis=1))]


def _table(found: Audit) -> PlainTable:
    figures = ("least\ndB", "median\ndB", "overloaded\ntones")
    table = PlainTable("line", *(f"{way}\n{figure}" for way in WAYS for figure in figures))
    for line in range(found.margins_db.shape[2]):
        cells = []
        for margins_db in found.margins_db[:, :, line]:
            if len(db := margins_db[~np.isnan(margins_db)]):
                cells += [f"{db.min():.2f}", f"{np.median(db):.2f}", f"{(db < 0).sum()} of {len(db)}"]
            else:
                cells += ["-", "-", "none loaded"]
        table.add_row(str(line), *cells)
    return table


@click.command()
@click.argument("channel_file", metavar="CHANNEL", type=FILE)
@click.argument("allocation_file", metavar="ALLOCATION", type=FILE)
@click.option(
    "--true",
    "is_true",
    is_flag=True,
    help="CHANNEL is the true one behind an estimate: count no error, and let the margin be used up.",
)
@click.option("--json", "as_json", is_flag=True, help="For scripts.")
@click.option("--out", type=NEW_FILE, help="A picture of the margins, PNG or SVG.")
@tone_step_option
@reading_options
def audit(
    channel_file: Path,
    allocation_file: Path,
    is_true: bool,
    as_json: bool,
    out: Path | None,
    tone_step: int,
    reading: Reading,
) -> None:
    """Check an allocation against a channel and the configuration's limits.

    Feedback counts as it is in the file. The exit status is 1 if it is not feasible, or if a tone lacks
    the channel's `min_bits`.
    """
    config = reading.config
    if out:
        if out.suffix.lower() not in (".png", ".svg"):
            raise click.BadParameter("must end in .png or .svg", param_hint="--out")
        for source in (channel_file, allocation_file):
            require_other_file(out, source)
    if (allocation := read_allocation(allocation_file, config)) is None:
        raise InputError(
            f"{allocation_file}: not an allocation as `fdxd solve --out` writes it; the channel comes first"
        )
    if is_true and tone_step > 1:
        raise click.UsageError("--true takes no --tone-step: the true channel must have every tone")
    channel = (
        read_channel(channel_file, reading) if is_true else read_as_solved(channel_file, reading, tone_step)
    )
    config.solver.require_lines(channel.lines)
    with np.errstate(
        over="ignore", invalid="ignore"
    ):  # a valid noise may be at either end of a float's range
        found = auditor.audit(
            channel, config.profile, config.solver.transceiver, allocation, config.solver, is_true=is_true
        )
    found = replace(found, margins_db=np.clip(found.margins_db, -_FARTHEST_DB, _FARTHEST_DB))
    if out:
        margins = import_extra("fdxd_tools.pictures.margins", "plot")
        title = f"Margins of {allocation_file.name} on {channel_file.name}"
        margins.save(title, channel.tone * config.profile.tone_spacing_hz, found, out)
    silent = _silent(allocation, channel, config) if len(allocation.order_up) == channel.lines else []
    lacking = _lacking_min_bits(allocation, channel)
    is_assumed = config.solver.transceiver == "nonlinear" and not auditor.has_feedback(allocation)
    if as_json:
        click.echo(
            json.dumps(
                _report(found)
                | {"silent": silent, "below_min_bits": lacking, "feedback_assumed": is_assumed},
                indent=2,
            )
        )
    else:
        if is_assumed:
            results.print(_ASSUMED_FEEDBACK.format(allocation_file), soft_wrap=True)
        if loaded := found.loaded.sum():
            results.print("Margins of the tones that carry a bit or more", _table(found))
            results.print(f"overloaded: {found.overloaded.sum()} of {loaded}, {found.overloaded_share:.2%}")
        if silent:
            results.print(f"silent, with no rate: {', '.join(silent)}")
        if lacking:
            results.print(f"below min_bits: {', '.join(lacking)}")
        results.print("\n  ".join(["not feasible:", *found.faults]) if found.faults else "feasible")
    if found.faults or lacking:
        raise SystemExit(1)
