"""The history's file, which is appended to and seldom rewritten, for flash wears.

Each line is a CRC-32 in eight hexadecimal digits, a space, and a JSON record of one event or period. A later
record replaces an earlier one with its id. So damage costs only the lines that it touches.
"""

import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import msgspec
import structlog

from fdxd.daemon.history.event_log import MAX_EVENTS, Event
from fdxd.daemon.history.rate_log import MAX_PERIODS, Period
from fdxd.daemon.host.logs import cause_of
from fdxd.daemon.store.writer import Writer
from fdxd.model.errors import InputError
from fdxd.wire.files import replacing

log = structlog.get_logger()

FORMAT_VERSION = 2
_KNOWN_VERSIONS = (1, 2)  # in 1, a period has no lowest rates
_MAX_ROWS = 2 * (MAX_EVENTS + MAX_PERIODS)  # events and samples in the file, beyond which it is rewritten
_MAX_LINE_BYTES = 2**20

Entry = Event | Period


class _Versioned(msgspec.Struct):
    version: int  # of the format


class _Record(_Versioned, omit_defaults=True):
    event: Event | None = None  # a record has either this
    period: Period | None = None  # or this


def _rows(entries: Sequence[Entry]) -> int:
    return len(entries) + sum(len(entry.seconds) for entry in entries if isinstance(entry, Period))


def _lines(entries: Sequence[Entry]) -> Iterator[bytes]:
    for entry in entries:
        if isinstance(entry, Event):
            record = _Record(FORMAT_VERSION, event=entry)
        else:
            record = _Record(FORMAT_VERSION, period=entry)
        text = msgspec.json.encode(record)
        yield b"%08x %s\n" % (zlib.crc32(text), text)


def _write(path: Path, entries: Sequence[Entry], is_whole: bool) -> None:
    """Replace the file with these entries if they are the whole history, and else append them."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if is_whole or not path.exists():
        for leftover in path.parent.glob(f".{path.name}.*.partial"):
            leftover.unlink()
        with replacing(path) as temporary, temporary.open("wb") as file:
            file.writelines(_lines(entries))
    else:
        with path.open("ab") as file:
            file.writelines(_lines(entries))
            file.flush()
            os.fsync(file.fileno())


def _entry(line: bytes) -> Entry | None:
    """None if the line is damaged. Raises `InputError` if a later release wrote it."""
    text = line[9:-1]
    if line[:9] != b"%08x " % zlib.crc32(text):
        return None
    try:
        version = msgspec.json.decode(text, type=_Versioned).version
        if version in _KNOWN_VERSIONS:
            record = msgspec.json.decode(text, type=_Record)
            return record.event or record.period
    except msgspec.DecodeError, ValueError, RecursionError:
        return None
    raise InputError(f"history format {version} needs a newer fdxd")


class HistoryStore:
    """No failure here is more than a warning."""

    def __init__(self, folder: Path | None) -> None:
        """Without a folder it keeps nothing."""
        self.writer = Writer("history", "history not saved")  # writes the file
        self._path = folder / "history.log" if folder else None  # None if nothing is kept
        self._rows = 0  # events and samples in the file
        self._must_rewrite = False  # appending would not bring the file up to date

    def load(self) -> tuple[list[Event], list[Period]]:
        """Each oldest first."""
        entries: list[Entry] = []
        try:
            entries = self._read(self._path) if self._path else []
        except FileNotFoundError, NotADirectoryError:
            pass
        except (OSError, InputError) as error:
            self._set_aside(cause_of(error))
        self._rows = _rows(entries)
        entries.sort(key=lambda entry: entry.id)
        events = {entry.id: entry for entry in entries if isinstance(entry, Event)}
        periods = {entry.id: entry for entry in entries if isinstance(entry, Period)}
        return list(events.values()), list(periods.values())

    def _read(self, path: Path) -> list[Entry]:
        with path.open("rb") as file:
            lines = iter(lambda: file.readline(_MAX_LINE_BYTES), b"")
            found = [_entry(line) for _, line in zip(range(2 * _MAX_ROWS), lines, strict=False)]
        damaged = found.count(None)
        if damaged:
            log.warning("history damaged", path=str(path), records_lost=damaged)
            self._must_rewrite = True
        return [entry for entry in found if entry]

    def _set_aside(self, cause: str) -> None:
        assert self._path is not None
        try:
            aside = self._path.replace(self._path.with_stem("history.set-aside"))
            log.warning("history set aside", path=str(aside), error=cause)
        except OSError as error:
            self.writer.failure = f"{cause}; it could not be renamed: {error.strerror}"
            log.warning("history is not kept", error=self.writer.failure)
            self._path = None

    def outdate(self) -> None:
        """Have the next save write everything."""
        self._must_rewrite = True

    def save(self, new: Sequence[Entry], everything: Callable[[], Sequence[Entry]]) -> None:
        """Begin to append the new entries, or to replace the file with `everything`."""
        if self._path is None:
            return
        if self.writer.is_busy:
            if new:
                self.outdate()
            return
        if self.writer.failure is not None:  # the file may end in half a line
            self.outdate()
        if not new and not self._must_rewrite:
            return
        self._rows += _rows(new)
        is_whole = self._must_rewrite or self._rows > _MAX_ROWS
        entries = new
        if is_whole:
            entries = everything()
            self._rows = _rows(entries)
            self._must_rewrite = False
        self.writer.submit(partial(_write, self._path, entries, is_whole))
