"""The options of every command that reads a channel file."""

import functools
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click

from fdxd.config import Config
from fdxd.model.checks import MAX_TONE_STEP
from fdxd_tools.commands.options import listed, notices, offline_config_option
from fdxd_tools.readers.reading import HZ_PER_UNIT, Port, Reading


def _port(text: str) -> Port:
    if not re.fullmatch(r"\d+(:\d+)?", text):
        raise click.BadParameter(f"{text!r} is neither a port, as 1, nor a differential pair, as 1:2")
    return tuple(map(int, text.split(":")))


def _names(
    _context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, str] | None:
    if wrong := [pair for pair in pairs if not all(pair.partition("="))]:
        raise click.BadParameter(f"{wrong[0]!r} must be like h_up=Hus")
    return {pair.partition("=")[0].lower(): pair.partition("=")[2] for pair in pairs} or None


_OPTIONS = {
    "names": click.option(
        "--name",
        "names",
        multiple=True,
        callback=_names,
        metavar="OURS=THEIRS",
        help="An array's or column's name in the file.",
    ),
    "tone_axis": click.option(
        "--tone-axis", type=click.Choice(["first", "last"]), help="If the shapes do not show it."
    ),
    "frequency_unit": click.option(
        "--frequency-unit",
        type=click.Choice(HZ_PER_UNIT, case_sensitive=False),
        help="The tones are frequencies in it.",
    ),
    "noise_dbm_hz": click.option(
        "--noise-dbm-hz", type=float, help="If the file has no noise. The default is -140."
    ),
    "next_db": click.option("--next-db", type=float, help="Between any two NTs, if the file has no NEXT."),
    "dpu_ports": click.option(
        "--dpu-ports", callback=listed(_port), help="Touchstone: as 1,2, or pairs, as 1:2,3:4."
    ),
    "nt_ports": click.option(
        "--nt-ports", callback=listed(_port), help="Touchstone: the same lines' other ends."
    ),
    "echo_db": click.option(
        "--echo-db", type=float, help="Touchstone: the DPU's cancellation depth; else perfect."
    ),
    "group_size": click.option(
        "--group-size", type=int, help="A modem's report: the tones that a row stands for, 1, 2, 4, 8 or 16."
    ),
}

tone_step_option = click.option(
    "--tone-step",
    type=click.IntRange(1, MAX_TONE_STEP),
    default=1,
    help="The channel file holds every so many tones, and smoothing fills in the others.",
)


def format_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets them as one argument `reading`, with the default configuration."""

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _OPTIONS}
        notice = functools.partial(notices.print, soft_wrap=True, emoji=False)
        command(reading=Reading(**given, notice=notice), **arguments)

    return functools.reduce(lambda f, option: option(f), reversed(_OPTIONS.values()), gathered)


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets them, and `--config`, as one argument `reading`."""

    @functools.wraps(command)
    def configured(reading: Reading, config: Config, **arguments: Any) -> None:
        command(reading=replace(reading, config=config), **arguments)

    return offline_config_option(format_options(configured))
