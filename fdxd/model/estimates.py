"""The variance of a channel estimate's errors, for a DPU that does not report it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel, noise_psd
from fdxd.model.frozen import altered
from fdxd.model.profile import Profile, dbm_to_w

ByTone = NDArray[np.float64]  # (tones, lines)


def mean_gain(h: NDArray[Any]) -> ByTone:
    """The mean power gain into each receiver."""
    parts = np.ascontiguousarray(h).view(h.real.dtype)
    return np.einsum("kij,kij->ki", parts, parts, dtype=float) / h.shape[2]


def error_variance(profile: Profile, reported: ByTone | None, gain: ByTone, noise_w_hz: ByTone) -> ByTone:
    """What is reported, and where that is nothing or zero, what the profile's keys give.

    Averaging over the probes leaves a share of the noise, and feedback of limited precision adds a floor.
    """
    derived = gain * 10 ** (profile.error_floor_db / 10)
    if profile.probes:
        derived = derived + noise_w_hz / (profile.probes * dbm_to_w(profile.probe_dbm_hz))
    return derived if reported is None else np.where(reported > 0, reported, derived)


def with_errors(channel: Channel, profile: Profile) -> Channel:
    """With the variances that the solver counts under this profile."""
    if not profile.derives_errors:
        return channel
    up = error_variance(profile, channel.error_up, mean_gain(channel.h_up), noise_psd(channel.noise_up))
    down = error_variance(profile, channel.error_down, mean_gain(channel.h_down), channel.noise_down)
    return altered(channel, error_up=up, error_down=down)
