"""The true channel as a data path meets it that follows each NT's phase and timing."""

import numpy as np

from fdxd.estimator.alignment import alignment
from fdxd.model.channel import Channel
from fdxd.model.frozen import altered


def as_followed(true: Channel, known: Channel) -> Channel:
    """Give each NT the phase and delay that it has in the daemon's channel, as `align_phases` needs."""
    matrices = {}
    alike = np.ones((true.tones, true.lines))  # as variances, so that no tone outweighs another
    for name in ("h_up", "h_down"):
        h = getattr(true, name)
        rotation = alignment(
            h, np.arange(true.tones), true.tone, getattr(known, name), (alike, alike), name == "h_down"
        ).rotation
        matrices[name] = h * (
            rotation.factors[:, :, None] if name == "h_down" else rotation.factors[:, None, :]
        )
    return altered(true, **matrices)
