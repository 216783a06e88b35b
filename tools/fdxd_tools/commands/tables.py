"""An allocation's header for people and for scripts."""

import csv
import io
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

from rich.console import Group
from rich.text import Text

from fdxd.model.checks import WAYS
from fdxd.model.profile import w_to_dbm
from fdxd.model.rates import is_silent
from fdxd.model.settings import SolverSettings
from fdxd_tools.commands.layout import PlainTable

_AT_MAXIMUM = 0.99  # of a maximum rate; whole bits seldom reach it exactly


def weights_of(settings: SolverSettings) -> dict[str, Any]:
    """The keys of a header that tell which directions the operator has switched off."""
    return {key: getattr(settings, key) for key in ("weights_up", "weights_down")}


def total_mbps(header: Mapping[str, Any], way: str) -> float:
    """The rate of all lines in one direction."""
    return float(sum(header[f"rate_{way}_bps"])) / 1e6


def _is_switched_off(header: Mapping[str, Any], way: str, line: int, limits: Mapping[str, Any]) -> bool:
    weights = header.get(f"weights_{way}")
    own = list(weights[line : line + 1]) if isinstance(weights, list | tuple) else [weights]
    return own == [0] or limits.get(f"max_rate_{way}_bps") == 0


def _line_state(header: Mapping[str, Any], line: int, limits: Mapping[str, Any]) -> str:
    if list(header.get("active", ()))[line : line + 1] == [False]:
        return "inactive"
    if short := [way for way in WAYS if f"{way}:{line}" in header["unmet"]]:
        return f"minimum unmet: {', '.join(short)}"
    silent = [
        way for way in WAYS if is_silent(header[f"rate_{way}_bps"][line], limits.get(f"max_rate_{way}_bps"))
    ]
    if len(silent) == 2:
        return "silent"
    return f"{silent[0]} silent" if silent and not _is_switched_off(header, silent[0], line, limits) else "ok"


def _limits_by_line(header: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Empty for each line if the limits are missing, or are those of a new channel not yet solved."""
    limits, lines = header.get("limits", {}), len(header["rate_up_bps"])
    return [{key: each[line] for key, each in limits.items() if len(each) == lines} for line in range(lines)]


def line_states(header: Mapping[str, Any]) -> list[str]:
    return [_line_cells(header, line, limits)[-1] for line, limits in enumerate(_limits_by_line(header))]


def _dbm(watts: float) -> str:
    return f"{w_to_dbm(watts):z.1f}" if watts else "off"


def _line_cells(header: Mapping[str, Any], line: int, limits: Mapping[str, Any]) -> list[str]:
    rates, powers, margins, full = [], [], [], []
    for way in WAYS:
        rate_bps, margin_db = header[f"rate_{way}_bps"][line], header[f"margin_{way}_db"][line]
        rates.append(f"{rate_bps / 1e6:.1f}")
        budget = f"/{_dbm(limits[f'max_power_{way}_w'])}" if limits else ""
        powers.append(_dbm(header[f"power_{way}_w"][line]) + budget)
        margins.append("-" if margin_db is None else f"{margin_db:z.1f}")
        if rate_bps >= _AT_MAXIMUM * (limits.get(f"max_rate_{way}_bps") or math.inf):
            full.append(way)
    if (state := _line_state(header, line, limits)) == "ok" and full:
        state = "at maximum" if len(full) == 2 else f"{full[0]} at max"
    return [str(line), *rates, *powers, *margins, state]


def _span(low: float, high: float | None, digits: int = 6) -> str:
    """In millions."""
    if high is None:
        return f"{low / 1e6:.{digits}g}+" if low else "any"
    return f"{low / 1e6:.{digits}g}-{high / 1e6:.{digits}g}"


def _limit_cells(limits: Mapping[str, Any]) -> tuple[str, ...]:
    target_db, least_db = limits["margin_db"], limits["min_margin_db"]
    return (
        *(_span(limits[f"min_rate_{way}_bps"], limits[f"max_rate_{way}_bps"]) for way in WAYS),
        *(_span(limits[f"mask_low_{way}_hz"], limits[f"mask_high_{way}_hz"], digits=3) for way in WAYS),
        f"{target_db:g}" + f", min {least_db:g}" * (least_db < target_db),
        f"{limits['max_bits']:g}" if limits["max_bits"] else "any",
    )


def line_runs(lines: list[int]) -> str:
    """As in "0-3, 7"."""
    firsts, lasts = ([line for line in lines if line + step not in lines] for step in (-1, 1))
    return ", ".join(f"{a}-{b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True))


def _limits_table(by_line: list[dict[str, Any]]) -> PlainTable:
    """Lines with the same limits share a row."""
    rows: dict[tuple[str, ...], list[int]] = {}
    for line, limits in enumerate(by_line):
        rows.setdefault(_limit_cells(limits), []).append(line)
    rates, masks = ([title.format(way) for way in WAYS] for title in ("{}\nMbit/s", "{} mask\nMHz"))
    table = PlainTable("limits\nof lines", *rates, *masks, "margin\ndB", "cap\nbits")
    for cells, lines in rows.items():
        table.add_row(line_runs(lines), *cells)
    return table


def _closing(header: Mapping[str, Any]) -> str:
    text = "{mode}: {status} at iteration {iteration}".format_map(header)
    if header["status"] == "running":
        text += ", settled" if header["settled"] else ", not settled"
    text += f", weighted rate {header['weighted_rate_bps'] / 1e6:.1f} Mbit/s"
    if "fair_rate_bps" in header:  # a daemon that has not been restarted since an upgrade gives none
        text += f", fair rate {header['fair_rate_bps'] / 1e6:.1f} Mbit/s"
    if bound_bps := header.get("details", {}).get("dual_bound_bps"):
        text += f", dual bound {bound_bps / 1e6:.1f} Mbit/s"
    return text


def line_table(header: Mapping[str, Any]) -> Group:
    """Each line's rates, powers, margins and state; its limits, if under "limits"; and a closing sentence."""
    by_line = _limits_by_line(header)
    titles = ("{}\nMbit/s", "{} dBm" + "\n/limit" * any(by_line), "{} dB\nmargin")
    table = PlainTable("line", *(title.format(way) for title in titles for way in WAYS), "state")
    for line, limits in enumerate(by_line):
        table.add_row(*_line_cells(header, line, limits))
    table.add_section()
    table.add_row("all", *(f"{total_mbps(header, way):.1f}" for way in WAYS))
    below: list[Text | PlainTable] = [Text(), _limits_table(by_line), Text()] if any(by_line) else []
    return Group(table, *below, Text(_closing(header)))


def _csv(header: Mapping[str, Any]) -> str:
    keys, text = ("rate_up_bps", "rate_down_bps", "power_up_w", "power_down_w"), io.StringIO()
    rows = [
        {"line": line}
        | {key: header[key][line] for key in keys}
        | {"state": _line_state(header, line, limits)}
        | {f"margin_{way}_db": header[f"margin_{way}_db"][line] for way in WAYS}
        | limits
        for line, limits in enumerate(_limits_by_line(header))
    ]
    csv.writer(text, lineterminator="\n").writerows([rows[0].keys(), *(row.values() for row in rows)])
    return text.getvalue()


def strict_json(value: object, indent: int | None = None) -> str:
    """JSON has no infinity or NaN, so they become null."""
    return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=indent)


TEXT_FORMATS: dict[str, Callable[[Mapping[str, Any]], str]] = {
    "csv": _csv,
    "json": lambda header: strict_json(header, indent=2) + "\n",
}
