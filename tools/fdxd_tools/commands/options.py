"""Options and consoles that several commands share."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click

from fdxd.config import Config
from fdxd.connecting import load_access
from fdxd.model.errors import InputError
from fdxd.model.folders import expand_home
from fdxd.wire.access import Access
from fdxd.wire.client import Client
from fdxd.wire.text import printable
from fdxd_tools.commands.layout import PlainConsole

results = PlainConsole()
notices = PlainConsole(stderr=True)


def warn(warning: str) -> None:
    notices.print(f"warning: {printable(warning)}", soft_wrap=True)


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


class Target(NamedTuple):
    """The daemon that a command talks to."""

    access: Access  # its endpoints and keys
    path: Path | None  # the configuration file that gave them, which may have mistakes elsewhere

    def client(self, source: str = "", timeout_s: float = 10.0) -> Client:
        return self.access.client(source, timeout_s)


def find_daemon(named: Path | None) -> Target:
    """By the file that is named; else the installed service's, if this user can read it; else the defaults.

    A mistake in the file costs only a warning, for that is when the daemon's status is most wanted.
    """
    path = named
    if path is None and os.access(SERVICE_CONFIG, os.R_OK) and SERVICE_CONFIG.is_file():
        path = SERVICE_CONFIG
    try:
        access, mistake = load_access(path)
    except InputError as error:
        if named:
            raise
        warn(f"trying the default endpoints, because of {error}")
        return Target(Config.load(None).access, path)
    if mistake:
        warn(str(mistake))
    return Target(access, path)


def _config_option(name: str, load: Callable[[Path | None], object], without: str) -> Callable[[Any], Any]:
    return click.option(
        "--config",
        name,
        type=FILE,
        envvar="FDXD_CONFIG",
        show_envvar=True,
        callback=lambda _context, _option, path: load(path),
        help=f"A TOML file. Without one, {without}.",
    )


# The first is for commands that talk to the daemon. Results on files never depend on what is installed.
daemon_option = _config_option("daemon", find_daemon, f"{SERVICE_CONFIG} if it is readable")
offline_config_option = _config_option("config", Config.load, "every key has its default")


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
