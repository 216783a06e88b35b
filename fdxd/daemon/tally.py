"""Counts the updates, and what was wrong with them."""

import math
import time
from collections.abc import Mapping

from fdxd.daemon.sequences import Sequences
from fdxd.estimator.both_ways import Flaws
from fdxd.wire.codec import Header
from fdxd.wire.update import Label, Update

_LASTING_S = 1.0  # rejections that go on for so long are no slip
_ENDED_S = 10.0  # and they have ended when none has come for so long


class Tally:
    """All counts are since the start. The main thread writes them."""

    def __init__(self, saved_counters: Mapping[str, int]) -> None:
        self.applied = 0
        self.snapshot_rejection: str | None = None  # its cause, if the last snapshot was rejected
        self._sequences = Sequences(saved_counters)  # finds the gaps
        self._rejected = 0
        self._last_rejection: str | None = None  # its cause
        # Of the latest run of rejected updates, apart from snapshots. Times are on the monotonic clock.
        self._run_began_s = -math.inf
        self._run_ended_s = -math.inf
        self._run_cause = ""  # of its last
        self._impulses = 0  # estimates that an impulse had hit; each direction counts
        self._bad_tones = 0  # summed over the estimates and both directions

    def note_applied(self, update: Update, flaws: Flaws) -> str | None:
        """Count an update, and return the gap before it, if any."""
        self.applied += 1
        self._impulses += flaws.impulses
        self._bad_tones += flaws.bad_tones
        if update.snapshot:
            self.snapshot_rejection = None
        return self._sequences.note_applied(update.source, update.seq, update.snapshot)

    def note_rejected(self, label: Label, is_snapshot: bool, cause: str) -> None:
        """`label` and `is_snapshot` are what could be read of the update's header."""
        self._rejected += 1
        self._last_rejection = cause
        if is_snapshot:
            self.snapshot_rejection = cause
        else:
            self._extend_run(cause)
        if label.seq is not None and label.source is not None:
            self._sequences.note_rejected(label.source, label.seq, is_snapshot)

    def _extend_run(self, cause: str) -> None:
        now_s = time.monotonic()
        if now_s - self._run_ended_s > _ENDED_S:
            self._run_began_s = now_s
        self._run_ended_s = now_s
        self._run_cause = cause

    def lasting_rejection(self) -> str | None:
        """Give the latest cause, if updates keep being rejected. Others that pass meanwhile do not end it."""
        goes_on = time.monotonic() - self._run_ended_s <= _ENDED_S
        return self._run_cause if goes_on and self._run_ended_s - self._run_began_s >= _LASTING_S else None

    def counters(self) -> dict[str, int]:
        """The last `seq` that was taken from each source."""
        return self._sequences.last_taken()

    def report(self) -> Header:
        """Its part of the status."""
        return {
            "updates_applied": self.applied,
            "updates_rejected": self._rejected,
            "updates_missed": self._sequences.missed,
            "last_rejection": self._last_rejection,
            "gaps": self._sequences.gaps,
            "impulses": self._impulses,
            "bad_tones": self._bad_tones,
        }
