"""`fdxd export`."""

from pathlib import Path

import click
import msgspec
import tomli_w

from fdxd.config import Config
from fdxd.model.errors import InputError
from fdxd.wire.files import replacing, save_arrays
from fdxd_tools.commands.options import NEW_FILE, Target, daemon_option, notices, results, warn
from fdxd_tools.commands.setup import without_unset
from fdxd_tools.readers.arrays import stored_arrays


def _differing_keys(one: Config, other: Config) -> list[str]:
    return [
        f"{table}.{key}"
        for table in ("profile", "solver")
        for key, value in msgspec.structs.asdict(getattr(one, table)).items()
        if value != getattr(getattr(other, table), key)
    ]


def _warn_if_file_differs(in_force: Config, path: Path | None) -> None:
    advice = "To check these files, export with --settings FILE.toml and give that as --config."
    try:
        keys = _differing_keys(in_force, Config.load(path))
    except InputError:
        warn(f"{path} is not what the daemon runs with. {advice}")
        return
    if keys:
        warn(f"the daemon differs from {path or 'the defaults'} in {', '.join(keys)}. {advice}")


@click.command()
@click.option("--channel", "channel_file", type=NEW_FILE, required=True, help="To write, as .npz.")
@click.option("--allocation", "allocation_file", type=NEW_FILE, required=True, help="To write, as .npz.")
@click.option(
    "--settings",
    "settings_file",
    type=NEW_FILE,
    help="To write too: the settings in force, as TOML for --config.",
)
@daemon_option
def export(channel_file: Path, allocation_file: Path, settings_file: Path | None, daemon: Target) -> None:
    """Save the allocation in force, with its gains and feedback, and its channel.

    The allocation is feasible for that channel, even while updates arrive.
    """
    paths = [path.resolve() for path in (channel_file, allocation_file, settings_file, daemon.path) if path]
    if len(set(paths)) < len(paths):
        raise click.UsageError("--channel, --allocation, --settings and --config must be different files")
    with daemon.client() as client:
        header, channel, tables = client.export_tables()
    # The channel takes its place last, so a full disk leaves an earlier pair as it was.
    with replacing(channel_file) as partial_channel:
        save_arrays(partial_channel, stored_arrays(channel))
        save_arrays(allocation_file, tables.arrays())
    if settings_file:
        with replacing(settings_file) as partial:
            partial.write_text(tomli_w.dumps(without_unset(header["config"])), "utf-8")
    else:
        _warn_if_file_differs(Config.from_tables(header["config"]), daemon.path)
    results.print(
        f"{channel_file}, {allocation_file}: allocation {header['seq']} for update {header['update_seq']}, "
        f"{channel.lines} line{'s' * (channel.lines > 1)}, {channel.tones} tones",
        soft_wrap=True,
    )
    if header["restored"]:
        notices.print("warning: the channel is the one saved by an earlier run; no update has come since")
    if header["fault"]:
        notices.print(
            f"warning: this is the safe allocation after a fault: {header['fault']}", soft_wrap=True
        )
