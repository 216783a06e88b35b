"""Solving in the foreground."""

from rich.console import Console

from fdxd.config import Config
from fdxd.loop.api import results
from fdxd.loop.loop import Loop
from fdxd.model.channel import Channel
from fdxd.model.result import Result


def solve_showing_progress(channel: Channel, config: Config, console: Console) -> Result:
    loop, mode = Loop(), config.solver.mode
    loop.change(channel, config.setup())
    with console.status(f"{mode}: starting; the first run compiles the kernels") as spinner:
        done = ""
        loop.progress = lambda share: spinner.update(f"{mode}: {done}{share:.0%} of the next iteration")
        for result in results(loop):
            done = f"iteration {result.iteration}, {result.weighted_rate_bps / 1e6:.1f} Mbit/s; "
            spinner.update(f"{mode}: {done.rstrip('; ')}")
    return result
