"""`fdxd set --dry-run`: solve the daemon's channel here, with other settings."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from rich.console import Group
from rich.text import Text

from fdxd.config import Config
from fdxd.loop.api import results
from fdxd.loop.loop import Loop
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.checks import WAYS
from fdxd.model.errors import convert
from fdxd.model.result import Result
from fdxd.model.settings import SolverSettings
from fdxd.wire.client import Client
from fdxd.wire.codec import Header
from fdxd_tools.commands.assignments import file_value
from fdxd_tools.commands.layout import PlainTable
from fdxd_tools.commands.options import notices

_REPORTED = ("rate_up_bps", "rate_down_bps", "unmet", "status")
_LOWEST_PRIORITY = 19


def continued(channel: Channel, start: Allocation, config: Config, changed: Config) -> Iterator[Result]:
    """What a daemon that rests on `start` under `config` publishes once its settings are `changed`."""
    loop = Loop(start)
    loop.change(channel, config.with_solver(threads=1).setup())
    loop.keep_orders()  # for a trifle more in all, other orders move single lines' rates by a tenth
    loop.change(channel, changed.with_solver(threads=1).setup())
    return results(loop)


def _last_header(solving: Iterator[Result], name: str) -> Header:
    with notices.status(f"solving {name}; the first run compiles the kernels") as spinner:
        for result in solving:
            spinner.update(f"solving {name}: iteration {result.iteration}")
    return result.header()


def try_changes(client: Client, changes: Mapping[str, Any]) -> dict[str, Header]:
    """The rates in force, `before`, and those of two solves from there: `after` and `unchanged`.

    A daemon that is still climbing, or holds tones, would gain from any solve. So the changes' own effect is
    `after` against `unchanged`. This lowers the process's priority for good.
    """
    status, (before, channel, allocation) = client.status(), client.export()
    config, in_force = Config.from_tables(before["config"]), before["config"]["solver"]
    given = {
        key: file_value(status, key, in_force.get(key)) if value is None else value
        for key, value in changes.items()
    }
    changed = replace(config, solver=convert(in_force | given, SolverSettings, "solver"))
    os.nice(_LOWEST_PRIORITY)
    after = _last_header(continued(channel, allocation, config, changed), "with the change")
    unchanged = _last_header(continued(channel, allocation, config, config), "without the change")
    trial = {"before": before, "unchanged": unchanged, "after": after}
    return {name: {key: header[key] for key in _REPORTED} for name, header in trial.items()}


def _cells(before_bps: float, unchanged_bps: float, after_bps: float) -> list[str]:
    effect = f"{after_bps / unchanged_bps - 1:+z.0%}" if unchanged_bps else "-"
    return [*(f"{rate / 1e6:.1f}" for rate in (before_bps, unchanged_bps, after_bps)), effect]


def trial_table(trial: Mapping[str, Header]) -> Group:
    stages = [trial[name] for name in ("before", "unchanged", "after")]
    titles = ("{}\nnow", "\nas is", "\nafter", "\neffect")
    table = PlainTable("line", *(title.format(way) for way in WAYS for title in titles))
    rates = [[stage[f"rate_{way}_bps"] for stage in stages] for way in WAYS]
    for line in range(len(rates[0][0])):
        table.add_row(str(line), *(cell for way in rates for cell in _cells(*(each[line] for each in way))))
    table.add_section()
    table.add_row("all", *(cell for way in rates for cell in _cells(*map(sum, way))))
    notes = ["Mbit/s. as is: solved again without the change. effect: after, against as is."]
    for when, stage in (("now", trial["before"]), ("after", trial["after"])):
        if stage["unmet"]:
            notes.append(f"minimum rates unmet {when}: {', '.join(stage['unmet'])}")
    if any(stage["status"] != "converged" for stage in stages[1:]):
        notes.append("A solve reached max_iterations before it converged.")
    return Group(table, *map(Text, notes), Text("A dry run: the daemon is as it was."))
