"""`fdxd line`."""

import json
import math
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from fdxd.config import Config
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.checks import WAYS
from fdxd.model.errors import InputError, import_extra
from fdxd_tools.commands.options import (
    FILE,
    NEW_FILE,
    SERVICE_CONFIG,
    find_daemon,
    notices,
    require_other_file,
    results,
)
from fdxd_tools.commands.pictures import picture_path
from fdxd_tools.diagnosis import CAUSES, QUIETER_DB, Diagnosis, diagnose
from fdxd_tools.findings import Finding, beyond_the_reports, in_the_channel, in_the_daemon
from fdxd_tools.readers import read_as_solved
from fdxd_tools.readers.allocation import read_allocation
from fdxd_tools.readers.reading import Reading
from fdxd_tools.reference.audit import violations
from fdxd_tools.tone_report import tone_report

# For each cause: what lifting it means, and what to do. A pair is for upstream and downstream.
_WORDS: dict[str, tuple[str, str | tuple[str, str]]] = {
    "inactive": ("", "An update has taken the line out of service: see why at the DPU."),
    "unmeasured": ("", "The modem's file has no figures for this direction: export its Hlog and noise too."),
    "plan": (
        "Without that limit",
        "Raise its max_rate_{way}_bps; or give it a weight or a mask, if it has none.",
    ),
    "bit cap": ("With no cap", "Raise max_bits, if its transceivers can carry more."),
    "estimate": (
        "With exact estimates",
        "Estimate the channel with more probes or finer feedback, or raise averaging.",
    ),
    "next": (
        "With no near-end crosstalk",
        (
            "Improve the DPU's echo cancellation, or raise this line's weights_up.",
            "Move its drop away from the neighbours', lower their upstream, or raise its weights_down.",
        ),
    ),
    "crosstalk": (
        "With no far-end crosstalk",
        "Use the non-linear transceiver if it is not in use, or look for a split or badly twisted pair.",
    ),
    "noise": (
        f"With {QUIETER_DB:g} dB less noise",
        "Mend any finding above. With none, the line is probably just long; --out FILE.png shows it by tone.",
    ),
    "sharing": (
        "With the tones that went to other users",
        "Raise its weights_{way} or min_rate_{way}_bps, at the other direction's cost.",
    ),
}


def _advice(limit: str, way: str) -> str:
    advice = _WORDS[limit][1]
    return advice.format(way=way) if isinstance(advice, str) else advice[WAYS.index(way)]


def _from_files(channel_file: Path, allocation_file: Path, reading: Reading) -> tuple[Channel, Allocation]:
    config = reading.config
    if (allocation := read_allocation(allocation_file, config)) is None:
        raise InputError(f"{allocation_file}: not an allocation as `fdxd solve` or `fdxd export` writes it")
    channel = read_as_solved(channel_file, reading)
    if channel.lines != len(allocation.order_up) or not np.array_equal(channel.tone, allocation.tone):
        raise InputError(f"{channel_file} has other tones or lines than {allocation_file}")
    for name, array in allocation.arrays().items():
        if not np.isfinite(array).all() or (array.dtype.kind != "c" and (array < 0).any()):
            raise InputError(f"{allocation_file}: {name} has a value that is negative or not finite")
    if faults := violations(channel, config.profile, config.solver.transceiver, allocation, config.solver):
        notices.print(
            f"warning: the allocation is not feasible for this channel and configuration ({faults[0]}), "
            "so the diagnosis may be wrong",
            soft_wrap=True,
        )
    return channel, allocation


def _in_words(way: str, said: Diagnosis) -> str:
    text = f"{way}stream: {said.rate_bps / 1e6:.1f} Mbit/s, "
    if said.limit not in CAUSES:
        return f"{text}{said.limit}\n  {_advice(said.limit, way)}"
    rounded_mbps = float(f"{said.gains_bps[said.limit] / 1e6:.2g}")
    gain = f"{_WORDS[said.limit][0]} it would gain about {rounded_mbps:g} Mbit/s."
    return f"{text}held back most by: {said.limit}\n  {gain}\n  {_advice(said.limit, way)}"


