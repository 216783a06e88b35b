"""What a modem's file has no figures for. A channel cannot say so, and so holds a stand-in there."""

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel, noise_psd

STAND_IN_NOISE_W_HZ = 1e-17  # on a tone that has no path


def is_unmeasured(channel: Channel, way: str) -> NDArray[np.bool_]:
    """Say for each tone whether one direction has that stand-in. A modem's file has a single line."""
    has_no_path = ~getattr(channel, f"h_{way}").any(axis=(1, 2))
    noise_w_hz = noise_psd(getattr(channel, f"noise_{way}"))[:, 0]
    is_stand_in = np.isclose(noise_w_hz, STAND_IN_NOISE_W_HZ, rtol=1e-6, atol=0)
    return np.asarray(has_no_path & is_stand_in & (channel.lines == 1))
