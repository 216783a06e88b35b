"""Tells state that kills the daemon from a daemon that was merely killed.

A process that dies cannot say why. So each start from saved state leaves a mark, which goes once the daemon
has shown that it can live with that state. Only several marks in a row count against it.
"""

import time
from contextlib import suppress
from pathlib import Path

import structlog

log = structlog.get_logger()

MAX_DEATHS = 3
_PROOF_S = 60.0  # for a solver that updates never let rest


def _boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return "unknown"


class Probation:
    def __init__(self, path: Path | None) -> None:
        """Without a path it does nothing."""
        self._path, self.deaths = path, 0
        self._began_s: float | None = None
        self._is_written = self._awaits_channel = False
        with suppress(OSError, ValueError):
            boot_id, count = (path.read_text() if path else "").split()
            self.deaths = int(count) if boot_id == _boot_id() else 0  # a power cut is not the state's fault

    def begin(self) -> None:
        self._began_s, self._awaits_channel = time.monotonic(), False
        self._write(self.deaths + 1)

    def begin_with_first_channel(self) -> None:
        """For saved settings without a channel: they can do no harm until the solver has work."""
        self._awaits_channel = True

    def note_snapshot(self) -> None:
        if self._awaits_channel:
            self.begin()

    def withdraw(self) -> None:
        """Take this start's mark back, before a step that can fail for reasons of its own."""
        if self._began_s is not None:
            self._began_s = None
            self._write(self.deaths)

    def _write(self, count: int) -> None:
        self._is_written = True
        try:
            if self._path:
                self._path.write_text(f"{_boot_id()} {count}\n")
        except OSError as error:
            log.warning("start not counted", error=str(error))

    def end(self) -> None:
        if self._path and (self._is_written or self.deaths):
            with suppress(OSError):
                self._path.unlink()
        self._began_s, self.deaths, self._is_written = None, 0, False

    def end_if_served(self) -> None:
        if self._began_s is not None and time.monotonic() - self._began_s > _PROOF_S:
            self.end()
