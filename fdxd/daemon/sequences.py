"""Follows each source's `seq`, to notice the updates that never arrived."""

from collections.abc import Mapping
from typing import NamedTuple

_LARGEST_COUNT = 2**63 - 1  # that msgpack can carry
_MAX_SOURCES = 1024  # a publisher that invents a name for each update cannot fill memory


class _Counter(NamedTuple):
    applied: int  # the seq of the last update that was applied
    taken: int  # that of the last rejected one that followed without a gap; else the same

    def expects(self, seq: int) -> bool:
        """A publisher may go on after a rejected update, or send it again under its old seq."""
        return seq in (self.applied + 1, self.taken + 1) or self.applied < seq <= self.taken

    def begins_again(self, seq: int, is_snapshot: bool) -> bool:
        return is_snapshot and seq <= self.taken


class Sequences:
    def __init__(self, saved: Mapping[str, int]) -> None:
        self.gaps = 0  # jumps in a source's seq
        self.missed = 0  # updates that forward jumps have skipped
        # By source, the longest silent first.
        self._counters = {source: _Counter(seq, seq) for source, seq in saved.items()}

    def last_taken(self) -> dict[str, int]:
        return {source: counter.taken for source, counter in self._counters.items()}

    def note_applied(self, source: str, seq: int, is_snapshot: bool) -> str | None:
        """Returns the gap before this update, if any."""
        counter = self._counters.pop(source, None)
        self._counters[source] = _Counter(seq, seq)
        if len(self._counters) > _MAX_SOURCES:
            del self._counters[next(iter(self._counters))]
        if counter is None or counter.expects(seq) or counter.begins_again(seq, is_snapshot):
            return None
        self.gaps += 1
        self.missed = min(self.missed + max(seq - counter.taken - 1, 0), _LARGEST_COUNT)
        whose = f" of source {source}" if source else ""
        return f"seq{whose} jumped from {counter.taken} to {seq}"

    def note_rejected(self, source: str, seq: int, is_snapshot: bool) -> None:
        """It did arrive, so it leaves no gap. A seq that jumps is not believed, as it may be the fault."""
        counter = self._counters.get(source)
        if counter and (counter.expects(seq) or counter.begins_again(seq, is_snapshot)):
            self._counters[source] = counter._replace(taken=seq)
