"""Solving in the foreground."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich.console import Console

from fdxd.config import Config
from fdxd.estimator.averager import Averager
from fdxd.loop.api import results
from fdxd.loop.loop import Loop
from fdxd.model.channel import Channel
from fdxd.model.errors import InputError
from fdxd.model.profile_warnings import profile_warnings
from fdxd.model.result import Result
from fdxd.wire.recording import Recording

_POINTS, _ITERATIONS_AT_A_POINT = 200, 8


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


def _sampled_channels(path: Path, config: Config, console: Console) -> Iterator[tuple[float, float, Channel]]:
    """Seconds since the start, the share done, and the channel that a daemon has then; `_POINTS` at most."""
    recording, warned = Recording(path), set()
    count = sum(1 for _ in recording)
    if recording.cut_off:
        console.print(f"{path} is cut off; it is read up to the cut", soft_wrap=True)
    averager, first_ns, wanted = None, None, set(np.linspace(0, count - 1, _POINTS).astype(int))
    for index, (time_ns, update, _) in enumerate(islice(Recording(path), count)):
        try:
            if update.snapshot:
                snapshot = update.channel()
                config.daemon.require_within_limits("the channel", snapshot.tones, snapshot.lines)
                averager = Averager(snapshot, config.profile, update.tone_step)
                for warning in profile_warnings(config.profile, config.solver, snapshot):
                    if warning not in warned:
                        warned.add(warning)
                        console.print(f"{path}: warning: {warning}", soft_wrap=True)
            elif averager is None:
                raise InputError("a recording must begin with a snapshot")
            else:
                averager.update(update.arrays, update.active, update.tone_step)
        except InputError as error:
            raise InputError(f"{path}: update {update.seq}: {error}") from None
        first_ns = time_ns if first_ns is None else first_ns
        if index in wanted:
            yield (time_ns - first_ns) / 1e9, (index + 1) / count, averager.channel()


def rates_over_time(path: Path, config: Config, console: Console) -> tuple[NDArray[Any], NDArray[Any]]:
    """Seconds, and bit/s as (time, direction, line). A recording holds channels, so it is solved again."""
    limit = min(config.solver.max_iterations, _ITERATIONS_AT_A_POINT)
    setup = config.with_solver(search=False, max_iterations=limit).setup()
    loop, times_s, rates = Loop(), [], []
    with console.status("reading; the first run compiles the kernels") as spinner:
        for time_s, done, channel in _sampled_channels(path, config, console):
            loop.change(channel, setup)
            *_, last = results(loop)
            times_s.append(time_s)
            rates.append([last.rate_up_bps, last.rate_down_bps])
            spinner.update(f"solving along the recording: {done:.0%}")
    lines = max(len(up) for up, _ in rates)
    padded = [np.pad(rate, ((0, 0), (0, lines - len(rate[0]))), constant_values=np.nan) for rate in rates]
    return np.array(times_s), np.array(padded)
