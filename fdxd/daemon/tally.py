"""Counts the updates, and what was wrong with them."""

from collections.abc import Mapping

from fdxd.daemon.sequences import Sequences
from fdxd.estimator.known_channel import Flaws
from fdxd.wire.codec import Header
from fdxd.wire.update import Label, Update


class Tally:
    """All counts are since the start. The main thread writes them."""

    def __init__(self, saved_counters: Mapping[str, int]) -> None:
        self.applied = 0
        self.snapshot_rejection: str | None = None  # its cause, if the last snapshot was rejected
        self._sequences = Sequences(saved_counters)  # finds the gaps
        self._rejected = 0
        self._last_rejection: str | None = None  # its cause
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
        if label.seq is not None and label.source is not None:
            self._sequences.note_rejected(label.source, label.seq, is_snapshot)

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
