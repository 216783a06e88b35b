"""What a binder would gain from full duplex (FDX), over time-division duplex (TDD) and zero-forcing."""

from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np
from rich.console import Console, Group

from fdxd.config import Config
from fdxd.model.channel import Channel
from fdxd.model.checks import WAYS
from fdxd.model.duplex import time_shares
from fdxd_tools.commands.layout import PlainTable
from fdxd_tools.commands.offline import solve_showing_progress
from fdxd_tools.objective import Rates, objective_bps, rates_of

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
    alone: Rates | None = None  # of TDD: each direction with all the frame but its guard, and no limits


def _rates(channel: Channel, config: Config, console: Console, **changes: Any) -> Rates:
    return rates_of(solve_showing_progress(channel, config.with_solver(**changes), console))


def _in_duplex(config: Config, duplex: str) -> Config:
    return replace(config, profile=msgspec.structs.replace(config.profile, duplex=duplex))


def _tdd(channel: Channel, config: Config, console: Console, **changes: Any) -> Scheme:
    """As a daemon would run it, with the profile's frame."""
    config = _in_duplex(config, "tdd").with_solver(**changes)
    rates = free = _rates(channel, config, console)
    if config.with_solver(**_NO_LIMITS) != config:
        free = _rates(channel, config, console, **_NO_LIMITS)
    shares = time_shares(config.profile)
    return Scheme(f"TDD, {config.solver.mode}", rates, free / shares * shares.sum())


def schemes(channel: Channel, config: Config, console: Console) -> list[Scheme]:
    """Full duplex in the configured mode first. All keep to the maximum rates; `zf` pursues no minimum."""
    mode = config.solver.mode
    full = _in_duplex(config, "full")
    found = [Scheme(f"FDX, {mode}", _rates(channel, full, console))]
    divided = [_tdd(channel, config, console)]
    if mode != "zf":
        found.append(Scheme("FDX, zf", _rates(channel, full, console, mode="zf", **_NO_MINIMUMS)))
        divided.append(_tdd(channel, config, console, mode="zf", **_NO_MINIMUMS))
    return found + divided


def region(channel: Channel, config: Config, console: Console) -> Rates:
    """Full duplex's total rates (direction, point) as the upstream's weights rise, with no rate limits."""
    config = _in_duplex(config, "full")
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


def _gain(new: float, old: float) -> str:
    return f"{new / old - 1:+z.1%}" if old else "-"


def _by_line(full: Rates, tdd: Rates) -> PlainTable:
    shown = PlainTable(
        "Mbit/s\nof line", *(f"{way}\n{what}" for way in WAYS for what in ("TDD", "FDX", "gain"))
    )

    def add_row(name: str, full_bps: Rates, tdd_bps: Rates) -> None:
        cells = []
        for new, old in zip(full_bps, tdd_bps, strict=True):
            cells += [f"{old / 1e6:.1f}", f"{new / 1e6:.1f}", _gain(new, old)]
        shown.add_row(name, *cells)

    for line in range(full.shape[1]):
        add_row(str(line), full[:, line], tdd[:, line])
    shown.add_section()
    add_row("all", full.sum(axis=1), tdd.sum(axis=1))
    return shown


def _by_scheme(found: list[Scheme], config: Config) -> PlainTable:
    measure = "fair mean" if config.solver.objective == "fair" else "weighted"
    shown = PlainTable("scheme", "up Mbit/s", "down Mbit/s", measure, f"gain of {found[0].name}")
    first = objective_bps(found[0].rates, config.solver)
    for scheme in found:
        value = objective_bps(scheme.rates, config.solver)
        gain = _gain(first, value) if scheme.rates.any() and scheme is not found[0] else ""
        shown.add_row(scheme.name, *(f"{bps / 1e6:.1f}" for bps in (*scheme.rates.sum(axis=1), value)), gain)
    return shown


def _notes(full: Rates, channel: Channel, config: Config) -> list[str]:
    profile = config.profile
    notes = [
        f"TDD gives the downstream {profile.downstream_symbols} of {profile.frame_symbols} symbols. "
        "FDX divides the directions by their weights.",
        f"Both have the {config.solver.transceiver} transceiver.",
    ]
    if profile.trellis or profile.efficiency < 1:
        notes.append("Rates are net, by the profile's trellis and efficiency.")
    else:
        notes.append("Rates count no code or framing: set the profile's trellis and efficiency for net ones.")
    if config.solver.objective == "fair":
        notes.append("The fair mean is the weighted geometric mean of the lines' rates up and down.")
    most_bps = config.solver.both_ways("max_rate_{}_bps", channel.lines)
    held = np.count_nonzero(full > 0.99 * most_bps)
    if held:
        notes.append(
            f"{held} of the first row's {most_bps.size} rates are at their maximum, which limits its gain."
        )
    if not channel.h_next.any():
        notes.append(
            "The channel has no NEXT, which is what limits full duplex, so this gain is too hopeful. "
            "Measure h_next, or give --next-db."
        )
    return notes


def table(found: list[Scheme], channel: Channel, config: Config) -> Group:
    """All schemes' totals, each line's gain, and what they assume. `found` is as `schemes` gives it."""
    full = found[0].rates
    tdd = next(scheme.rates for scheme in found if scheme.alone is not None)
    return Group(_by_scheme(found, config), "", _by_line(full, tdd), *_notes(full, channel, config))
