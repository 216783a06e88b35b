"""Compiles or loads the kernels before the first channel arrives."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fdxd.estimator.known_channel import KnownChannel
from fdxd.kernels.gather import Scattered
from fdxd.kernels.layout import aligned, by_tone, spectrum
from fdxd.loop.api import solve
from fdxd.loop.loop import Loop
from fdxd.model.channel import Channel
from fdxd.model.errors import InputError
from fdxd.model.profile import Profile
from fdxd.model.settings import SolverSettings
from fdxd.problem.setup import Setup, installed_modes, is_shipped

_TAKEN_BY_ALL = Profile(snr_gap_db=0, max_bits=np.inf)  # no shipped mode refuses it
_STEPS = 3  # that each mode gets


def _track(channel: Channel) -> None:
    """Answer averaged updates under a band of margin: for one tone or all, which can be held or not."""
    profile = Profile(margin_db=6, min_margin_db=5, averaging=2)
    setup = Setup.of(profile, SolverSettings(tolerance=0.1, search=False), {})
    loop = Loop()
    live = KnownChannel(channel, profile)
    for count, rise in ((1, 1), (channel.tones, 1.01), (1, 1.02), (1, 1e9)):
        arrays = {"tone": channel.tone, "h_up": channel.h_up, "noise_down": channel.noise_down * rise}
        live.patch({name: values[:count] for name, values in arrays.items()})
        current, changes = live.take()
        loop.change(current, setup, changes)
        while not loop.resting:
            loop.step()
    # What only many tones call for.
    aligned(2**15)
    Scattered([channel.noise_down], *np.zeros((2, 1), int)).gathered()
    by_tone((spectrum(channel.noise_down),) * 2, np.ones(2, np.float32), channel.tones)


def _refine(channel: Channel) -> None:
    """Take a comb of estimates through alignment and smoothing."""
    tone = np.arange(0, 8, 2, dtype=np.int32)
    arrays = {name: array[:1].repeat(len(tone), axis=0) for name, array in channel.arrays().items()}
    comb = Channel.from_arrays(arrays | {"tone": tone})
    live = KnownChannel(comb, Profile(probes=16, averaging=2, smoothing=True, align_phases=True), 2)
    live.patch({"tone": tone, "h_up": comb.h_up}, None, 2)


def warm_up(setup: Setup) -> None:
    """Solve a tiny binder that takes every path through the kernels, and then give each mode a turn.

    Those are the setup's, and all that come with fdxd, so that a live switch does not stall to compile.
    """
    tones = 3
    lines = 2
    h = np.full((tones, lines, lines), 0.01) + 0.1 * np.eye(lines)
    noise = np.full((tones, lines), 1e-17)
    covariance = noise[:, :, None] * np.eye(lines)
    channel = Channel(
        np.arange(100, 100 + tones, dtype=np.int32), h, h, 0.01 * h, covariance, noise, 1e-4 * h
    )
    thorough = SolverSettings(tolerance=0.1, min_rate_down_bps=1.0, whole_bits=True)
    solve(channel, Profile(coefficient_bits=16, probes=16), thorough, modes={"pd-dsb": {"step_decay": 0.1}})

    plain = replace(channel, h_echo=None)
    _track(plain)
    _refine(plain)
    setups = [
        Setup.of(_TAKEN_BY_ALL, SolverSettings(mode=name, transceiver="linear"), {})
        for name, point in installed_modes().items()
        if is_shipped(point)
    ]
    for each in (*setups, setup):
        settings = SolverSettings(mode=each.settings.mode, transceiver=each.settings.transceiver)
        with suppress(InputError):  # a plugin may refuse this binder
            loop = Loop()
            loop.change(plain, replace(each, settings=settings))
            for _ in range(_STEPS):
                if not loop.resting:
                    loop.step()
