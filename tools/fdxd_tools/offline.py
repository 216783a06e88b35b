"""Solving in the foreground."""

import click
from rich.console import Console

from fdxd.daemon.config import Config
from fdxd.model.channel import Channel
from fdxd.model.result import Result
from fdxd.solver.api import ModeFault, results
from fdxd.solver.loop import Loop


def solve_showing_progress(channel: Channel, config: Config, console: Console) -> Result:
    loop, mode = Loop(), config.solver.mode
    loop.change(channel, config.plan())
    with console.status(f"{mode}: starting; the first run compiles the kernels") as spinner:
        done = ""
        loop.progress = lambda share: spinner.update(f"{mode}: {done}{share:.0%} of the next iteration")
        try:
            for result in results(loop):
                done = f"iteration {result.iteration}, {result.weighted_rate_bps / 1e6:.1f} Mbit/s; "
                spinner.update(f"{mode}: {done.rstrip('; ')}")
        except ModeFault as fault:
            raise click.ClickException(str(fault)) from None
    return result
