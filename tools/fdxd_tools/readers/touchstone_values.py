"""A Touchstone file's numbers as S-parameters, if they can be in the format that it states."""

import io
import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skrf import Network

from fdxd.model.errors import InputError
from fdxd_tools.readers.gains import MAX_GAIN
from fdxd_tools.readers.grid import without_repeats
from fdxd_tools.readers.npz import damage_reported
from fdxd_tools.readers.reading import HZ_PER_UNIT, Reading
from fdxd_tools.readers.touchstone_text import Text

_FORMS = {"db": "DB (dB and angle)", "ma": "MA (magnitude and angle)", "ri": "RI (real and imaginary)"}
_LABELS = {"db": "db", "ma": "mag", "ri": "re"}  # as in a comment "freq ReS11 ImS11"
_MAX_POWER_GAIN = 2.0  # out of all ports, for what goes into one
_DOUBTFUL_POWER_GAIN = 1.3
_ROUNDING = 1e-3


def _wrong_form(text: Text, found: str) -> str:
    return f"{found}; is the format {_FORMS[text.options.form]}, as the option line has it, or another?"


def _require_form(text: Text, reading: Reading) -> None:
    form, first, second = text.options.form, text.records[:, 1::2], text.records[:, 2::2]
    if form == "ma" and len(wrong := np.argwhere(first < -_ROUNDING)):
        row, column = wrong[0]
        found = f"line {text.lines[row]}: a magnitude of {first[row, column]:g} is negative"
        raise InputError(_wrong_form(text, found))
    if form == "db" and first.min() > -1 - _ROUNDING:
        raise InputError(_wrong_form(text, "no value is below -1 dB, not even a reflection"))
    if form != "ri" and 0 < abs(second).max() < np.pi + _ROUNDING:
        found = "warning: every angle is within 3.15 degrees of zero, as if in radians or imaginary parts"
        reading.notice(_wrong_form(text, found))
    named = [name for name, label in _LABELS.items() if re.search(rf"\b{label}\W?s11\b", text.comments)]
    if named and form not in named:
        reading.notice(_wrong_form(text, f"warning: a comment labels the columns as {named[0].upper()}"))


def _network(text: Text) -> Network:
    """scikit-rf gets a plain version 2 file, with the ports in the order of the data."""
    matrix = text.keywords.get("matrix format", "full")
    # A triangle is the same in both orders, and scikit-rf fills it rightly only in this one.
    order = text.keywords.get("two-port data order", "21_12") if matrix == "full" else "12_21"
    lines = [
        "[Version] 2.0",
        f"# {text.options.unit} s {text.options.form} r {text.options.ohms}",
        f"[Number of Ports] {text.ports}",
        f"[Two-Port Data Order] {order}",
        f"[Matrix Format] {matrix}",
        "[Network Data]",
        # Numbered, since a frequency that repeats would end a two-port's data.
        *(" ".join(map(repr, [at + 1, *record[1:].tolist()])) for at, record in enumerate(text.records)),
    ]
    file, network = io.StringIO("\n".join(lines)), Network()
    file.name = f"sweep.s{text.ports}p"
    with damage_reported("the sweep"), warnings.catch_warnings(action="ignore"):
        network.read_touchstone(file)  # Network(path) would try to unpickle it
    return network


def _without_placeholders(s: NDArray[Any], reading: Reading) -> NDArray[Any]:
    """An analyser that measures one way writes "0 0" for the rest, which in dB is a perfect path."""
    perfect = (s == 1).all(axis=0)
    unmeasured = perfect & (~perfect.T | np.eye(len(perfect), dtype=bool))
    if names := [f"S{to + 1}{source + 1}" for to, source in np.argwhere(unmeasured)]:
        reading.notice(f"{', '.join(names[:8])}: 0 dB and 0 degrees throughout is taken as not measured")
    return np.where(unmeasured, 0, s)


def _require_passive(text: Text, s: NDArray[Any], reading: Reading) -> None:
    if len(wrong := np.flatnonzero(~np.isfinite(s).all(axis=(1, 2)))):
        raise InputError(f"line {text.lines[wrong[0]]}: a value at this frequency is not finite")
    peak = abs(s).max(axis=(1, 2))
    if len(wrong := np.flatnonzero(peak > MAX_GAIN)):
        gain = peak[wrong[0]]
        found = (
            f"line {text.lines[wrong[0]]}: no cable has a gain of {gain:.3g} ({20 * np.log10(gain):+.1f} dB)"
        )
        raise InputError(_wrong_form(text, found))
    power = np.median((abs(s) ** 2).sum(axis=1), axis=0)
    found = f"port {power.argmax() + 1} gives out {power.max():.3g} times its power, which no cable does"
    if power.max() > _MAX_POWER_GAIN:
        raise InputError(_wrong_form(text, found))
    if power.max() > _DOUBTFUL_POWER_GAIN:
        reading.notice(_wrong_form(text, f"warning: {found}"))


def sweep(text: Text, reading: Reading) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """The frequencies in Hz, and S as [frequency, receiving port, sending port]."""
    _require_form(text, reading)
    network = _network(text)
    s = _without_placeholders(network.s, reading) if text.options.form == "db" else network.s
    _require_passive(text, s, reading)
    hz = text.records[:, 0] * HZ_PER_UNIT[text.options.unit]
    kept = without_repeats(hz, s, reading)
    return hz[kept], s[kept]
