"""`fdxd plot` and `fdxd compare`."""

from pathlib import Path

import click

from fdxd.model.errors import InputError, import_extra
from fdxd.wire.recording import is_recording
from fdxd_tools.commands.options import FILE, NEW_FILE, notices, require_other_file, results
from fdxd_tools.commands.playing import playback_under, with_progress
from fdxd_tools.commands.reading import reading_options
from fdxd_tools.readers import read_as_solved
from fdxd_tools.readers.allocation import read_allocation
from fdxd_tools.readers.reading import Reading


def picture_path(_context: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in (".png", ".svg"):
        raise click.BadParameter("must end in .png or .svg")
    return path


@click.command()
@click.argument("files", metavar="FILE...", type=FILE, nargs=-1, required=True)
@click.option(
    "--out",
    type=NEW_FILE,
    callback=picture_path,
    help="PNG or SVG. The default is FILE's name with .png, here.",
)
@click.option("--channel", "channel_file", type=FILE, help="An allocation's channel, to draw its back-off.")
@reading_options
def plot(files: tuple[Path, ...], out: Path | None, channel_file: Path | None, reading: Reading) -> None:
    """Draw a channel, an allocation, or the rates over a recording's files."""
    plots, config = import_extra("fdxd_tools.pictures.plots", "plot"), reading.config
    file = files[0]
    out = out or Path(f"{file.stem}.png")
    for each in files:
        require_other_file(out, each)
    if len(files) > 1 or is_recording(file):
        from fdxd_tools.pictures.rates import course_of

        playback = playback_under(config, "config", {})
        with with_progress(files, "replaying") as entries:
            course = course_of(entries, playback)
        name = file.name + (f" and {len(files) - 1} more" if len(files) > 1 else "")
        figure = plots.recording(name, *course, playback.intake.setup.settings)
    elif allocation := read_allocation(file, config):
        solved = read_as_solved(channel_file, reading) if channel_file else None
        if solved and (solved.lines, solved.tone.tolist()) != (
            len(allocation.order_up),
            allocation.tone.tolist(),
        ):
            raise InputError(f"{channel_file} has other tones or lines than {file}")
        figure = plots.allocation(file.name, allocation, config, solved)
    else:
        figure = plots.channel(file.name, read_as_solved(file, reading), config.profile)
    plots.save_figure(figure, out)
    results.print(str(out), soft_wrap=True)


@click.command()
@click.argument("channel_file", metavar="CHANNEL", type=FILE)
@click.option(
    "--out", type=NEW_FILE, callback=picture_path, help="PNG or SVG. The default is NAME-compare.png, here."
)
@reading_options
def compare(channel_file: Path, out: Path | None, reading: Reading) -> None:
    """Show what each line would gain from full duplex over TDD, and over zero-forcing."""
    channel = read_as_solved(channel_file, reading)
    try:
        plots = import_extra("fdxd_tools.pictures.plots", "plot")
    except InputError as missing:
        if out:
            raise
        plots = None
        notices.print(f"no picture: {missing}", soft_wrap=True)
    from fdxd_tools import comparison

    config = reading.config
    if not channel.line_is_active.all():  # their rates of zero would drag the fair mean down
        up, down = config.solver.both_ways("weights_{}", channel.lines) * channel.line_is_active
        config = config.with_solver(weights_up=tuple(up), weights_down=tuple(down))
    schemes = comparison.schemes(channel, config, notices)
    results.print(comparison.table(schemes, channel, config))
    if plots:
        out = out or Path(f"{channel_file.stem}-compare.png")
        region = comparison.region(channel, config, notices)
        plots.save_figure(plots.comparison(channel_file.name, schemes, region), out)
        notices.print(f"picture: {out}", soft_wrap=True)
