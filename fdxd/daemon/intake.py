"""Applies updates to the channel, each whole or not at all, and counts them."""

import threading
import time
from dataclasses import dataclass

import numpy as np

from fdxd.daemon.config import DaemonSettings
from fdxd.model.channel import Channel
from fdxd.model.errors import InputError
from fdxd.model.live import Changes, LiveChannel
from fdxd.solver.plan import Plan
from fdxd.wire.update import Update

_MAX_SOURCES = 1024  # counters kept; a publisher that invents a name for each update cannot fill memory


@dataclass(frozen=True, eq=False)
class Job:
    """A channel and a plan as the worker took them."""

    channel: Channel
    changes: Changes | None
    plan: Plan
    update_seq: int
    revision: int
    waiting_since_s: float | None  # when the oldest update in it arrived, on the monotonic clock


class Intake:
    """The main thread writes, and the worker takes. Both hold `changed` while they do."""

    def __init__(self, plan: Plan, limits: DaemonSettings) -> None:
        self.changed = threading.Condition()
        self.plan, self._limits = plan, limits
        self.live: LiveChannel | None = None
        self.revision = 0  # +1 for each change that the solver must answer
        self.update_seq: int | None = None
        self.source = ""
        self.applied = self.gaps = 0
        self._counters: dict[str, int] = {}
        self._waiting_since_s: float | None = None

    def apply(self, update: Update) -> str | None:
        """Raises `InputError` and changes nothing if the update is bad. Returns the gap before it, if any."""
        arrived_s = time.monotonic()
        for name, array in update.arrays.items():
            tones, *lines = np.shape(array) or (1,)
            self._limits.require_within_limits(name, tones, max(lines, default=0))
        if update.snapshot:
            channel = Channel.from_arrays(update.arrays, update.active)
            self.plan.require_fit(channel.lines, channel.tones, channel.h_echo is not None)
        elif self.live is None:
            raise InputError("there is no channel yet: the first update must be a snapshot")
        elif "h_echo" in update.arrays:
            self.plan.require_fit(self.live.lines, self.live.tones, echo=True)
        with self.changed:
            if update.snapshot:
                self.live = LiveChannel(channel)
            elif self.live is not None:
                self.live.patch(update.arrays, update.active)
            self.update_seq, self.source = update.seq, update.source
            self._waiting_since_s = self._waiting_since_s or arrived_s
            self._announce()
        self.applied += 1
        return self._gap_before(update)

    def _announce(self) -> None:
        self.revision += 1
        self.changed.notify()

    def _gap_before(self, update: Update) -> str | None:
        previous = self._counters.pop(update.source, update.seq - 1)
        self._counters[update.source] = update.seq
        if len(self._counters) > _MAX_SOURCES:
            del self._counters[next(iter(self._counters))]
        if update.seq == previous + 1:
            return None
        self.gaps += 1
        source = f" of source {update.source}" if update.source else ""
        return f"seq{source} jumped from {previous} to {update.seq}"

    def channel(self) -> Channel | None:
        with self.changed:
            return self.live.current() if self.live else None

    def take(self) -> Job:
        with self.changed:
            assert self.live is not None and self.update_seq is not None
            since_s, self._waiting_since_s = self._waiting_since_s, None
            return Job(*self.live.take(), self.plan, self.update_seq, self.revision, since_s)
