"""Tells a DPU's updates from those of `fdxd replay`, so that a replay does not take over a DPU in service."""

import time

from fdxd.wire.codec import Header
from fdxd.wire.update import Update


class Origin:
    """Where the channel has come from."""

    def __init__(self, is_replayed: bool = False) -> None:
        self.is_replayed = is_replayed  # the last snapshot was a replay's
        self.is_mixed = False  # and another publisher's updates have been applied to it
        self._live_at_s: float | None = None  # when such an update last came, on the monotonic clock

    def note(self, update: Update) -> None:
        """Note an update that was applied."""
        is_replay = update.replay or update.source == "replay"  # as versions up to 0.4 name a channel file
        if update.snapshot:
            self.is_replayed = is_replay
            self.is_mixed = False
        if not is_replay:
            self._live_at_s = time.monotonic()
            self.is_mixed = self.is_replayed

    def report(self, guard_s: float) -> Header:
        """Its part of the status."""
        live_age_s = None if self._live_at_s is None else time.monotonic() - self._live_at_s
        return {"replay_guard_s": guard_s, "live_age_s": live_age_s}
