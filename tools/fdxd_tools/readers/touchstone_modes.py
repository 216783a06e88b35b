"""What a Touchstone file's ports are: wires, or the modes of pairs. Version 1 can say so only in comments."""

import re
from typing import NamedTuple

from fdxd.model.errors import InputError
from fdxd_tools.readers.reading import plain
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
_BOTH_MODES = re.compile(r"\b(d\d+\W+)+c\d+\b|(?<![a-z])diff.*(?<![a-z])comm(on)?(?![a-z])")
_SINGLE_ENDED = re.compile(r"single[ _-]?ended|unbalanced")
_DENIAL = re.compile(
    r"\b(non?|not( \w+)?|without|before|convert\w*( \w+)? to)[ _-]?(mixed|balanced|diff)"
    r"|(mixed[ _-]?mode|balanced|differential)[\w ]{0,20}[^\w\n]+(off|no|none|false|disabled)\b"
)
# A path may hold spaces, so it runs to the end of its line.
_FILE_NAME = re.compile(
    r"(?<!\S)(?:\S*\\|[\"'(]?[~.]*/\w).*|(?<!\S)\S+\.(?:s\d+p|[a-z]{2,4})\b", re.MULTILINE
)
_PORT_NAME = re.compile(
    r"\bport[ _]*[\[(]?(\d+)[\])]?[ \t]*[=:-]?(.*?)(?=\bport[ _]*[\[(]?\d|$)", re.MULTILINE
)
_MODE_WORDS = {
    "d": re.compile(r"(?<![a-z])(diff?(erential)?(mode|pair)?|dm)(?![a-z])|^\W*d(?=_?\d)"),
    "c": re.compile(r"(?<![a-z])(comm?(on)?(mode|pair)?|cm)(?![a-z])|^\W*c(?=_?\d)"),
}
_WIRE_WORD = re.compile(r"(?<![a-z])([pn]|pos\w*|neg\w*|plus|minus|tip|ring|wire)(?![a-z])|[+-]\W*$")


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


def _named_modes(comments: str) -> dict[int, Mode]:
    """The ports that a comment names as a mode, as in "Port[1] = Diff1". "Diff1_P" is a wire."""
    modes = {}
    for number, name in _PORT_NAME.findall(comments):
        kinds = [kind for kind, word in _MODE_WORDS.items() if word.search(name)]
        if len(kinds) == 1 and not _WIRE_WORD.search(name):
            modes[int(number)] = Mode(kinds[0], plain(_MODE_WORDS[kinds[0]].sub("", name)))
    return modes


def _paired(named: dict[int, Mode], ports: int) -> list[Mode] | None:
    """By port, if half are differential and half common. They pair by their names, or else in order."""
    modes = [named[port] for port in range(1, ports + 1) if port in named]
    differential, common = ([mode.pair for mode in modes if mode.kind == kind] for kind in "dc")
    if not len(differential) == len(common) == ports / 2:
        return None
    if sorted(set(differential)) == sorted(common):
        return modes
    kinds = [mode.kind for mode in modes]
    return [Mode(kind, str(kinds[:at].count(kind))) for at, kind in enumerate(kinds)]


def layout(text: Text) -> Layout:
    if order := text.keywords.get("mixed-mode order"):
        return _stated(order, text.ports)
    places = list(range(text.ports))
    prose = _FILE_NAME.sub("", text.comments)
    named = _named_modes(prose)
    if modes := _labelled(prose, text.ports) or _paired(named, text.ports):
        return Layout(modes, places)
    wires = [Mode("s")] * text.ports
    if named:
        port, mode = min(named.items())
        return Layout(
            wires, places, f"port {port} is a {'differential' if mode.kind == 'd' else 'common'} mode"
        )
    is_denied = bool(_SINGLE_ENDED.search(prose) or _DENIAL.search(prose))
    prose = _DENIAL.sub("", prose)
    if claim := _LABEL.search(prose) or _CLAIM.search(prose):
        return Layout(wires, places, claim[0], remark_is_claim=not is_denied)
    mention = _MENTION.search(prose) or _BOTH_MODES.search(prose) or _CLAIM.search(text.comments)
    return Layout(wires, places, mention[0][:60] if mention and not is_denied else "")
