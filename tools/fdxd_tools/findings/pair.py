"""What is known of one pair, and whether it is cut."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel, noise_psd
from fdxd.model.checks import WAYS
from fdxd.model.estimates import counted_variance
from fdxd.model.profile import Profile

Array = NDArray[Any]
Finding = dict[str, Any]  # `kind`, `text`, and the figures of its kind

_LOWEST_SHARE = 0.05  # of the tones: a whole pair passes these, however long it is
_CUT_DB = -65.0  # a kilometre of cable loses less there


class Pair(NamedTuple):
    """Arrays are (direction, tone)."""

    hz: Array  # (tone,)
    gain: Array  # of the direct path, in power
    variance: Array  # of that path's error
    noise_w_hz: Array  # at the line's receiver
    is_measured: Array  # a tone with no path at all is one that nobody has measured

    @classmethod
    def of(cls, channel: Channel, profile: Profile, line: int) -> Self:
        matrices = [getattr(channel, f"h_{way}") for way in WAYS]
        return cls(
            hz=channel.tone * profile.tone_spacing_hz,
            gain=np.array([abs(h[:, line, line]).astype(float) ** 2 for h in matrices]),
            variance=np.array([counted_variance(channel, profile, way)[:, line] for way in WAYS]),
            noise_w_hz=np.array([noise_psd(getattr(channel, f"noise_{way}"))[:, line] for way in WAYS]),
            is_measured=np.array([h.any(axis=(1, 2)) for h in matrices]),
        )


def cut(pair: Pair) -> list[Finding]:
    """A pair is cut if its lowest tones pass in neither direction. Higher ones can jump a break."""
    for gain, variance, is_measured in zip(pair.gain, pair.variance, pair.is_measured, strict=True):
        lowest = np.flatnonzero(is_measured)[: int(np.ceil(_LOWEST_SHARE * is_measured.sum()))]
        # An estimate of nothing is as large as its error.
        if len(lowest) and np.median(gain[lowest] - 2 * variance[lowest]) > 10 ** (_CUT_DB / 10):
            return []
    text = "The pair is cut or unplugged: not even its lowest tones pass. Check joints and socket."
    return [{"kind": "cut", "text": text}]
