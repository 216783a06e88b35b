"""`fdxd check-config` and `fdxd keygen`."""

from pathlib import Path
from typing import Any

import click
import msgspec
import tomli_w

from fdxd.config import Config
from fdxd.model.profile_warnings import profile_warnings
from fdxd.wire.keys import create_key_pair
from fdxd_tools.commands.options import FILE, NEW_FILE, notices, offline_config_option


def without_unset(value: Any) -> Any:
    """TOML has no None: a key that is not set is left out."""
    if isinstance(value, dict):
        return {key: without_unset(each) for key, each in value.items() if each is not None}
    return [without_unset(each) for each in value] if isinstance(value, list | tuple) else value


@click.command("check-config")
@click.argument("file", type=FILE, required=False)
@offline_config_option
def check_config(file: Path | None, config: Config) -> None:
    """Check a configuration, and print every setting as TOML."""
    from fdxd.daemon.net.security import server_keys

    config = Config.load(file) if file else config
    setup = config.setup()
    if not config.credentials.key_file:  # a client's file names endpoints that are another machine's to guard
        server_keys(config.daemon)
    tables = {
        "profile": config.profile,
        "solver": config.solver,
        "daemon": config.daemon,
        "client": config.credentials,
        "modes": config.modes | {config.solver.mode: setup.mode_settings},
    }
    click.echo(tomli_w.dumps(without_unset(msgspec.to_builtins(tables))), nl=False)
    for warning in profile_warnings(config.profile, config.solver):
        notices.print(f"warning: {warning}", soft_wrap=True)


@click.command()
@click.argument("file", type=NEW_FILE)
def keygen(file: Path) -> None:
    """Write a new CURVE key pair to FILE, and print its public key."""
    click.echo(create_key_pair(file))
    notices.print(f"{file} holds the secret key: name it as key_file, and give others only the line above.")
