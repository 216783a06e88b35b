"""`fdxd status`, `set`, `reload` and `wait`."""

import json
import time
import tomllib
from collections.abc import Iterator
from typing import Any

import click
from rich.console import Group
from rich.live import Live
from rich.text import Text

from fdxd.config import Config
from fdxd.model.errors import require_within
from fdxd.wire.client import Client, DaemonError
from fdxd.wire.codec import Header
from fdxd_tools.commands.options import config_option, notices, results
from fdxd_tools.commands.tables import line_table, strict_json

_IN_FLIGHT = 3  # allocations that the solver may have finished before the daemon has sent them


def _overrides(reply: Header) -> str:
    listed = ", ".join(f"{key} = {json.dumps(value)}" for key, value in reply["overrides"].items())
    listed = listed.replace("Infinity", "inf")  # as `set` and the file spell it
    return f"set in place of the file's values: {listed or 'nothing'}"


def _for_people(reply: Header) -> Group:
    counts = "updates: {updates_applied} applied, {updates_rejected} rejected, {gaps} gaps; {faults} faults"
    notes = [counts.format_map(reply)]
    if "tones_rewritten" in reply:
        notes.append("tones rewritten: {tones_rewritten} in {seq} allocations".format_map(reply))
    if reply["lines"]:
        origin = ", restored from disk" * reply["restored"]
        notes.insert(
            0, "channel: {lines} lines, {tones} tones, {channel_age_s:.1f} s old".format_map(reply) + origin
        )
    notes += [f"{key.replace('_', ' ')}: {reply[key]}" for key in ("last_rejection", "fault") if reply[key]]
    if reply["overrides"]:
        notes.append(_overrides(reply))
    if reply["state"] == "waiting":
        return Group(Text(f"{reply['mode']}: waiting for a snapshot"), *map(Text, notes))
    return Group(line_table(reply["overrides"] | reply | {"status": reply["state"]}), *map(Text, notes))


@click.command()
@config_option
@click.option("--json", "as_json", is_flag=True, help="The daemon's reply, on one line.")
@click.option("--watch", is_flag=True, help="Again each second, until Ctrl-C.")
def status(config: Config, as_json: bool, watch: bool) -> None:
    """Show what the daemon is doing."""
    with config.client() as client:
        if watch and not as_json and results.is_terminal:
            with Live(console=results, auto_refresh=False) as live:
                for reply in _replies(client, watch):
                    live.update(_for_people(reply), refresh=True)
        for reply in _replies(client, watch):
            if as_json:
                click.echo(strict_json(reply))
            else:
                results.print(_for_people(reply))


def _replies(client: Client, watch: bool) -> Iterator[Header]:
    yield client.status()
    while watch:
        time.sleep(1)
        yield client.status()


def _value(text: str) -> Any:
    """TOML, with the brackets around a list and the quotes around a word optional."""
    for spelling in (text, f"[{text}]"):
        try:
            return tomllib.loads(f"value = {spelling}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return text


@click.command("set")
@click.argument("assignments", metavar="KEY=VALUE...", nargs=-1, required=True)
@config_option
def set_keys(assignments: tuple[str, ...], config: Config) -> None:
    """Change [solver] keys in the running daemon, all or none.

    For example: mode=co-asb weights_down=1,1,2. KEY= with no value goes back to the file's.
    """
    changes = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise click.UsageError(f"{assignment!r} is not of the form KEY=VALUE")
        changes[key.strip().removeprefix("solver.")] = _value(text.strip()) if text.strip() else None
    with config.client() as client:
        results.print(_overrides(reply := client.set(**changes)))
    if warning := reply.get("warning"):
        notices.print(f"warning: {warning}", soft_wrap=True)


@click.command()
@config_option
def reload(config: Config) -> None:
    """Have the daemon read its configuration file again."""
    with config.client() as client:
        try:
            reply = client.reload()
        except DaemonError as error:  # the very file that was edited says where to look, and with which key
            hint = "If it is running, a change of daemon.control or of its key needs a restart"
            raise DaemonError(f"{error}. {hint}") from None
    results.print(f"reloaded; {_overrides(reply)}")


@click.command()
@config_option
@click.option("--timeout", "timeout_s", default=60.0, help="Seconds.")
def wait(config: Config, timeout_s: float) -> None:
    """Wait until the daemon has converged, or until its rate has settled if updates never let it rest."""
    require_within("--timeout", timeout_s, 0)
    deadline_s = time.monotonic() + timeout_s
    with config.client() as client:
        first = reply = client.status()
        while (reply["pending"] or reply["state"] in ("waiting", "running")) and not _is_tracking(
            reply, first
        ):
            if reply.get("out_of_memory"):
                raise click.ClickException(reply["fault"])
            if time.monotonic() >= deadline_s:
                state = "waiting for a snapshot" if not reply["lines"] else "running"
                raise click.ClickException(f"still {state} after {timeout_s:g} s")
            time.sleep(0.05)
            reply = client.status()
    if reply["state"] == "iteration_limit":
        raise click.ClickException(reply["fault"] or "the daemon reached max_iterations before it converged")
    reached = f"converged at iteration {reply['iteration']}" if reply["state"] == "converged" else "settled"
    results.print(f"{reached}, {reply['weighted_rate_bps'] / 1e6:.1f} Mbit/s")


def _is_tracking(status: Header, first: Header) -> bool:
    """Further updates have come since `first`, and the rate has settled on an allocation begun after it."""
    more = status["updates_applied"] > first["updates_applied"] and status["seq"] > first["seq"] + _IN_FLIGHT
    return bool(more and status.get("settled") and not status["fault"])
