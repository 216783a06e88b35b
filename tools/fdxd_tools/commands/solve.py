"""`fdxd solve`."""

from pathlib import Path

import click

from fdxd.daemon.config import Config
from fdxd.wire.files import save_arrays
from fdxd_tools.commands.options import FILE, NEW_FILE, config_option, notices, results
from fdxd_tools.readers import read_channel
from fdxd_tools.tables import line_table


@click.command()
@click.argument("channel_file", metavar="CHANNEL", type=FILE)
@config_option
@click.option("--out", type=NEW_FILE, help="Save the allocation here, as .npz.")
def solve(channel_file: Path, config: Config, out: Path | None) -> None:
    """Solve one channel file, offline."""
    from fdxd_tools.offline import solve_showing_progress

    result = solve_showing_progress(read_channel(channel_file), config, notices)
    if out:
        save_arrays(out, result.allocation.arrays())
    results.print(line_table(result.header()))
