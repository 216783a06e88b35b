"""The true channel as a data path meets it that follows each NT's phase and timing."""

import numpy as np

from fdxd.estimator.alignment import alignment
from fdxd.kernels.receivers import turned
from fdxd.model.channel import Channel
from fdxd.model.frozen import altered


def as_followed(true: Channel, known: Channel) -> Channel:
    """Give each NT the phase and delay that it has in the daemon's channel, as `align_phases` needs."""
    matrices = {}
    for name in ("h_up", "h_down"):
        h = getattr(true, name)
        turning = alignment(h, np.arange(true.tones), true.tone, getattr(known, name), None, name == "h_down")
        matrices[name] = turned(h, *turning)
    return altered(true, **matrices)
