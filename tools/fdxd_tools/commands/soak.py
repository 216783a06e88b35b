"""`fdxd soak`."""

import json

import click

from fdxd.model.errors import require_within

_MEMORY_GROWTH = 1.1


@click.command()
@click.option("--minutes", default=10.0)
@click.option("--kills", default=20, type=click.IntRange(0), help="With SIGKILL, in the first half.")
@click.option("--seed", default=0, type=click.IntRange(0))
def soak(minutes: float, kills: int, seed: int) -> None:
    """Feed a private daemon updates, bad messages, reloads and kills, and audit every allocation."""
    from fdxd_tools.rig.soak import Soak

    require_within("--minutes", minutes, 0.05, 10**5)
    report = Soak(60 * minutes, kills, seed).run()
    click.echo(json.dumps(report, indent=2))
    allocations, memory_mb = report["allocations"], report["MB in each quarter of the last half"]
    if (
        not allocations.get("audited")
        or allocations["infeasible"]
        or allocations["faults"]
        or report["exit status"]
    ):
        raise click.ClickException("the daemon failed the soak")
    if memory_mb and memory_mb[-1] > _MEMORY_GROWTH * memory_mb[0]:
        raise click.ClickException("the daemon's memory grew")
