"""Options and consoles that several commands share."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from fdxd.config import Config
from fdxd.model.folders import expand_home

results = Console(highlight=False, markup=False, emoji=False)
notices = Console(stderr=True, highlight=False, markup=False, emoji=False)


class _Path(click.Path):
    """Expands `~`, which a shell leaves alone in `--out=~/a.npz`, in quotes and in a unit file."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(expand_home(str(value)), param, ctx)


FILE = _Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = _Path(file_okay=False, path_type=Path)


class _NewFile(_Path):
    """Checked before the work is done, not after."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not Path(expand_home(str(value))).parent.is_dir():
            self.fail(f"the folder of {value} does not exist", param, ctx)
        return super().convert(value, param, ctx)


NEW_FILE = _NewFile(dir_okay=False, writable=True, path_type=Path)

SERVICE_CONFIG = Path("/etc/fdxd/fdxd.toml")


def _config_option(load: Callable[[Path | None], Config], without: str) -> Callable[[Any], Any]:
    return click.option(
        "--config",
        type=FILE,
        envvar="FDXD_CONFIG",
        show_envvar=True,
        callback=lambda _context, _option, path: load(path),
        help=f"A TOML file. Without one, {without}.",
    )


def daemons_config(path: Path | None) -> Config:
    """The file that is named; else the installed service's, if this user can read it; else the defaults."""
    is_installed = os.access(SERVICE_CONFIG, os.R_OK) and SERVICE_CONFIG.is_file()
    return Config.load(path or (SERVICE_CONFIG if is_installed else None))


# The first is for commands that talk to the daemon. Results on files never depend on what is installed.
config_option = _config_option(daemons_config, f"{SERVICE_CONFIG} if it is readable")
offline_config_option = _config_option(Config.load, "every key has its default")


def require_other_file(out: Path, source: Path) -> None:
    if out.exists() and out.samefile(source):
        raise click.BadParameter(f"{out} is the input, and would be lost", param_hint="--out")


def listed(kind: Callable[[str], Any]) -> Callable[..., tuple[Any, ...] | None]:
    """A callback that splits an option at its commas."""

    def split(_context: click.Context, _option: click.Parameter, text: str | None) -> tuple[Any, ...] | None:
        try:
            return None if text is None else tuple(kind(item.strip()) for item in text.split(","))
        except ValueError:
            raise click.BadParameter(
                f"cannot read {text!r} as a list with commas between its items"
            ) from None

    return split
