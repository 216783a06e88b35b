"""One reader for every kind of channel file. A file's content says what it is."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fdxd.model.channel import Channel
from fdxd.model.errors import InputError, import_extra
from fdxd.model.profile_warnings import profile_warnings
from fdxd.wire.recording import MAGIC
from fdxd_tools.readers import modem, npz
from fdxd_tools.readers.arrays import arrange, take_flags, take_smoothed
from fdxd_tools.readers.reading import Reading

_TOUCHSTONE_SUFFIX = re.compile(r"\.(s\d+p|ts)", re.IGNORECASE)


def _arrays(path: Path, reading: Reading) -> dict[str, Any]:
    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise InputError("the file is empty")
    if start.startswith(MAGIC):
        raise InputError("this is a recording, not a channel; `fdxd replay` and `fdxd plot` take it")
    if start.startswith(b"PK"):
        reading.refuse_options_but("an .npz file", "names", "tone_axis", "frequency_unit", "next_db")
        with npz.opened(path) as stored:
            smoothed = take_smoothed(stored)
            flags = take_flags(stored, reading)
            return arrange(stored, reading, may_be_ours=True) | flags | smoothed
    if start.startswith(b"MATLAB") or start[126:] in (b"IM", b"MI") or path.suffix.lower() == ".mat":
        reading.refuse_options_but("a MATLAB file", "names", "tone_axis", "frequency_unit", "next_db")
        with import_extra("fdxd_tools.readers.matlab", "matlab").opened(path, reading) as stored:
            return arrange(stored, reading)
    if path.suffix.lower() in (".npz", ".npy"):
        raise InputError("not an .npz archive; save the arrays by name with numpy.savez")
    if _TOUCHSTONE_SUFFIX.fullmatch(path.suffix) or reading.dpu_ports or reading.nt_ports:
        reading.refuse_options_but("a Touchstone file", "dpu_ports", "nt_ports", "echo_db")
        return import_extra("fdxd_tools.readers.touchstone", "touchstone").read(path, reading)
    reading.refuse_options_but("a CSV file", "names", "group_size")
    return modem.read(path, reading)


def read_channel(path: Path, reading: Reading | None = None) -> Channel:
    """Notices name the file, and are given only if it can be read."""
    reading = reading or Reading()
    notices: list[str] = []
    try:
        with np.errstate(all="ignore"):  # what overflows is refused as not finite
            arrays = _arrays(path, replace(reading, notice=notices.append))
            active = arrays.pop("active", None)
            training = arrays.pop("training", None)
            smoothed = bool(arrays.pop("smoothed", False))
            channel = Channel.from_arrays(arrays, active, smoothed, training)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    warnings = profile_warnings(reading.config.profile, reading.config.solver, channel)
    notices += [f"warning: {warning}" for warning in warnings]
    for notice in notices:
        reading.notice(f"{path}: {notice}")
    return channel


def read_as_solved(path: Path, reading: Reading, tone_step: int = 1) -> Channel:
    """The channel that a daemon would make of the file: smoothed, if the configuration asks for that."""
    channel = read_channel(path, reading)
    config = reading.config
    if tone_step == 1 and not config.profile.smoothing:
        return channel
    from fdxd.estimator.known_channel import as_solved  # it loads Numba

    if tone_step > 1:
        config.daemon.require_within_limits(
            f"{path}, filled in,", int(np.ptp(channel.tone)) + 1, channel.lines
        )
    return as_solved(channel, config.profile, tone_step)
