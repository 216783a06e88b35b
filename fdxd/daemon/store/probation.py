"""Tells state that kills the daemon from a daemon that was merely killed.

A process that dies cannot say why. So each start from saved state leaves a mark, which goes once the daemon
has shown that it can live with that state. Only several marks in a row count against it.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import structlog

from fdxd.daemon.host.boot import boot_id

log = structlog.get_logger()

MAX_DEATHS = 3
_PROOF_S = 60.0  # for a solver that updates never let rest


def _read_deaths(path: Path) -> int:
    with suppress(OSError, ValueError):
        boot, count = path.read_text().split()
        if boot == boot_id():  # a power cut is not the state's fault
            return int(count)
    return 0


class Probation:
    """A start goes through `warming_up` and `begin_serving`, and then reports snapshots and the time.

    It is cleared by `acquit`: when the solver rests, after a minute's service, or at a clean stop.
    """

    def __init__(self, path: Path | None) -> None:
        """Without a path it does nothing."""
        self.deaths = _read_deaths(path) if path else 0  # starts in a row before this one that left a mark
        self._path = path  # of the file that counts the marks
        self._began_s: float | None = None  # when this start left its mark, on the monotonic clock
        self._is_written = False  # this start has written the file
        self._awaits_channel = False  # the first snapshot is to leave the mark

    @contextmanager
    def warming_up(self, *, runs_saved_mode: bool) -> Iterator[None]:
        """Count a death in this block against the state, if the state chose the mode that the block runs."""
        if runs_saved_mode:
            self.begin()
        yield
        self.withdraw()  # binding comes next, which can fail for reasons of its own

    def withdraw(self) -> None:
        """Take this start's mark back, and leave the earlier ones."""
        if self._began_s is not None:
            self._began_s = None
            self._write(self.deaths)

    def begin_serving(self, *, has_saved_channel: bool, has_saved_settings: bool) -> None:
        if has_saved_channel:
            self.begin()
        elif has_saved_settings:  # they can do no harm until the solver has work
            self._awaits_channel = True
        else:
            self.acquit()

    def note_snapshot(self) -> None:
        if self._awaits_channel:
            self.begin()

    def note_time(self) -> None:
        if self._began_s is not None and time.monotonic() - self._began_s > _PROOF_S:
            self.acquit()

    def begin(self) -> None:
        """Leave this start's mark."""
        self._began_s = time.monotonic()
        self._awaits_channel = False
        self._write(self.deaths + 1)

    def acquit(self) -> None:
        """Remove all marks."""
        if self._path and (self._is_written or self.deaths):
            with suppress(OSError):
                self._path.unlink()
        self.deaths = 0
        self._began_s = None
        self._is_written = False

    def _write(self, count: int) -> None:
        self._is_written = True
        try:
            if self._path:
                self._path.write_text(f"{boot_id()} {count}\n")
        except OSError as error:
            log.warning("start not counted", error=str(error))
