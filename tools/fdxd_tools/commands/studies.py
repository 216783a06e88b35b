"""`fdxd paper` and `fdxd study`."""

from pathlib import Path

import click

from fdxd.model.errors import import_extra
from fdxd.wire.files import replacing
from fdxd_tools.commands.options import FOLDER, notices

_out_option = click.option("--out", type=FOLDER, default="figures", help="A folder.")
_quick_option = click.option("--quick", is_flag=True, help="Few tones and settings: seconds, not minutes.")


def _run(name: str, folder: Path, quick: bool) -> None:
    from fdxd_tools.studies.common import Scale

    studies, sections = import_extra(f"fdxd_tools.studies.{name.replace('-', '_')}", "plot").STUDIES, []
    folder.mkdir(parents=True, exist_ok=True)
    for study in studies:
        with notices.status(study.__doc__):
            sections.append(f"## {study.__doc__}\n\n{study(Scale(folder, quick))}\n")
        click.echo(sections[-1])
    with replacing(folder / f"{name}.md") as partial:
        partial.write_text("\n".join(sections), "utf-8")


@click.command()
@_out_option
@_quick_option
def paper(out: Path, quick: bool) -> None:
    """Rerun section VI of the paper on synthetic binders, and write its tables and pictures."""
    _run("paper", out, quick)


@click.command()
@click.argument(
    "name",
    type=click.Choice(["causes", "data-path", "estimates", "findings", "gains", "plans", "race", "tracking"]),
)
@_out_option
@_quick_option
def study(name: str, out: Path, quick: bool) -> None:
    """Rerun a measurement from the docs.

    causes: the rule of `fdxd line` against solves with each cause lifted.

    data-path: the error rate of QAM symbols sent with a daemon's tables, also while lines come and go, and
    what the modulo costs.

    estimates: rate, overloaded and rewritten tones against the number of estimates, their error, and
    the faults of receivers and of their reports of noise.

    findings: the cuts, taps and ingress that `fdxd line` misses, and its false alarms.

    gains: the rate over the paper's algorithm and over zero-forcing, on seeded binders.

    plans: how often a line's maximum can change, and the tones that each change rewrites.

    race: rate against time for each real-time mode.

    tracking: a daemon's rate under steady reports, through a burst of noise and a line's return.
    """
    _run(name, out, quick)
