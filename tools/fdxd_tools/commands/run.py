"""`fdxd run`."""

import click

from fdxd.config import Config
from fdxd_tools.commands.options import offline_config_option


@click.command()
@offline_config_option
def run(config: Config) -> None:
    """Run the daemon until SIGTERM or Ctrl-C."""
    from fdxd.daemon import service

    service.run(config)
