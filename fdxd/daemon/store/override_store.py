"""Keeps the keys changed by `set` in a small file of their own, so that each change can be synced at once."""

import json
from functools import partial
from pathlib import Path

import msgspec

from fdxd.daemon.store.state import Override
from fdxd.daemon.store.writer import Writer
from fdxd.model.errors import InputError
from fdxd.wire.files import read_text, replacing

FORMAT_VERSION = 2
_KNOWN_VERSIONS = (1, 2)  # 1 has no values by line
_MAX_FILE_BYTES = 2**24

Overrides = dict[str, Override]  # by [solver] key


def load_overrides(path: Path) -> Overrides:
    """Raises `InputError` for anything but a whole file of a known version."""
    text = read_text(path, _MAX_FILE_BYTES)
    try:
        fields = json.loads(text)
        if fields["version"] not in _KNOWN_VERSIONS:
            raise InputError(f"overrides format {fields['version']} needs a newer fdxd")
        return msgspec.convert(fields["overrides"], Overrides)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(str(error)) from None


def _save_overrides(path: Path, overrides: Overrides) -> None:
    # Python's own JSON, since msgspec would write an infinite maximum rate as null.
    text = json.dumps({"version": FORMAT_VERSION, "overrides": msgspec.to_builtins(overrides)})
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        temporary.write_text(text + "\n")


class OverrideStore:
    def __init__(self, path: Path | None) -> None:
        """Without a path it keeps nothing."""
        self.writer = Writer("overrides", "settings not saved")  # writes the file
        self._path = path  # of the file
        self._wanted: Overrides = {}  # what the file should hold
        self._saved: Overrides | None = {}  # what a start would find; None if that is not known

    def mark_saved(self, overrides: Overrides | None) -> None:
        """Say what the file holds at the start. None has it written whatever `keep` is given."""
        self._wanted = overrides or {}
        self._saved = overrides

    def _is_durable(self) -> bool:
        return not self.writer.is_busy and self._wanted == self._saved

    def keep(self, overrides: Overrides) -> None:
        """Begin to save them, unless they are saved."""
        self._wanted = overrides
        if self._path is not None and not self._is_durable():
            self.writer.submit(partial(self._write_latest, self._path))

    def retry_if_due(self) -> None:
        if not self.writer.is_busy and not self.writer.has_just_failed:
            self.keep(self._wanted)

    def flush(self, timeout_s: float) -> None:
        """Try once more if need be, and wait for that."""
        self.keep(self._wanted)
        self.writer.wait(timeout_s)

    def why_not_durable(self) -> str | None:
        """None once the latest overrides would outlast a crash."""
        if self.writer.is_busy:
            return f"{self._path} is still being written"
        if self._wanted == self._saved:
            return None
        if self._path is None:
            return "this daemon keeps no state; see daemon.state_dir"
        return self.writer.failure

    def _write_latest(self, path: Path) -> None:
        """Several changes that have waited for the disk cost one write."""
        wanted = self._wanted
        if wanted != self._saved:
            self._saved = None
            _save_overrides(path, wanted)
            self._saved = wanted
