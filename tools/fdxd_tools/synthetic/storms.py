"""Storms: violent events on one line or on all, which then pass."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel
from fdxd.model.errors import InputError

__all__ = ["calm", "storm"]

# The arrays that each kind changes, and by how many dB of power.
_STORMS: dict[str, tuple[tuple[str, ...], float]] = {
    "noise at the NT": (("noise_down",), 45),
    "noise at the DPU": (("noise_up",), 60),
    "noise at both ends": (("noise_up", "noise_down"), 90),
    "cut pair": (("h_up", "h_down"), -100),
    "surge of NEXT": (("h_next",), 40),
    "useless estimate": (("error_up", "error_down"), 0),  # relative to the row's strongest entry
    "dead downstream": (("h_down",), -np.inf),
}
KINDS = tuple(_STORMS)


def storm(channel: Channel, line: int | None, kind: str) -> dict[str, NDArray[Any]]:
    """The arrays that a storm changes, as new arrays over all tones.

    It hits the receivers of `line`, or with None those of every line. `calm` undoes it.
    """
    if kind not in _STORMS:
        raise InputError(f"unknown storm {kind!r}; there are {', '.join(KINDS)}")
    if line is not None and not 0 <= line < channel.lines:
        raise InputError(f"the channel has no line {line}")
    names, change_db = _STORMS[kind]
    gain = np.ones(channel.lines)
    gain[hit := slice(None) if line is None else line] = 10 ** (change_db / 10)
    arrays = calm(channel, kind)
    for name in names:
        array = arrays[name]
        if name.startswith("error_"):
            transfer = getattr(channel, name.replace("error_", "h_"))
            array[:, hit] += (gain * (abs(transfer) ** 2).max(axis=2))[:, hit]
        elif name.startswith("h_"):
            array *= np.sqrt(gain)[:, None]
        else:
            array *= gain if array.ndim == 2 else np.sqrt(np.outer(gain, gain))
    return arrays


def calm(channel: Channel, kind: str) -> dict[str, NDArray[Any]]:
    """Copies of the channel's own arrays that this kind of storm changes. Errors that it lacks are zero."""
    own, zero = channel.arrays(), np.zeros((channel.tones, channel.lines))
    return {name: own.get(name, zero).copy() for name in _STORMS[kind][0]}
