"""The variance of a channel estimate's errors, for a DPU that does not report it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel, noise_psd
from fdxd.model.checks import MAX_VARIANCE
from fdxd.model.frozen import altered
from fdxd.model.positions import Positions
from fdxd.model.profile import Profile, dbm_to_w

ByTone = NDArray[np.float64]  # (tones, lines)


def mean_gain(h: NDArray[Any]) -> ByTone:
    """The mean power gain into each receiver."""
    parts = np.ascontiguousarray(h).view(h.real.dtype)
    return np.vecdot(parts, parts).astype(float) / h.shape[2]


def error_variance(profile: Profile, reported: ByTone | None, gain: ByTone, noise_w_hz: ByTone) -> ByTone:
    """What is reported, and where that is nothing or zero, what the profile's keys give.

    Averaging over the probes leaves a share of the noise, and feedback of limited precision adds a floor.
    """
    if reported is not None and reported.all():
        return reported
    derived = gain * 10 ** (profile.error_floor_db / 10)
    if profile.probes:
        probes_w_hz = profile.probes * dbm_to_w(profile.probe_dbm_hz)
        derived = derived + np.minimum(noise_w_hz, MAX_VARIANCE * probes_w_hz) / probes_w_hz
    derived = np.minimum(derived, MAX_VARIANCE)
    return derived if reported is None else np.where(reported > 0, reported, derived)


def counted_variance(
    channel: Channel, profile: Profile, way: str, rows: slice | Positions = slice(None)
) -> ByTone:
    """The `error_variance` of one direction on these tones. The matrices are read only if need be."""
    h, noise, reported = (getattr(channel, f"{kind}_{way}") for kind in ("h", "noise", "error"))
    if reported is not None and (reported := reported[rows]).all():
        return np.asarray(reported)
    return error_variance(profile, reported, mean_gain(h[rows]), noise_psd(noise[rows]))


def with_errors(channel: Channel, profile: Profile) -> Channel:
    """With the variances that the solver counts under this profile."""
    if not profile.derives_errors:
        return channel
    up, down = (counted_variance(channel, profile, way) for way in ("up", "down"))
    return altered(channel, error_up=up, error_down=down)
