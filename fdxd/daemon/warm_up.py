"""Compiles or loads the kernels before the first channel arrives."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fdxd.loop.api import solve
from fdxd.loop.loop import Loop
from fdxd.loop.plan import Plan
from fdxd.model.channel import Channel
from fdxd.model.errors import InputError
from fdxd.model.settings import SolverSettings


def warm_up(plan: Plan) -> None:
    """Solve a tiny binder that takes every path through the kernels, and then give the plan's mode a turn."""
    tones, lines = 2, 2
    h = np.full((tones, lines, lines), 0.01) + 0.1 * np.eye(lines)
    noise = np.full((tones, lines), 1e-17)
    covariance = noise[:, :, None] * np.eye(lines)
    channel = Channel(
        np.arange(100, 100 + tones, dtype=np.int32), h, h, 0.01 * h, covariance, noise, 1e-4 * h
    )
    thorough = SolverSettings(tolerance=0.1, min_rate_down_bps=1.0, whole_bits=True)
    solve(channel, settings=thorough, modes={"pd-dsb": {"step_decay": 0.1}})

    settings = SolverSettings(
        max_iterations=1, mode=plan.settings.mode, transceiver=plan.settings.transceiver
    )
    with suppress(InputError):  # the mode may refuse this binder
        (loop := Loop()).change(replace(channel, h_echo=None), replace(plan, settings=settings))
        loop.step()
