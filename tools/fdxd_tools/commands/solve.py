"""`fdxd solve` and `fdxd convert`."""

from dataclasses import replace
from pathlib import Path

import click

from fdxd.daemon.line_limits import line_limits
from fdxd.wire.files import replacing, save_arrays
from fdxd_tools.commands.assignments import checked_changes, set_option
from fdxd_tools.commands.options import FILE, NEW_FILE, notices, require_other_file, results
from fdxd_tools.commands.reading import reading_options, tone_step_option
from fdxd_tools.commands.tables import TEXT_FORMATS, line_table, weights_of
from fdxd_tools.readers import read_as_solved, read_channel
from fdxd_tools.readers.arrays import stored_arrays
from fdxd_tools.readers.reading import Reading


@click.command()
@click.argument("channel_file", metavar="CHANNEL", type=FILE)
@click.option(
    "--out",
    "outs",
    type=NEW_FILE,
    multiple=True,
    help="The allocation with its gains and feedback (.npz), or the rates (.csv, .json). May repeat.",
)
@click.option(
    "--format", "form", type=click.Choice(["table", *TEXT_FORMATS]), default="table", help="To print."
)
@set_option
@tone_step_option
@reading_options
def solve(
    channel_file: Path,
    outs: tuple[Path, ...],
    form: str,
    assignments: tuple[str, ...],
    tone_step: int,
    reading: Reading,
) -> None:
    """Solve one channel file, offline."""
    for out in outs:
        require_other_file(out, channel_file)
    reading = replace(reading, config=reading.config.with_solver(**checked_changes(assignments)))
    channel = read_as_solved(channel_file, reading, tone_step)
    from fdxd_tools.commands.offline import solve_showing_progress

    config = reading.config
    result = solve_showing_progress(channel, config, notices)
    header = result.header() | {"limits": line_limits(config.profile, config.solver, channel.lines)}
    header |= weights_of(config.solver) | {"active": channel.line_is_active.tolist()}
    for out in outs:
        if as_text := TEXT_FORMATS.get(out.suffix[1:].lower()):
            with replacing(out) as partial:
                partial.write_text(as_text(header), "utf-8")
        else:
            assert result.tables is not None
            save_arrays(out, result.tables.arrays())
    if form == "table":
        results.print(line_table(header))
    else:
        click.echo(TEXT_FORMATS[form](header), nl=False)


@click.command()
@click.argument("file", type=FILE)
@click.option("--out", type=NEW_FILE, required=True, help="The channel, as .npz.")
@reading_options
def convert(file: Path, out: Path, reading: Reading) -> None:
    """Turn a MATLAB, NumPy, Touchstone or CSV file into a channel file."""
    require_other_file(out, file)
    channel = read_channel(file, reading)
    save_arrays(out, stored_arrays(channel))
    lines = f"{channel.lines} line{'s' * (channel.lines > 1)}"
    results.print(
        f"{out}: {lines}, {channel.tones} tones from {channel.tone[0]} to {channel.tone[-1]}", soft_wrap=True
    )
