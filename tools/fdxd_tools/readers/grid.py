"""From arrays at any rising frequencies to arrays on the profile's tones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.checks import MATRICES
from fdxd.model.errors import InputError
from fdxd_tools.readers.delay import Paths
from fdxd_tools.readers.reading import Reading, listing
from fdxd_tools.synthetic.binder import tones_of

Array = NDArray[Any]

_ROUNDING_HZ = 1.0  # a sweep that ends on a tone holds it, though it was written in MHz or GHz
_FAR_HZ = 5e9  # a sweep may reach past this, but then has many points in the band too
_IMPOSSIBLE_HZ = 1.5e11
_FEW_POINTS = 5
_HOLE_STEPS = 5
_REPEAT_TOLERANCE = 0.2  # of the largest gain at that frequency


def without_repeats(hz: Array, gains: Array, reading: Reading) -> Array:
    """The positions to keep in a sorted sweep. Two segments may share a frequency, if their `gains` agree."""
    repeats = 1 + np.flatnonzero(np.diff(hz) == 0)
    for at in repeats:
        if abs(gains[at] - gains[at - 1]).max() > _REPEAT_TOLERANCE * abs(gains[at - 1 : at + 1]).max():
            raise InputError(f"the frequency {hz[at]:.10g} Hz is listed twice, with gains that disagree")
    if len(repeats):
        shared = listing([f"{value / 1e6:g}" for value in np.unique(hz[repeats])])
        reading.notice(f"the sweep repeats {shared} MHz; the first values there are used")
    return np.delete(np.arange(len(hz)), repeats)


def is_tone_grid(hz: Array, spacing_hz: float) -> bool:
    """Whether rising frequencies are one to a tone, perhaps with bands left out."""
    if len(hz) < 2:
        return True
    steps = np.diff(hz) / spacing_hz
    wide = steps > 1.5
    if wide.all() or (wide[:-2] & wide[1:-1] & wide[2:]).any():  # a coarse stretch, and no mere gap
        return False
    return bool(abs(steps[~wide].mean() - 1) < 0.02 and np.diff(np.rint(hz / spacing_hz)).all())


def _tones_inside(swept_hz: Array, reading: Reading) -> Array:
    profile = reading.config.profile
    tone = tones_of(profile)
    hz = tone * profile.tone_spacing_hz
    inside = (swept_hz[0] - _ROUNDING_HZ <= hz) & (hz <= swept_hz[-1] + _ROUNDING_HZ)
    span = f"the sweep from {swept_hz[0] / 1e6:g} to {swept_hz[-1] / 1e6:g} MHz"
    if not inside.any():
        raise InputError(f"{span} holds none of the profile's tones; is the frequency unit right?")
    in_band = np.count_nonzero(swept_hz <= hz[-1])
    if swept_hz[-1] > (_FAR_HZ if in_band < _FEW_POINTS else _IMPOSSIBLE_HZ):
        raise InputError(
            f"{span} has {in_band} of its {len(swept_hz)} frequencies in the profile's band, and ends far "
            "above it; is the frequency unit right?"
        )
    if not inside.all():
        reading.notice(f"{span} covers {inside.sum()} of the profile's {len(tone)} tones")
    return tone[inside]


def _warn_of_holes(swept_hz: Array, hz: Array, reading: Reading) -> None:
    steps = np.diff(swept_hz)
    for at in 1 + np.flatnonzero(steps[1:-1] > _HOLE_STEPS * np.maximum(steps[:-2], steps[2:])):
        if np.count_nonzero((swept_hz[at] < hz) & (hz < swept_hz[at + 1])) > _HOLE_STEPS:
            reading.notice(
                f"warning: the file has no frequency between {swept_hz[at] / 1e6:g} and "
                f"{swept_hz[at + 1] / 1e6:g} MHz; the tones there are interpolated too"
            )


def on_tones(swept_hz: Array, arrays: Mapping[str, Array], reading: Reading) -> dict[str, Array]:
    """The arrays, whose first axis is `swept_hz`, on the tones inside the sweep; and `tone`."""
    tone = _tones_inside(swept_hz, reading)
    reading.config.daemon.require_within_limits("the channel", len(tone), arrays["h_up"].shape[1])
    hz = tone * reading.config.profile.tone_spacing_hz
    _warn_of_holes(swept_hz, hz, reading)
    # The delays are those in the band: far above it, a sweep may hold nothing but noise.
    first = np.clip(np.searchsorted(swept_hz, hz[0], "right") - 1, 0, len(swept_hz) - 2)
    band = slice(first, max(np.searchsorted(swept_hz, hz[-1]) + 1, first + 2))
    swept_hz = swept_hz[band]
    left = np.clip(np.searchsorted(swept_hz, hz) - 1, 0, len(swept_hz) - 2)
    shares = np.clip((hz - swept_hz[left]) / np.diff(swept_hz)[left], 0, 1)

    def straight(values: Array) -> Array:
        """It keeps a PSD positive and a covariance definite."""
        share = shares.reshape(-1, *[1] * (values.ndim - 1))
        return (1 - share) * values[left] + share * values[left + 1]

    result = {"tone": tone}
    for name, values in arrays.items():
        if name in MATRICES:
            paths = Paths(name, swept_hz, values[band])
            result[name] = paths.at(hz, straight)
            if remark := paths.remark(reading.config.profile.tone_spacing_hz):
                reading.notice(remark)
        else:
            result[name] = straight(values[band])
    return result
