"""`fdxd replay`."""

import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path

import click
from click.core import ParameterSource

from fdxd.config import Config
from fdxd.model.errors import InputError, require_within
from fdxd.wire.client import Client
from fdxd.wire.codec import decode
from fdxd.wire.playlist import Entry
from fdxd.wire.recording import is_recording
from fdxd.wire.update import Update
from fdxd_tools.commands.assignments import checked_changes, set_option
from fdxd_tools.commands.options import FILE, NEW_FILE, Target, daemon_option, require_other_file, results
from fdxd_tools.commands.pacing import paced
from fdxd_tools.commands.playing import notice, playback_under, with_progress
from fdxd_tools.commands.reading import format_options, tone_step_option
from fdxd_tools.readers import read_channel
from fdxd_tools.readers.reading import Reading

_ONLY_OFFLINE = ("assignments", "until_s", "out", "channel_out", "allocation_out", "as_json")
_ONLY_TO_A_DAEMON = ("speed", "force")


def _refuse_options(names: tuple[str, ...], cause: str) -> None:
    context = click.get_current_context()
    for option in context.command.params:
        if option.name in names and context.get_parameter_source(option.name) is ParameterSource.COMMANDLINE:
            raise click.UsageError(f"{option.opts[0]} {cause}")


def _entries(
    files: tuple[Path, ...], reading: Reading, config_path: Path | None, tone_step: int
) -> AbstractContextManager[Iterable[Entry]]:
    """Open the recordings. A channel file is played as one snapshot."""
    if len(files) > 1 or is_recording(files[0]):
        if tone_step > 1:
            raise click.UsageError("--tone-step is for a channel file: a recording's updates carry their own")
        return with_progress(files, "replaying")
    config = Config.load(config_path)  # reading takes the tone spacing and the size limits from it
    snapshot = Update.of(read_channel(files[0], replace(reading, config=config)), 1, "replay", tone_step)
    return nullcontext([Entry(0, "update", *decode(snapshot.frames()))])


def _require_out_of_service(client: Client) -> None:
    status = client.status()
    age_s = status.get("live_age_s")  # a daemon that has not been restarted since an upgrade has no guard
    if age_s is not None and age_s < status["replay_guard_s"]:
        raise click.ClickException(
            f"the daemon is in service: another publisher sent an update {age_s:.0f} s ago, and a replay "
            "would overload its lines. Use --offline, or --force and then have the DPU send a snapshot"
        )


def _updates_among(entries: Iterable[Entry]) -> Iterator[Entry]:
    has_settings = False
    for entry in entries:
        if entry.topic == "settings" and not has_settings:
            has_settings = True
            notice("the daemon keeps its own settings; --offline plays under those that were recorded")
        if entry.topic == "update":
            yield entry


def _send(client: Client, entries: Iterable[Entry], speed: float) -> int:
    count = 0
    try:
        for entry in paced(_updates_among(entries), speed):
            client.send(replace(Update.from_message(entry.header, entry.arrays), replay=True))
            count += 1
    except InputError:
        client.flush()  # what came before the damage still counts
        raise
    return count


@click.command()
@click.argument("files", metavar="FILE...", type=FILE, nargs=-1, required=True)
@click.option("--speed", default=1.0, help="Times the recorded pace; 0 is as fast as the daemon takes them.")
@click.option("--force", is_flag=True, help="Send even to a daemon that is in service.")
@click.option("--offline", is_flag=True, help="Solve here, with no daemon. The next six options need it.")
@set_option
@click.option("--until", "until_s", default=math.inf, help="Stop so many seconds after the first update.")
@click.option("--out", type=NEW_FILE, help="The rates after each update, as CSV.")
@click.option("--channel", "channel_out", type=NEW_FILE, help="The channel at the end, as .npz.")
@click.option("--allocation", "allocation_out", type=NEW_FILE, help="The tables at the end, as .npz.")
@click.option("--json", "as_json", is_flag=True, help="The figures at the end, on one line.")
@tone_step_option
@daemon_option
@format_options
def replay(
    files: tuple[Path, ...],
    speed: float,
    force: bool,
    offline: bool,
    assignments: tuple[str, ...],
    until_s: float,
    out: Path | None,
    channel_out: Path | None,
    allocation_out: Path | None,
    as_json: bool,
    tone_step: int,
    daemon: Target,
    reading: Reading,
) -> None:
    """Play recordings or a channel file, to the daemon or offline.

    Offline, a recording is played under the settings that it holds, unless --config is given.
    """
    if not offline:
        _refuse_options(_ONLY_OFFLINE, "goes with --offline")
        require_within("--speed", speed, 0)
        with _entries(files, reading, daemon.path, tone_step) as entries, daemon.client() as client:
            if not force:
                _require_out_of_service(client)
            count = _send(client, entries, speed)
        results.print(f"the daemon applied {count} update{'s' * (count != 1)}")
        return

    _refuse_options(_ONLY_TO_A_DAEMON, "is for a replay to a daemon, and not for --offline")
    if not until_s >= 0:
        raise InputError(f"--until must be 0 or more, not {until_s}")
    for written in filter(None, (out, channel_out, allocation_out)):
        for file in files:
            require_other_file(written, file)
    from fdxd_tools.commands.replay_offline import Outputs, play, report

    # Results on files never depend on the service's configuration.
    is_named = click.get_current_context().get_parameter_source("daemon") is not ParameterSource.DEFAULT
    config_path = daemon.path if is_named else None
    playback = playback_under(Config.load(config_path), "daemon", checked_changes(assignments))
    with _entries(files, reading, config_path, tone_step) as entries:
        play(playback, entries, until_s, Outputs(out, channel_out, allocation_out))
    report(playback, as_json)
