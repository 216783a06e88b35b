"""Reaching a daemon by its configuration file, even while that file has a mistake in it."""

import re
import tomllib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from fdxd.config import Config, config_text
from fdxd.model.errors import InputError
from fdxd.model.folders import expand_home
from fdxd.wire.access import Access
from fdxd.wire.client import Client
from fdxd.wire.endpoints import Endpoints

_NEEDED = {"daemon": (*Endpoints._fields, "key_file"), "client": ("key_file", "server_key")}


def _readable_parts(text: str) -> list[dict[str, Any]]:
    """The whole text as tables; or, if it is not TOML, each line that is, under its heading."""
    with suppress(ValueError, RecursionError):
        return [tomllib.loads(text)]
    parts = []
    heading = ""
    for line in text.splitlines():
        if line.lstrip().startswith("["):
            heading = line
            continue
        with suppress(ValueError, RecursionError):
            parts.append(tomllib.loads(f"{heading}\n{line}"))
    return parts


def _needed_tables(text: str) -> dict[str, dict[str, Any]]:
    """Only the endpoints and keys. Of a key that is given twice, the first counts."""
    tables: dict[str, dict[str, Any]] = {name: {} for name in _NEEDED}
    for part in _readable_parts(text):
        for name, keys in _NEEDED.items():
            table = part.get(name)
            if isinstance(table, dict):
                tables[name] = {key: table[key] for key in keys if key in table} | tables[name]
    return tables


def _salvaged(text: str) -> Access | None:
    """The endpoints and keys of a file with a mistake, or None if the mistake may be in them."""
    tables = _needed_tables(text)
    daemon_key_file = tables["daemon"].pop("key_file", "")  # a client can do without its allowed_clients
    if not isinstance(daemon_key_file, str):
        return None
    try:
        access = replace(Config.from_tables(tables).access, daemon_key_file=expand_home(daemon_key_file))
    except InputError:
        return None

    # What stands under a misspelt name must not give way to a default: that could be another daemon's
    # endpoint, or no encryption.
    uncommented = re.sub("#.*", "", text)
    endpoints_written = len(re.findall("(?:ipc|tcp)://", uncommented))
    if access.default_endpoints and endpoints_written > len(tables["daemon"]):
        return None
    if access.uses_tcp and "server_key" in uncommented and "server_key" not in tables["client"]:
        return None
    return access


def load_access(path: Path | str | None) -> tuple[Access, InputError | None]:
    """The file's endpoints and keys, and any mistake elsewhere in it. A mistake in them is raised."""
    try:
        return Config.load(path).access, None
    except InputError as mistake:
        access = None if path is None else _salvaged(config_text(path))
        if access is None:
            raise
        return access, mistake


def connect(config: Path | str | None = None, *, source: str = "", timeout_s: float = 10.0) -> Client:
    """A client for the daemon that this configuration file describes, or for one that runs without a file.

    Only the file's endpoints and keys must be right. Give each publisher a `source` of its own, so that the
    daemon can tell their counters apart.
    """
    access, _ = load_access(config)
    return access.client(source, timeout_s)
