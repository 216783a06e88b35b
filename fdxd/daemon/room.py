"""Whether a channel, an update or a setup fits the daemon's limits and its memory."""

import numpy as np

from fdxd.config import DaemonSettings
from fdxd.daemon.host.memory import Budget, Extent, solver_need_bytes
from fdxd.model.channel import Channel
from fdxd.model.checks import check_tones
from fdxd.problem.setup import Setup
from fdxd.wire.update import Update


class Room:
    """Each check raises `InputError`, or returns the `extent` to note once the change is made."""

    def __init__(self, limits: DaemonSettings) -> None:
        self.extent: Extent | None = None  # of the present channel
        self.budget = Budget()  # says whether a channel fits in memory
        self._limits = limits  # for `max_lines` and `max_tones`

    def for_snapshot(self, snapshot: Update, setup: Setup) -> Extent | None:
        for name, array in snapshot.arrays.items():
            tones, *lines = np.shape(array) or (1,)
            self._limits.require_within_limits(name, tones, max(lines, default=0))
        shape = np.shape(snapshot.arrays.get("h_up", ()))
        if len(shape) != 3:  # the channel's own checks refuse it, in better words
            return self.extent
        tones = shape[0]
        if snapshot.tone_step > 1 and "tone" in snapshot.arrays:  # it speaks for every tone between its own
            tones = int(np.ptp(check_tones(snapshot.arrays["tone"]))) + 1
            self._limits.require_within_limits(
                f"the channel, with tone_step = {snapshot.tone_step},", tones, 0
            )
        extent = Extent(lines=shape[1], tones=tones).with_arrays(snapshot.arrays)
        self.budget.require_room_for_snapshot(extent, setup, self.extent)
        return extent

    def for_update(self, update: Update, setup: Setup) -> Extent:
        """It must fit the channel, which has passed the limits already."""
        assert self.extent is not None
        return self.budget.require_room_for_update(self.extent, setup, update.arrays)

    def for_saved(self, channel: Channel, setup: Setup) -> Extent:
        self._limits.require_within_limits("the channel", channel.tones, channel.lines)
        extent = Extent(channel.lines, channel.tones).with_arrays(channel.arrays())
        self.budget.require_room(extent, setup)
        return extent

    def for_setup(self, new: Setup, old: Setup) -> None:
        if self.extent and solver_need_bytes(self.extent, new) > solver_need_bytes(self.extent, old):
            self.budget.require_room(self.extent, new)
