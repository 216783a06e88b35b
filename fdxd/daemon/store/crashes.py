"""Counts the runs that have ended without a clean stop, so that a daemon in a crash loop can say so.

A run leaves a mark while it lasts, and the next start finds any that was not taken away. Only this boot's
count: their times then need no wall clock, and a power cut is not the daemon's fault.
"""

from contextlib import suppress
from pathlib import Path

import msgspec
import structlog

from fdxd.daemon.host.boot import boot_id, since_boot_s

log = structlog.get_logger()

FORMAT_VERSION = 1
WINDOW_S = 3600.0  # a crash is forgotten after so long


class _Record(msgspec.Struct):
    version: int  # of the format
    boot_id: str  # that the times belong to
    is_running: bool  # the run that wrote this has not stopped cleanly
    crashes_s: list[float]  # when a start found each, since the boot


def _read_crashes_s(path: Path) -> list[float]:
    """With the last run's, if it left its mark. A file that cannot be read tells of none."""
    with suppress(OSError, msgspec.DecodeError):
        record = msgspec.json.decode(path.read_bytes(), type=_Record)
        if record.version == FORMAT_VERSION and record.boot_id == boot_id():
            return [*record.crashes_s, since_boot_s()] if record.is_running else record.crashes_s
    return []


class Crashes:
    def __init__(self, path: Path | None) -> None:
        """Without a path it counts nothing."""
        self._path = path  # of the file
        self._crashes_s = _read_crashes_s(path) if path else []  # since the boot, oldest first

    def note_start(self) -> None:
        """Leave this run's mark."""
        self._write(is_running=True)

    def recent_s(self) -> list[float]:
        """The times of those within the window."""
        first_s = since_boot_s() - WINDOW_S
        return [crash_s for crash_s in self._crashes_s if crash_s > first_s]

    def note_clean_stop(self) -> None:
        self._write(is_running=False)

    def _write(self, is_running: bool) -> None:
        """It is not synced, since it means nothing after a reboot."""
        record = _Record(FORMAT_VERSION, boot_id(), is_running, self.recent_s())
        try:
            if self._path:
                self._path.write_bytes(msgspec.json.encode(record))
        except OSError as error:
            log.warning("crashes not counted", error=str(error))