def _summary(way: str, said: Diagnosis) -> dict[str, Any]:
    return {
        f"rate_{way}_bps": said.rate_bps,
        f"limit_{way}": said.limit,
        f"gain_{way}_bps": said.gains_bps.get(said.limit),
        f"gains_{way}_bps": said.gains_bps,
        f"advice_{way}": _advice(said.limit, way),
    }


@click.command()
@click.argument("number", metavar="N", type=click.IntRange(0))
@click.option("--channel", "channel_file", type=FILE, help="With --allocation, in place of the daemon.")
@click.option("--allocation", "allocation_file", type=FILE, help="As `solve` or `export` writes it.")
@click.option("--json", "as_json", is_flag=True, help="For scripts, with the figures by tone.")
@click.option("--csv", "as_csv", is_flag=True, help="The figures by tone, as `fdxd convert` reads them.")
@click.option(
    "--out", type=NEW_FILE, callback=picture_path, help="A picture of the figures by tone, PNG or SVG."
)
@click.option(
    "--config",
    "config_file",
    type=FILE,
    envvar="FDXD_CONFIG",
    show_envvar=True,
    help=f"A TOML file. Without one, the defaults; for the daemon, {SERVICE_CONFIG} if it is readable.",
)
def line(
    number: int,
    channel_file: Path | None,
    allocation_file: Path | None,
    as_json: bool,
    as_csv: bool,
    out: Path | None,
    config_file: Path | None,
) -> None:
    """Say what is wrong with a line, and why it is slow.

    It also gives the line's Hlog, noise, SNR and bits by tone. N counts from 0.
    """
    if as_json and as_csv:
        raise click.UsageError("give --json or --csv, not both")
    picture = out and import_extra("fdxd_tools.pictures.line", "plot")
    live_findings: list[Finding] = []
    assumed_noise: set[str] = set()
    noise = None
    if channel_file and allocation_file:
        if out:
            require_other_file(out, channel_file)
            require_other_file(out, allocation_file)
        config = Config.load(config_file)
        reading = Reading(config, notice=partial(notices.print, soft_wrap=True))
        channel, allocation = _from_files(channel_file, allocation_file, reading)
        assumed_noise = reading.assumed_noise
    elif channel_file or allocation_file:
        raise click.UsageError("--channel and --allocation go together: give both, or neither for the daemon")
    else:
        with find_daemon(config_file).client() as client:
            header, channel, allocation = client.export_tables()
            live_findings += in_the_daemon(header, client.status(), number)
            noise = client.noise()
        config = Config.from_tables(header["config"])
    if number >= channel.lines:
        raise InputError(f"there is no line {number}: the channel's lines are 0 to {channel.lines - 1}")

    found = {way: diagnose(channel, allocation, config, number, way) for way in WAYS}
    findings = in_the_channel(channel, config.profile, number) + live_findings
    columns = tone_report(channel, allocation, config, number)
    columns |= {f"qln_{way}": np.full(channel.tones, np.nan) for way in assumed_noise}
    reported_dbm_hz = {}
    if noise and noise["reported_up"].shape == (channel.tones, channel.lines):  # a snapshot may have come
        findings += beyond_the_reports(noise, number)
        reported_dbm_hz = {way: 10 * np.log10(noise[f"reported_{way}"][:, number]) + 30 for way in WAYS}
    lists = {name: [None if math.isnan(v) else v for v in array.tolist()] for name, array in columns.items()}
    if picture:
        hz = channel.tone * config.profile.tone_spacing_hz
        picture.save(f"Line {number}", hz, columns, reported_dbm_hz, found, findings, out)
    if as_json:
        up, down = (_summary(*each) for each in found.items())
        click.echo(json.dumps({"line": number, "findings": findings} | up | down | lists))
    elif as_csv:
        rows = (("" if v is None else f"{v:.10g}" for v in row) for row in zip(*lists.values(), strict=True))
        click.echo("\n".join(map(",".join, (lists, *rows))))
    else:
        texts = [f"{finding['kind']}: {finding['text']}" for finding in findings]
        texts += [_in_words(*each) for each in found.items()]
        results.print(f"line {number}", *texts, sep="\n")
