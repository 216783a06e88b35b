"""Whether a file's gains can be a cable's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.checks import MATRICES
from fdxd.model.errors import InputError
from fdxd_tools.readers.reading import Reading

# A cable's gain is at most 1, but calibration and the noise of an estimate add to it.
MAX_GAIN = 2.0  # also the most that a modem's Hlog can express
_DOUBTFUL_GAIN = 1.2
_NO_GAIN = 1e-9  # instruments write -200 dB or less for a path that they did not measure
_VOLTAGES = "give complex voltage transfers, 10**(dB / 20)"


def _judge(name: str, h: NDArray[Any], tone: NDArray[Any], reading: Reading, trusted: bool) -> None:
    h = np.where(np.isfinite(h), h, 0)  # refused later; but -inf is a sign of dB, which is the better cause
    size = abs(h * 1.0)
    at = np.unravel_index(size.argmax(), size.shape)
    found = f"{size[at]:.3g} on tone {tone[at[0]]:.0f}"
    real, direct = not h.imag.any(), np.einsum("kii->ki", h).real
    negative = real and name in ("h_up", "h_down") and direct.max() <= 0 and direct.min() < 0
    losses = real and h.real.min() < -MAX_GAIN and h.real.max() <= MAX_GAIN
    if losses or (negative and h.real.min() < -_DOUBTFUL_GAIN):
        raise InputError(f"{name} looks like dB, with values down to {h.real.min():.3g}; {_VOLTAGES}")
    if size[at] > MAX_GAIN and not trusted:
        raise InputError(
            f"{name} has a gain of {found}, which no cable has; if these are dB or scaled values, {_VOLTAGES}"
        )
    if size[at] > _DOUBTFUL_GAIN:
        reading.notice(f"warning: {name} has a gain of {found}, but a cable's is at most 1 (0 dB)")
    elif negative:
        reading.notice(f"warning: the direct paths of {name} are real and negative; if dB, {_VOLTAGES}")


def require_cable_gains(
    arrays: Mapping[str, NDArray[Any]], tone: NDArray[Any], reading: Reading, trusted: bool = False
) -> None:
    """A `trusted` file may be fdxd's own, whose echo can be raised at will: it is refused only for dB."""
    for name in MATRICES:
        if name in arrays:
            _judge(name, arrays[name], tone, reading, trusted)


def warn_of_silence(arrays: Mapping[str, NDArray[Any]], reading: Reading) -> None:
    """An instrument that measures one way only fills the other with zeros."""
    up, down = (abs(np.einsum("kii->ki", arrays[name])).max(axis=0) < _NO_GAIN for name in ("h_up", "h_down"))
    for way, silent, other in (("up", up, down), ("down", down, up)):
        # One line that is dead both ways is ordinary.
        if len(lines := np.flatnonzero(silent if silent.all() else silent & ~other)):
            reading.notice(
                f"warning: h_{way} is zero on every tone for line {', '.join(map(str, lines))}, so that "
                "direction carries nothing; was it measured?"
            )
