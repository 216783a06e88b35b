"""Paths as people and service managers write them."""

import os
from pathlib import Path

from fdxd.model.errors import InputError


def expand_home(path: str) -> str:
    """Replace a leading `~` or `~user` with that home folder, as a shell does."""
    expanded = path if "\0" in path else os.path.expanduser(path)  # noqa: PTH111, keeps the rest as written
    if expanded.partition("/")[0] == "~":
        raise InputError(f"{path}: this user has no home folder for ~ to stand for; set HOME")
    return expanded


def service_folders(variable: str) -> list[str]:
    """The folders that systemd lists in this environment variable, with colons between them.

    One named `fdxd` comes first, so that a drop-in that adds a folder does not move the daemon's files.
    """
    listed = filter(None, os.environ.get(variable, "").split(":"))
    return sorted(listed, key=lambda folder: Path(folder).name != "fdxd")
