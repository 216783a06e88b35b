"""Full duplex beside time-division duplex (TDD) and zero-forcing, on one binder."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from rich.console import Console, Group

from fdxd.config import Config
from fdxd.model.channel import Channel
from fdxd_tools.commands.offline import solve_showing_progress
from fdxd_tools.commands.tables import plain_table

Rates = NDArray[np.float64]  # (direction, line) in bit/s, upstream first

_UPSTREAM_WEIGHTS = (0.03, 0.3, 0.7, 0.85, 0.9, 0.93, 0.96, 1, 1.1, 1.5, 4, 30)  # times the configured ones
_NO_MINIMUMS = {"min_rate_up_bps": 0.0, "min_rate_down_bps": 0.0}


class Scheme(NamedTuple):
    name: str
    rates: Rates
    alone: Rates | None = None  # of TDD: each direction with all the time


def _rates(channel: Channel, config: Config, console: Console, **changes: Any) -> Rates:
    result = solve_showing_progress(channel, config.with_solver(**changes), console)
    return np.array([result.rate_up_bps, result.rate_down_bps])


def schemes(channel: Channel, config: Config, console: Console) -> list[Scheme]:
    """The configured mode first. TDD divides its time so that up and down are in the same ratio as there."""
    mode, full = config.solver.mode, _rates(channel, config, console)
    found = [Scheme(f"FDX, {mode}", full)]
    if mode != "zf":
        found.append(Scheme("FDX, zf", _rates(channel, config, console, mode="zf", **_NO_MINIMUMS)))
    for name in dict.fromkeys((mode, "zf")):
        up, down = (
            _rates(channel, config, console, mode=name, **_NO_MINIMUMS, **{silent: 0.0})
            for silent in ("weights_down", "weights_up")
        )
        alone = np.array([up[0], down[1]])
        times = full.sum(axis=1) / np.maximum(alone.sum(axis=1), 1e-9)
        found.append(Scheme(f"TDD, {name}", alone * (times / (times.sum() or 1))[:, None], alone))
    return found


def region(channel: Channel, config: Config, console: Console) -> Rates:
    """Total rates (direction, point) as the upstream's weights rise."""
    weights = config.solver.both_ways("weights_{}", channel.lines)
    even = weights[0] * (weights[1].sum() / (weights[0].sum() or 1))
    quick = _NO_MINIMUMS | {"search": False, "tolerance": max(config.solver.tolerance, 1e-4)}
    points = (
        _rates(channel, config, console, weights_up=tuple(factor * even), **quick)
        for factor in _UPSTREAM_WEIGHTS
    )
    return np.transpose([rates.sum(axis=1) for rates in points])


def table(found: list[Scheme], config: Config) -> Group:
    weights = config.solver.both_ways("weights_{}", found[0].rates.shape[1])
    shown = plain_table("scheme", "up Mbit/s", "down Mbit/s", "weighted", f"gain of {found[0].name}")
    first = (found[0].rates * weights).sum()
    for scheme in found:
        weighted = (scheme.rates * weights).sum()
        gain = f"{first / weighted - 1:+.1%}" if weighted and scheme is not found[0] else ""
        shown.add_row(
            scheme.name, *(f"{bps / 1e6:.1f}" for bps in (*scheme.rates.sum(axis=1), weighted)), gain
        )
    return Group(shown, "TDD has no guard time here, and divides its time to match the first row's ratio.")
