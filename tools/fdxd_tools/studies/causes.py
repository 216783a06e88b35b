"""The rule of `fdxd line` against solves with each cause lifted."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import msgspec
import numpy as np

from fdxd.config import Config
from fdxd.loop.api import solve
from fdxd.model.channel import Channel
from fdxd.model.checks import WAYS
from fdxd.model.profile import Group, Profile
from fdxd_tools.diagnosis import CAUSES, QUIETER_DB, Diagnosis, diagnose
from fdxd_tools.studies.common import Scale
from fdxd_tools.synthetic.binder import Binder, thinned, tones_of
from fdxd_tools.synthetic.estimate import Estimator

_EVERY = 64
TROUBLES = ("none", "plan", "bit cap", "noise", "estimate", "next", "echo", "crosstalk")


class Trial(NamedTuple):
    said: Diagnosis
    solved_bps: dict[str, float]  # by cause, what the line gained in a solve with it lifted

    @property
    def agrees(self) -> bool:
        return self.solved_bps[self.said.limit] >= max(self.solved_bps.values())


def troubled(trouble: str, seed: int) -> tuple[Channel, Config, int]:
    """A random binder and service with one trouble made worse, and the line to look at."""
    rng = np.random.default_rng([seed, TROUBLES.index(trouble)])
    lines, shortest_m = int(rng.integers(4, 9)), rng.uniform(25, 120)
    line = int(rng.integers(lines))
    channel = Binder(
        tuple(shortest_m * rng.uniform(1, 1.5, lines)),
        seed=seed,
        fext_db=rng.uniform(10, 20) if trouble == "crosstalk" else rng.uniform(-3, 5),
        next_db=rng.uniform(5, 25) if trouble == "next" else rng.uniform(-40, -10),
        echo_db=rng.uniform(10, 30) if trouble == "echo" else None,
    ).channel(tones_of(Profile(), _EVERY))
    if trouble == "noise":
        louder = np.where(np.arange(lines) == line, 10 ** rng.uniform(1.5, 3), 1)
        channel = replace(channel, noise_up=channel.noise_up * louder, noise_down=channel.noise_down * louder)
    if trouble == "estimate":
        channel = Estimator(64, rng.uniform(-35, -20), seed=seed).channel(channel)
    profile = Profile(max_bits=int(rng.integers(3, 7)) if trouble == "bit cap" else 12, margin_db=3)
    most_bps = rng.uniform(1e8, 3e8) / _EVERY if trouble == "plan" else np.inf
    config = Config(thinned(profile, _EVERY)).with_solver(
        transceiver="linear" if trouble == "crosstalk" or rng.random() < 0.3 else "nonlinear",
        objective=("sum", "fair")[seed % 2],
        whole_bits=bool(rng.random() < 0.5),
        max_rate_up_bps=most_bps,
        max_rate_down_bps=most_bps,
        tolerance=1e-4,
        threads=1,
    )
    return channel, config, line


def _lifted(
    cause: str, channel: Channel, config: Config, line: int, way: str
) -> tuple[Channel, Config] | None:
    """The same with one cause lifted from one direction of one line; None if it is not there."""
    is_line = np.arange(channel.lines) == line
    if cause == "plan":
        most_bps = config.solver.both_ways("max_rate_{}_bps", channel.lines)[WAYS.index(way)]
        free = {f"max_rate_{way}_bps": tuple(np.where(is_line, np.inf, most_bps))}
        return (channel, config.with_solver(**free)) if most_bps[line] < np.inf else None
    if cause == "bit cap":
        groups = (*config.profile.group, Group(lines=(line,), max_bits=np.inf))
        return channel, replace(config, profile=msgspec.structs.replace(config.profile, group=groups))
    hears = is_line | (way == "up")  # upstream, every receiver of the DPU works for it
    factors: dict[str, tuple[str, Any]] = {
        "noise": (f"noise_{way}", np.where(hears, 10 ** (-QUIETER_DB / 10), 1)),
        "estimate": (f"error_{way}", ~hears),
        "crosstalk": (f"h_{way}", is_line[:, None] == is_line),
        "next": ("h_echo", 0) if way == "up" else ("h_next", ~is_line[:, None]),
        "sharing": ("h_next", ~is_line) if way == "up" else ("h_echo", 0),  # the other way cannot hear it
    }
    name, factor = factors[cause]
    array = getattr(channel, name)
    return None if array is None else (replace(channel, **{name: array * factor}), config)


def trials(channel: Channel, config: Config, line: int) -> Iterator[Trial]:
    """Upstream, then downstream."""
    allocation = solve(channel, config.profile, config.solver).allocation
    for way in WAYS:
        said, solved_bps = diagnose(channel, allocation, config, line, way), dict.fromkeys(CAUSES, 0.0)
        for cause in CAUSES:
            if lifted := _lifted(cause, channel, config, line, way):
                result = solve(lifted[0], lifted[1].profile, lifted[1].solver)
                solved_bps[cause] = getattr(result, f"rate_{way}_bps")[line] - said.rate_bps
        yield Trial(said, solved_bps)


def agreement(scale: Scale) -> str:
    """The rule of `fdxd line` against solves"""
    seeds = range(10, 11 if scale.quick else 15)
    found = [each for case in product(TROUBLES, seeds) for each in trials(*troubled(*case))]
    said, solved, best = np.transpose(
        [(s.gains_bps[s.limit], gains[s.limit], max(gains.values())) for s, gains in found]
    )
    return (
        f"{len(found)} directions of lines: the rule names the cause that gains most in "
        f"{np.mean([each.agrees for each in found]):.0%}, and one that gains at least 0.8 of that in "
        f"{np.mean(solved >= 0.8 * best):.0%}. Its gain is within a quarter of the solve's in "
        f"{np.mean(abs(said - solved) <= solved / 4):.0%}, and within a factor of two in "
        f"{np.mean((solved / 2 <= said) & (said <= 2 * solved)):.0%}."
    )


STUDIES = (agreement,)
