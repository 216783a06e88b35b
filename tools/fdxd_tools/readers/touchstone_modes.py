"""What a Touchstone file's ports are: wires, or the modes of pairs. Version 1 can say so only in comments."""

import re
from typing import NamedTuple

from fdxd.model.errors import InputError
from fdxd_tools.readers.touchstone_text import Text

# Sdc21, Sdc2_1 or SD2C1, perhaps behind a format, as in ReSdc21.
_LABEL = re.compile(
    r"(?<![a-z])(?:re|im|db|mag|ang)?s_?"
    r"(?:([dcs])([dcs])[_(\[]?(?:(\d+)[_,](\d+)|(\d)(\d))|([dc])(\d+),?([dc])(\d+))"
)
_CLAIM = re.compile(
    r"mixed[ _-]?mode|\bsdd(\d|\b)|\bbal[ _-]?bal\b|\bbbal\b"
    r"|\b(balanced|differential)[ _-](topology|ports?|s-?param|data|export|mode|measurement)"
)
_MENTION = re.compile(r"\b(balanced|differential)\b")
_DENIAL = re.compile(r"single[ _-]?ended|unbalanced|\b(not?|convert\w*( \w+)? to) (mixed|balanced|diff)")


class Mode(NamedTuple):
    """One row and column of the data."""

    kind: str  # "s" single-ended, "d" differential or "c" common
    pair: str = ""  # the same for both modes of a pair


class Layout(NamedTuple):
    modes: list[Mode]  # by port number
    places: list[int]  # each port's row in the data
    remark: str = ""  # a comment that speaks of balanced data, but gives no order of modes
    remark_is_claim: bool = False


def _stated(order: str, ports: int) -> Layout:
    """A pair's differential mode takes the lower of its two port numbers, and its common mode the higher."""
    by_port = {}
    for place, entry in enumerate(order.split()):
        wires = sorted(map(int, entry[1:].split(",")))
        by_port[wires[-1] if entry[0] == "c" else wires[0]] = Mode(entry[0], str(wires)), place
    numbers = range(1, ports + 1)
    if sorted(by_port) != list(numbers):
        raise InputError(f"[Mixed-Mode Order] must cover each of the ports 1 to {ports} once")
    return Layout([by_port[port][0] for port in numbers], [by_port[port][1] for port in numbers])


def _labelled(comments: str, ports: int) -> list[Mode] | None:
    """From the labels of the data's columns, if they cover the matrix's first row at least."""
    labels: dict[tuple[Mode, Mode], None] = {}  # an ordered set: each number of a pair may have a label
    for found in _LABEL.finditer(comments):
        a, b, c, d = filter(None, found.groups())
        labels[(Mode(a, c), Mode(b, d)) if found[1] else (Mode(a, b), Mode(c, d))] = None
    if ports == 2 and all(to.kind == source.kind == "d" for to, source in labels):
        return [Mode("d", "1"), Mode("d", "2")] if labels else None
    modes = [source for _, source in labels][:ports]
    matrix = [(to, source) for to in modes for source in modes]
    return modes if len(modes) == ports and list(labels) == matrix[: len(labels)] else None


def layout(text: Text) -> Layout:
    if order := text.keywords.get("mixed-mode order"):
        return _stated(order, text.ports)
    places = list(range(text.ports))
    if modes := _labelled(text.comments, text.ports):
        return Layout(modes, places)
    wires = [Mode("s")] * text.ports
    claim = _LABEL.search(text.comments) or _CLAIM.search(text.comments)
    denied = bool(_DENIAL.search(text.comments))
    if remark := claim or (not denied and _MENTION.search(text.comments)):
        return Layout(wires, places, remark[0], bool(claim) and not denied)
    return Layout(wires, places)
