"""Full duplex beside time-division duplex (TDD) and zero-forcing, on one binder."""

from typing import Any, NamedTuple

import numpy as np
from rich.console import Console, Group

from fdxd.config import Config
from fdxd.model.channel import Channel
from fdxd_tools.commands.offline import solve_showing_progress
from fdxd_tools.commands.tables import plain_table
from fdxd_tools.studies.objective import Rates, objective_bps, rates_of

# Times the configured ones. A sum flips most tones near equal weights; fair rates follow theirs smoothly.
_UPSTREAM_WEIGHTS = {
    "sum": (0.03, 0.3, 0.7, 0.85, 0.9, 0.93, 0.96, 1, 1.1, 1.5, 4, 30),
    "fair": (0.01, 0.1, 0.3, 0.6, 1, 2, 5, 100),
}
_NO_MINIMUMS = {"min_rate_up_bps": 0.0, "min_rate_down_bps": 0.0}
_NO_LIMITS = _NO_MINIMUMS | {"max_rate_up_bps": np.inf, "max_rate_down_bps": np.inf}


class Scheme(NamedTuple):
    name: str
    rates: Rates
    alone: Rates | None = None  # of TDD: each direction with all the time


def _rates(channel: Channel, config: Config, console: Console, **changes: Any) -> Rates:
    return rates_of(solve_showing_progress(channel, config.with_solver(**changes), console))


def _one_at_a_time(channel: Channel, config: Config, console: Console, most_bps: Rates) -> Rates:
    """Each direction while the other is silent."""
    limits = _NO_MINIMUMS | {"max_rate_up_bps": tuple(most_bps[0]), "max_rate_down_bps": tuple(most_bps[1])}
    up, down = (
        _rates(channel, config, console, **limits, **{silent: 0.0})
        for silent in ("weights_down", "weights_up")
    )
    return np.array([up[0], down[1]])


def _time_shares(alone: Rates, most_bps: Rates, full: Rates, config: Config) -> Rates:
    """(direction, 1). For a sum the best share is all or nothing, so it keeps the ratio of `full` instead."""
    if config.solver.objective == "sum":
        times = full.sum(axis=1, keepdims=True) / np.maximum(alone.sum(axis=1, keepdims=True), 1e-9)
        return times / (times.sum() or 1)
    return max(
        (np.array([[up], [1 - up]]) for up in np.linspace(0, 1, 1001)),
        key=lambda shares: objective_bps(np.minimum(alone * shares, most_bps), config.solver),
    )


def _tdd(channel: Channel, config: Config, console: Console, full: Rates) -> Scheme:
    most_bps = config.solver.both_ways("max_rate_{}_bps", channel.lines)
    sending = alone = _one_at_a_time(channel, config, console, np.full_like(most_bps, np.inf))
    shares = _time_shares(alone, most_bps, full, config)
    if (alone * shares > most_bps).any():  # a maximum holds for the mean over time, and frees rate for others
        while_sending_bps = most_bps / np.maximum(shares, 1e-9)
        sending = _one_at_a_time(
            channel, config, console, np.where(while_sending_bps < 1e15, while_sending_bps, np.inf)
        )
    return Scheme(f"TDD, {config.solver.mode}", sending * shares, alone)


def schemes(channel: Channel, config: Config, console: Console) -> list[Scheme]:
    """The configured mode first. All keep to the maximum rates, and only the first pursues the minimums."""
    mode, full = config.solver.mode, _rates(channel, config, console)
    found = [Scheme(f"FDX, {mode}", full)]
    if mode != "zf":
        found.append(Scheme("FDX, zf", _rates(channel, config, console, mode="zf", **_NO_MINIMUMS)))
    names = dict.fromkeys((mode, "zf"))
    return found + [_tdd(channel, config.with_solver(mode=name), console, full) for name in names]


def region(channel: Channel, config: Config, console: Console) -> Rates:
    """Total rates (direction, point) as the upstream's weights rise, with no minimums or maximums."""
    solver = config.solver
    weights = solver.both_ways("weights_{}", channel.lines)
    even = weights[0] * (weights[1].sum() / (weights[0].sum() or 1))
    search = solver.search and solver.objective == "fair"  # it is what moves tones between the directions
    quick = _NO_LIMITS | {"search": search, "tolerance": max(solver.tolerance, 1e-4)}
    points = (
        _rates(channel, config, console, weights_up=tuple(factor * even), **quick)
        for factor in _UPSTREAM_WEIGHTS[solver.objective]
    )
    return np.transpose([rates.sum(axis=1) for rates in points])


def table(found: list[Scheme], config: Config) -> Group:
    fair = config.solver.objective == "fair"
    measure = "fair mean" if fair else "weighted"
    shown = plain_table("scheme", "up Mbit/s", "down Mbit/s", measure, f"gain of {found[0].name}")
    first = objective_bps(found[0].rates, config.solver)
    for scheme in found:
        value = objective_bps(scheme.rates, config.solver)
        gain = f"{first / value - 1:+.1%}" if scheme.rates.any() and value and scheme is not found[0] else ""
        shown.add_row(scheme.name, *(f"{bps / 1e6:.1f}" for bps in (*scheme.rates.sum(axis=1), value)), gain)
    split = "for the best fair mean" if fair else "to match the first row's ratio"
    notes = [f"TDD has no guard time here, and divides its time {split}."]
    if fair:
        notes.append("The fair mean is the weighted geometric mean of the lines' rates up and down.")
    most_bps = config.solver.both_ways("max_rate_{}_bps", found[0].rates.shape[1])
    if held := np.count_nonzero(found[0].rates > 0.99 * most_bps):
        notes.append(
            f"{held} of the first row's {most_bps.size} rates are at their maximum, which limits its gain."
        )
    return Group(shown, *notes)
