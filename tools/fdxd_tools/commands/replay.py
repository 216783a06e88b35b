"""`fdxd replay`."""

from dataclasses import replace
from pathlib import Path

import click
from rich.progress import Progress

from fdxd.config import Config
from fdxd.model.errors import InputError, require_within
from fdxd.wire.client import Client
from fdxd.wire.recording import Recording, is_recording
from fdxd_tools.commands.options import FILE, Target, daemon_option, notices, results
from fdxd_tools.commands.pacing import paced
from fdxd_tools.commands.reading import format_options, tone_step_option
from fdxd_tools.readers import read_channel
from fdxd_tools.readers.reading import Reading


def _send_recording(client: Client, path: Path, speed: float) -> int:
    recording, count = Recording(path), 0
    with Progress(console=notices, disable=not notices.is_terminal) as progress:
        bar = progress.add_task("replaying", total=path.stat().st_size)
        try:
            for recorded in paced(recording, speed):
                client.send(recorded.update)
                count += 1
                progress.update(bar, completed=recorded.position)
        except InputError:
            client.flush()  # what came before the damage still counts
            raise
        progress.update(bar, completed=path.stat().st_size)
    if recording.cut_off:
        notices.print(f"{path} is cut off; it was replayed up to the cut", soft_wrap=True)
    return count


@click.command()
@click.argument("file", type=FILE)
@click.option("--speed", default=1.0, help="Times the recorded pace; 0 is as fast as the daemon takes them.")
@tone_step_option
@daemon_option
@format_options
def replay(file: Path, speed: float, tone_step: int, daemon: Target, reading: Reading) -> None:
    """Send a recording or a channel file to the daemon."""
    require_within("--speed", speed, 0)
    if tone_step > 1 and is_recording(file):
        raise click.UsageError("--tone-step is for a channel file: a recording's updates carry their own")
    with daemon.client(source="replay") as client:
        if is_recording(file):
            count = _send_recording(client, file, speed)
        else:
            count = 1
            config = Config.load(daemon.path)  # reading takes the tone spacing and the size limits from it
            client.snapshot(read_channel(file, replace(reading, config=config)), tone_step)
    results.print(f"the daemon applied {count} update{'s' * (count != 1)}")
