"""Compiles or loads the kernels before the first channel arrives."""

import numpy as np

from fdxd.model.channel import Channel
from fdxd.model.settings import SolverSettings
from fdxd.solver.api import solve


def warm_up() -> None:
    """Solve a tiny binder that takes every path through the kernels."""
    tones, lines = 2, 2
    h = np.full((tones, lines, lines), 0.01) + 0.1 * np.eye(lines)
    noise = np.full((tones, lines), 1e-17)
    covariance = noise[:, :, None] * np.eye(lines)
    channel = Channel(
        np.arange(100, 100 + tones, dtype=np.int32), h, h, 0.01 * h, covariance, noise, 1e-4 * h
    )
    solve(channel, settings=SolverSettings(max_iterations=2), modes={"pd-dsb": {"step_decay": 0.1}})
