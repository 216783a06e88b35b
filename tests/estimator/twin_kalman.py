"""The twin's Kalman filter. `old` has the fields of the kernel's `Mean`, and `new` those of an estimate."""

from types import SimpleNamespace

import numpy as np

from estimator.twin_verdict import on_tones
from fdxd.kernels.kalman import _EXACT, _LEAST_VARIANCE


def least_variance(gain):
    return _EXACT * gain + _LEAST_VARIANCE


def _kalman_gain(old, new, most, emphasis):
    if most == 1:
        return np.ones(new.noise.shape)
    least_prior = new.usual_noise * np.minimum(old.stated / new.stated, 1) * 2 / (most - 1)
    prior = np.maximum(old.scattered + new.blame + emphasis * new.change, least_prior)
    return np.where(new.is_afresh[:, None] | new.is_exact, 1, 1 / (1 + new.noise / prior))


def weigh(old, new, most, emphasis):
    """Returns the rows after the estimate by name, its Kalman gain, and where the mean has jumped."""
    gain = _kalman_gain(old, new, most, emphasis)
    prior = np.where(gain < 1, old.scattered + new.blame + new.change, 0)
    scattered = (1 - gain) ** 2 * prior + gain**2 * new.noise
    repeated = (1 - gain) * old.repeated + gain * new.stated
    stays_raw = old.is_raw & (most * scattered > 2 * new.usual_noise) & (new.blame < new.usual_noise)
    is_afresh = new.is_afresh[:, None]
    has_jumped = (new.change > 0) | is_afresh | new.is_exact
    doubt = np.where(new.is_exact, 0, gain**2 * new.doubt)
    rows = {
        "scattered": scattered,
        "repeated": repeated,
        "variance": scattered + on_tones(new.repeating, len(gain)) * np.maximum(repeated - scattered, 0),
        "doubt": doubt,
        "has_news": has_jumped | (doubt > 0) | (new.blame > 0),
        "is_raw": new.is_exact | new.may_hide_a_step | stays_raw,
        "gain": new.gain,
        "stated": new.stated,
    }
    is_ignored = new.is_old & ~is_afresh & np.isfinite(old.scattered)
    return SimpleNamespace(
        rows={name: np.where(is_ignored, getattr(old, name), values) for name, values in rows.items()},
        kalman_gain=np.where(is_ignored, 0, gain),
        has_jumped=~is_ignored & has_jumped,
    )


def blend(mean, h, kalman_gain, active):
    """Move the mean towards a derotated estimate. The paths of inactive lines move all the way."""
    weight = np.where(active, kalman_gain[:, :, None], 1)
    return (1 - weight) * mean + weight * h
