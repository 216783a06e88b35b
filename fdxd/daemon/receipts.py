"""What each publisher needs to know that its own updates have arrived."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import msgpack

from fdxd.wire.codec import Header
from fdxd.wire.update import Label

_KEPT = 1024  # of each kind: a publisher that invents a name for each update cannot fill memory
_SOURCES_BYTES = 24_000  # in a status, which must fit a header
_RECEIPTS_BYTES = 4_000  # likewise
_CAUSE_LENGTH = 500


class _Receipt(NamedTuple):
    """The fields are the status's keys."""

    taken: int  # updates, applied or rejected
    rejected: int  # updates
    last_rejection: str | None  # its cause


_BLANK = _Receipt(0, 0, None)


def _newest(entries: Iterable[tuple[str, Any]], room_bytes: int) -> dict[str, Any]:
    listed = {}
    for name, value in reversed(list(entries)):
        room_bytes -= len(msgpack.packb((name, value)))
        if room_bytes < 0:
            break
        listed[name] = value
    return listed


def _renew(table: dict[str, Any], name: str, value: Any) -> None:
    table.pop(name, None)
    table[name] = value
    if len(table) > _KEPT:
        del table[next(iter(table))]


class Receipts:
    """An update is taken once it has been applied or rejected."""

    def __init__(self, sources: Mapping[str, int]) -> None:
        self._sources = dict(sources)  # the last seq taken from each source, the longest silent first
        self._receipts: dict[str, _Receipt] = {}  # by name, in the same order

    def note(self, label: Label, cause: str | None = None) -> None:
        if label.seq is not None and label.source is not None:
            _renew(self._sources, label.source, label.seq)
        if label.receipt:
            taken, rejected, last_rejection = self._receipts.get(label.receipt, _BLANK)
            if cause:
                rejected += 1
                last_rejection = cause[:_CAUSE_LENGTH]
            _renew(self._receipts, label.receipt, _Receipt(taken + 1, rejected, last_rejection))

    def report(self, receipt: object = None) -> Header:
        """Its part of the status: the latest of each, or of the receipts only the one asked for."""
        receipts = [
            (name, counts._asdict())
            for name, counts in self._receipts.copy().items()  # metrics ask from a thread
            if receipt in (None, name)
        ]
        return {
            "sources": _newest(self._sources.copy().items(), _SOURCES_BYTES),
            "receipts": _newest(receipts, _RECEIPTS_BYTES),
        }
