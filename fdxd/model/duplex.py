"""How the two directions share the line: both at once, or in turns by time-division duplex (TDD)."""

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel
from fdxd.model.frozen import altered
from fdxd.model.profile import Profile

NEAR_END = ("h_next", "h_echo")  # the arrays that lead from one direction into the other


def time_shares(profile: Profile) -> NDArray[np.float64]:
    """The share of the symbols in which each direction sends, (direction, 1), upstream first.

    Under TDD one symbol period of each frame goes to turning round.
    """
    if profile.duplex == "full":
        return np.ones((2, 1))
    upstream_symbols = profile.frame_symbols - 1 - profile.downstream_symbols
    return np.array([[upstream_symbols], [profile.downstream_symbols]]) / profile.frame_symbols


def as_heard(channel: Channel, profile: Profile) -> Channel:
    """The channel as its receivers have it. Under TDD the other direction is silent while they listen."""
    if profile.duplex == "full":
        return channel
    return altered(channel, h_next=np.broadcast_to(np.complex64(0), channel.h_next.shape), h_echo=None)
