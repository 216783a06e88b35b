"""`fdxd soak`."""

import json
from pathlib import Path

import click

from fdxd.config import Config
from fdxd.model.errors import require_within
from fdxd_tools.commands.estimating import estimator_for, floor_option, probes_option
from fdxd_tools.commands.options import FILE

_MEMORY_GROWTH = 1.1
_RATE_BACK = 0.98  # the least share after a storm


@click.command()
@click.option("--minutes", default=10.0)
@click.option("--kills", default=20, type=click.IntRange(0), help="With SIGKILL, in the first half.")
@click.option("--seed", default=0, type=click.IntRange(0))
@click.option(
    "--topic",
    default="tables",
    type=click.Choice(["tables", "allocation", "changes"]),
    help="The only one subscribed to. Only tables has the feedback; with the others it is taken to be exact.",
)
@click.option("--slow-reader", is_flag=True, help="The subscriber stops reading for seconds at a time.")
@click.option(
    "--storms",
    default=0,
    type=click.IntRange(0),
    help="Severe disturbances that pass, in the first half. They add to the time.",
)
@click.option("--unreported-db", default=0.0, help="Noise on one line that only the measured SNRs show.")
@probes_option
@floor_option
@click.option(
    "--config", "path", type=FILE, help="Its profile, solver and modes; never its endpoints or files."
)
def soak(
    minutes: float,
    kills: int,
    seed: int,
    topic: str,
    slow_reader: bool,
    storms: int,
    unreported_db: float,
    probes: int | None,
    error_floor_db: float | None,
    path: Path | None,
) -> None:
    """Feed a private daemon updates, bad messages, reloads, kills and storms, and audit every allocation."""
    from fdxd_tools.rig.soak import Soak

    require_within("--minutes", minutes, 0.05, 10**5)
    config = Config.load(path)
    estimator = estimator_for(probes, error_floor_db, config.profile, seed)
    report = Soak(
        60 * minutes, kills, seed, config, estimator, topic, slow_reader, storms, unreported_db
    ).run()
    click.echo(json.dumps(report, indent=2))
    allocations, memory_mb = report["allocations"], report["MB in each quarter of the last half"]
    if (
        not allocations.get("audited")
        or allocations["infeasible"]
        or allocations["faults"]
        or report["exit status"]
    ):
        raise click.ClickException("the daemon failed the soak")
    if weathered := report.get("storms"):
        if weathered["solver faults"]:
            raise click.ClickException("a storm faulted the solver")
        if weathered["least share of the rate back"] < _RATE_BACK:
            raise click.ClickException(
                f"the rate did not come back after a storm: {weathered['least after']}"
            )
    if memory_mb and memory_mb[-1] > _MEMORY_GROWTH * memory_mb[0]:
        raise click.ClickException("the daemon's memory grew")
