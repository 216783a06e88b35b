"""`fdxd simulate`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from fdxd.config import Config
from fdxd.model.errors import require_within
from fdxd.wire.files import save_arrays
from fdxd_tools.commands.estimating import estimator_for, floor_option, probes_option
from fdxd_tools.commands.options import NEW_FILE, config_option, listed, results
from fdxd_tools.synthetic.binder import SCENARIOS, Binder, tones_of
from fdxd_tools.synthetic.cable import CABLES
from fdxd_tools.synthetic.timeline import save_recording, timeline


@click.command()
@click.option("--out", type=NEW_FILE, required=True, help="A channel (.npz) or a recording (.mcap).")
@click.option("--scenario", type=click.Choice(SCENARIOS), help="Ten lines; the default is building-long.")
@click.option("--lengths", "lengths_m", callback=listed(float), help="Line lengths in m, as 30,35,50.")
@click.option("--cable", type=click.Choice(CABLES, case_sensitive=False), help="The default is B05a.")
@click.option("--drop", "drop_m", type=float, help="Metres of each line, at the NT, outside the binder.")
@click.option("--seed", type=click.IntRange(0), help="Of the crosstalk, and of a recording's events.")
@click.option("--fext-db", type=float, help="Added to the far-end crosstalk.")
@click.option("--next-db", type=float, help="Added to the crosstalk between NTs.")
@click.option("--echo-db", type=float, help="The DPU's cancellation depth; the default is perfect.")
@click.option("--noise-dbm-hz", type=float, help="The default is -140.")
@click.option("--every", type=click.IntRange(1), default=1, help="Keep one tone in this many.")
@click.option("--seconds", type=float, default=10.0, help="A recording's length.")
@click.option("--rate", "rate_hz", type=float, default=4.0, help="A recording's updates per second.")
@probes_option
@floor_option
@click.option("--true-out", type=NEW_FILE, help="The true channel or recording behind the estimate.")
@config_option
def simulate(
    out: Path,
    scenario: str | None,
    every: int,
    seconds: float,
    rate_hz: float,
    probes: int | None,
    error_floor_db: float | None,
    true_out: Path | None,
    config: Config,
    **given: Any,
) -> None:
    """Make a synthetic binder on the profile's tones.

    A recording adds drift, noise bursts, and a line that leaves and returns. With --probes or
    --error-floor-db, --out gets an estimate and the variance of its errors.
    """
    for flag, path in (("--out", out), ("--true-out", true_out)):
        if path and path.suffix.lower() not in (".npz", ".mcap"):
            raise click.BadParameter(
                "must end in .npz for a channel or .mcap for a recording", param_hint=flag
            )
    if true_out and true_out.resolve() == out.resolve():
        raise click.UsageError("--out and --true-out must be different files")
    if scenario and given["lengths_m"]:
        raise click.UsageError("give --scenario or --lengths, not both")
    require_within("--seconds", seconds, 1e-3, 1e6)
    require_within("--rate", rate_hz, 1e-3, 1e4)
    fields = {name: value for name, value in given.items() if value is not None}
    binder = (
        Binder(**fields) if given["lengths_m"] else replace(SCENARIOS[scenario or "building-long"], **fields)
    )
    estimator = estimator_for(probes, error_floor_db, config.profile, binder.seed)
    if true_out and not estimator:
        raise click.UsageError("--true-out needs an estimate: give --probes or --error-floor-db")
    tone = tones_of(config.profile, every)
    config.daemon.require_within_limits("the binder", len(tone), len(binder.lengths_m))
    channel = binder.channel(tone, config.profile.tone_spacing_hz)
    for path, seen_by in [(out, estimator), *([(true_out, None)] if true_out else [])]:
        what = f"a synthetic binder of {channel.lines} lines and {channel.tones} tones"
        what = f"an estimate of {what}" if seen_by else what
        if path.suffix.lower() == ".npz":
            save_arrays(path, (seen_by.channel(channel) if seen_by else channel).arrays())
        else:
            updates = timeline(channel, seconds, rate_hz, binder.seed)
            count = save_recording(path, seen_by.updates(updates) if seen_by else updates)
            what = f"{count} updates to {what}"
        results.print(f"{path}: {what}", soft_wrap=True)
