"""A network analyser's sweep of a binder: Touchstone 1 and 2."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.checks import WAYS
from fdxd_tools.readers import touchstone_ports
from fdxd_tools.readers.gains import require_cable_gains, warn_of_silence
from fdxd_tools.readers.grid import on_tones
from fdxd_tools.readers.reading import Reading
from fdxd_tools.readers.touchstone_modes import layout
from fdxd_tools.readers.touchstone_text import parse
from fdxd_tools.readers.touchstone_values import sweep


def read(path: Path, reading: Reading) -> dict[str, NDArray[Any]]:
    text = parse(path, reading)
    swept_hz, s = sweep(text, reading)
    modes = layout(text)
    s = s[:, modes.places][:, :, modes.places]
    ports = touchstone_ports.chosen(s, modes, reading)
    ohms = [float(value) for value in text.keywords.get("reference", "").split()]
    ohms = ohms or [float(text.options.ohms)] * text.ports
    dpu, nt = (touchstone_ports.waves(end, modes, ohms) for end in ports)

    swept = {"h_up": dpu @ s @ nt.T, "h_down": nt @ s @ dpu.T}
    swept["h_next"] = (nt @ s @ nt.T) * (1 - np.eye(len(nt)))
    if reading.echo_db is not None:
        swept["h_echo"] = (dpu @ s @ dpu.T) * 10 ** (-reading.echo_db / 20)
    arrays = on_tones(swept_hz, swept, reading)
    require_cable_gains(arrays, arrays["tone"], reading)
    warn_of_silence(arrays, reading)
    # Far above the band, a good cable's crosstalk may well be stronger than its direct path.
    top_hz = arrays["tone"][-1] * reading.config.profile.tone_spacing_hz
    in_band = s[: np.searchsorted(swept_hz, top_hz) + 1]
    touchstone_ports.judge_remark(in_band, dpu, nt, modes, reading)
    touchstone_ports.warn_of_doubts(in_band, ports, dpu, nt, reading)
    noise = np.full(arrays["h_up"].shape[:2], reading.filled_noise_w_hz("noise", WAYS))
    return arrays | {"noise_up": noise, "noise_down": noise}
