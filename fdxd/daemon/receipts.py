"""What each publisher needs to know that its own updates have arrived."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import msgpack

from fdxd.model.errors import InputError
from fdxd.wire.codec import Frames, Header, unpack_map
from fdxd.wire.update import Label

_KEPT = 1024  # of each kind: a publisher that invents a name for each update cannot fill memory
_SOURCES_BYTES, _RECEIPTS_BYTES = 24_000, 4_000  # in a status, which must fit a header
_CAUSE_LENGTH = 500


def _newest(entries: Iterable[tuple[str, Any]], room_bytes: int) -> dict[str, Any]:
    listed = {}
    for name, value in reversed(list(entries)):
        if (room_bytes := room_bytes - len(msgpack.packb((name, value)))) < 0:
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
        self._sources = dict(sources)
        self._receipts: dict[str, tuple[int, int, str | None]] = {}

    def note(self, label: Label, cause: str | None = None) -> None:
        if label.seq is not None and label.source is not None:
            _renew(self._sources, label.source, label.seq)
        if label.receipt:
            taken, rejected, last_cause = self._receipts.get(label.receipt, (0, 0, None))
            _renew(self._receipts, label.receipt, (taken + 1, rejected + bool(cause), cause or last_cause))

    def note_rejection(self, frames: Frames, cause: str) -> None:
        """The header may tell whose update it was, whatever else is wrong with it."""
        with suppress(InputError, IndexError):
            self.note(Label.of(unpack_map(frames[0], "header")), cause[:_CAUSE_LENGTH])

    def report(self, receipt: object = None) -> Header:
        """Its part of the status: the latest of each, or of the receipts only the one asked for."""
        receipts = [
            (name, {"taken": taken, "rejected": rejected, "last_rejection": cause})
            for name, (taken, rejected, cause) in self._receipts.copy().items()  # metrics ask from a thread
            if receipt in (None, name)
        ]
        return {
            "sources": _newest(self._sources.copy().items(), _SOURCES_BYTES),
            "receipts": _newest(receipts, _RECEIPTS_BYTES),
        }
