"""An allocation's header for people and for scripts."""

import csv
import io
import json
from collections.abc import Callable, Mapping
from typing import Any

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from fdxd.model.profile import w_to_dbm


def plain_table(*columns: str) -> Table:
    """The first column is aligned to the left and the others, which hold numbers, to the right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, column in enumerate(columns):
        table.add_column(column, justify="right" if index else "left", overflow="fold")
    return table


def _line_state(header: Mapping[str, Any], line: int) -> str:
    if list(header.get("active", ()))[line : line + 1] == [False]:
        return "inactive"
    if short := [way for way in ("up", "down") if f"{way}:{line}" in header["unmet"]]:
        return f"minimum unmet: {', '.join(short)}"
    return "ok" if header["rate_up_bps"][line] or header["rate_down_bps"][line] else "silent"


def line_table(header: Mapping[str, Any]) -> Group:
    """Rates, powers and state for each line, and a closing sentence."""
    table = plain_table("line", "up Mbit/s", "down Mbit/s", "up dBm", "down dBm", "state")
    rates = header["rate_up_bps"], header["rate_down_bps"]
    powers = header["power_up_w"], header["power_down_w"]
    for line in range(len(rates[0])):
        table.add_row(
            str(line),
            *(f"{rate[line] / 1e6:.1f}" for rate in rates),
            *(f"{w_to_dbm(power[line]):.1f}" if power[line] else "off" for power in powers),
            _line_state(header, line),
        )
    table.add_section()
    table.add_row("all", *(f"{sum(rate) / 1e6:.1f}" for rate in rates))
    rate = f"weighted rate {header['weighted_rate_bps'] / 1e6:.1f} Mbit/s"
    if bound_bps := header.get("details", {}).get("dual_bound_bps"):
        rate += f", dual bound {bound_bps / 1e6:.1f} Mbit/s"
    return Group(
        table, Text(f"{header['mode']}: {header['status']} at iteration {header['iteration']}, {rate}")
    )


def _csv(header: Mapping[str, Any]) -> str:
    keys, text = ("rate_up_bps", "rate_down_bps", "power_up_w", "power_down_w"), io.StringIO()
    rows = (
        [line, *(header[key][line] for key in keys), _line_state(header, line)]
        for line in range(len(header[keys[0]]))
    )
    csv.writer(text, lineterminator="\n").writerows([["line", *keys, "state"], *rows])
    return text.getvalue()


TEXT_FORMATS: dict[str, Callable[[Mapping[str, Any]], str]] = {
    "csv": _csv,
    "json": lambda header: json.dumps(header, indent=2) + "\n",
}
