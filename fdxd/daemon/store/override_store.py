"""Keeps the keys changed by `set` in a small file of their own, so that each change can be synced at once."""

import json
import math
import threading
import time
from pathlib import Path

import msgspec
import structlog

from fdxd.daemon.host.logs import cause_of
from fdxd.daemon.store.state import Override
from fdxd.model.errors import InputError
from fdxd.wire.files import read_text, replacing

log = structlog.get_logger()

FORMAT_VERSION = 1
_MAX_FILE_BYTES = 2**24
_RETRY_S = 5.0

Overrides = dict[str, Override]  # by [solver] key


def load_overrides(path: Path) -> Overrides:
    """Raises `InputError` for anything but a whole file of a known version."""
    text = read_text(path, _MAX_FILE_BYTES)
    try:
        fields = json.loads(text)
        if fields["version"] != FORMAT_VERSION:
            raise InputError(f"overrides format {fields['version']} needs a newer fdxd")
        return msgspec.convert(fields["overrides"], Overrides)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(str(error)) from None


def _save_overrides(path: Path, overrides: Overrides) -> None:
    # Python's own JSON, since msgspec would write an infinite maximum rate as null.
    text = json.dumps({"version": FORMAT_VERSION, "overrides": msgspec.to_builtins(overrides)})
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        partial.write_text(text + "\n")


class OverrideStore:
    """Writes in a thread, for a sync can take seconds while the disk is busy with the channel."""

    def __init__(self, path: Path | None) -> None:
        """Without a path it keeps nothing."""
        self._path, self._lock = path, threading.Lock()
        self._wanted: Overrides = {}
        self._saved: Overrides | None = {}  # what a start would find; None if that is not known
        self._failure, self._failed_at_s = "", -math.inf
        self.is_writing = False

    def mark_saved(self, overrides: Overrides | None) -> None:
        """Say what the file holds at the start. None has it written whatever `keep` is given."""
        self._wanted, self._saved = overrides or {}, overrides

    def keep(self, overrides: Overrides) -> None:
        """Begin to save them, unless they are saved."""
        with self._lock:
            self._wanted = overrides
            if self._path is None or self.is_writing or overrides == self._saved:
                return
            try:
                threading.Thread(target=self._write, args=[self._path], name="fdxd-set", daemon=True).start()
                self.is_writing = True
            except (RuntimeError, MemoryError) as error:  # no room for its stack, or too many tasks
                self._note_failure(error)

    def retry_if_due(self) -> None:
        if time.monotonic() - self._failed_at_s >= _RETRY_S:
            self.keep(self._wanted)

    def flush(self, timeout_s: float) -> None:
        """Try once more if need be, and wait for that."""
        self.keep(self._wanted)
        until_s = time.monotonic() + timeout_s
        while self.is_writing and time.monotonic() < until_s:
            time.sleep(0.005)

    def why_not_durable(self) -> str | None:
        """None once the latest overrides would outlast a crash."""
        with self._lock:
            if self._wanted == self._saved:
                return None
            if self._path is None:
                return "this daemon keeps no state; see daemon.state_dir"
            return f"{self._path} is still being written" if self.is_writing else self._failure

    def _note_failure(self, error: Exception) -> None:
        self._failure, self._failed_at_s = cause_of(error), time.monotonic()
        log.warning("settings not saved", error=self._failure)

    def _write(self, path: Path) -> None:
        written: Overrides | None = None
        while True:
            with self._lock:
                if (wanted := self._wanted) == written:
                    self._saved, self.is_writing = written, False
                    return
                self._saved = None
            try:
                _save_overrides(path, written := wanted)
            except Exception as error:
                with self._lock:
                    self.is_writing = False
                    return self._note_failure(error)
