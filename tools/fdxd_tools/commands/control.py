"""`fdxd status`, `set`, `reload`, `keep` and `wait`."""

import time

import click

from fdxd.model.errors import require_within
from fdxd.wire.client import DaemonError
from fdxd.wire.codec import Header
from fdxd.wire.text import printable
from fdxd_tools.commands.assignments import checked_changes, for_one_line
from fdxd_tools.commands.options import Target, daemon_option, results, warn
from fdxd_tools.commands.status_view import full_status, overrides_note, totals
from fdxd_tools.commands.tables import strict_json
from fdxd_tools.commands.watch import follow

_IN_FLIGHT = 3  # allocations that the solver may have finished before the daemon has sent them


@click.command()
@daemon_option
@click.option("--json", "as_json", is_flag=True, help="The daemon's reply, on one line.")
@click.option(
    "--watch", is_flag=True, help="Each second until Ctrl-C: trends, and the lines in trouble first."
)
def status(daemon: Target, as_json: bool, watch: bool) -> None:
    """Show what the daemon is doing."""
    if watch:
        follow(daemon, as_json)
        return
    with daemon.client() as client:
        reply = client.status()
    if as_json:
        click.echo(strict_json(reply))
    else:
        results.print(full_status(reply))


@click.command("set")
@click.argument("assignments", metavar="KEY=VALUE...", nargs=-1, required=True)
@daemon_option
@click.option("--line", type=int, help="Change only this line's weights or rates. The first is 0.")
@click.option("--dry-run", is_flag=True, help="Change nothing; show each line's rates before and after.")
@click.option("--json", "as_json", is_flag=True, help="The dry run, on one line.")
def set_keys(
    assignments: tuple[str, ...], daemon: Target, line: int | None, dry_run: bool, as_json: bool
) -> None:
    """Change [solver] keys in the running daemon, all or none.

    For example: mode=co-asb weights_down=1,1,2 max_rate_down_bps=500M. Rates may end in k, M or G.
    KEY= with no value goes back to the file's.
    """
    if as_json and not dry_run:
        raise click.UsageError("--json goes with --dry-run")
    changes = checked_changes(assignments)
    with daemon.client() as client:
        if dry_run:
            from fdxd_tools.commands.dry_run import trial_table, try_changes

            if line is not None:
                changes = for_one_line(changes, line, client.status())
            trial = try_changes(client, changes)
            if as_json:
                click.echo(strict_json(trial))
            else:
                results.print(trial_table(trial))
            return
        reply = client.set(**changes) if line is None else client.set_line(line, **changes)
    results.print(overrides_note(reply))
    if "warning" in reply:
        warn(reply["warning"])


@click.command()
@daemon_option
def reload(daemon: Target) -> None:
    """Have the daemon read its configuration file again."""
    with daemon.client() as client:
        try:
            reply = client.reload()
        except DaemonError as error:  # the very file that was edited says where to look, and with which key
            hint = "If it is running, a change of daemon.control or of its key needs a restart"
            raise DaemonError(f"{error}. {hint}") from None
    results.print(f"reloaded; {overrides_note(reply)}")


@click.command()
@daemon_option
def keep(daemon: Target) -> None:
    """Have the daemon save its recording as an incident."""
    with daemon.client() as client:
        results.print(printable(client.keep()), soft_wrap=True)


@click.command()
@daemon_option
@click.option("--timeout", "timeout_s", default=60.0, help="Seconds.")
def wait(daemon: Target, timeout_s: float) -> None:
    """Wait until the daemon has converged.

    If updates never let it rest, wait until its rate has settled.
    """
    require_within("--timeout", timeout_s, 0)
    deadline_s = time.monotonic() + timeout_s
    with daemon.client() as client:
        first = reply = client.status()
        while (reply["pending"] or reply["state"] in ("waiting", "running")) and not _is_tracking(
            reply, first
        ):
            if reply.get("out_of_memory"):  # an upgrade may wait for a daemon of 0.1.0, which lacks it
                raise click.ClickException(printable(reply["fault"]))
            if time.monotonic() >= deadline_s:
                state = "waiting for a snapshot" if not reply["lines"] else "running"
                raise click.ClickException(f"still {state} after {timeout_s:g} s")
            time.sleep(0.05)
            reply = client.status()
    if reply["state"] == "iteration_limit":
        raise click.ClickException(
            printable(reply["fault"] or "the daemon reached max_iterations before it converged")
        )
    reached = f"converged at iteration {reply['iteration']}" if reply["state"] == "converged" else "settled"
    results.print(f"{reached}, {totals(reply)}")


def _is_tracking(status: Header, first: Header) -> bool:
    """Further updates have come since `first`, and the rate has settled on an allocation begun after it."""
    more = status["updates_applied"] > first["updates_applied"] and status["seq"] > first["seq"] + _IN_FLIGHT
    return bool(more and status["settled"] and not status["fault"])
