"""`fdxd health`."""

import click

from fdxd.model.checks import WAYS
from fdxd.wire.codec import Header
from fdxd.wire.text import printable
from fdxd_tools.commands.options import Target, daemon_option
from fdxd_tools.commands.tables import total_mbps

_TIMEOUT_S = 5.0  # above the longest that a `set` keeps the daemon from answering for its disk


def _summary(status: Header) -> str:
    up, down = (total_mbps(status, way) for way in WAYS)
    return f"{sum(status['active'])} of {status['lines']} lines active, {up:.1f} up, {down:.1f} down Mbit/s"


@click.command()
@daemon_option
@click.pass_context
def health(context: click.Context, daemon: Target) -> None:
    """Say in one line, and by the exit status, whether all is well.

    The status is 1 if no daemon answers, or it has any trouble. Each names its cause, and what to do.
    """
    try:
        with daemon.client(timeout_s=_TIMEOUT_S) as client:
            status = client.status()
        troubles = [trouble["text"] for trouble in status["troubles"]]
    except OSError as error:
        troubles = [str(error)]
    click.echo(printable(f"unhealthy: {' | '.join(troubles)}" if troubles else f"ok: {_summary(status)}"))
    context.exit(1 if troubles else 0)
