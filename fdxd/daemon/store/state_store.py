"""Keeps the state on disk, off the solver's path and sparingly, for flash wears."""

import itertools
import math
import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import structlog

from fdxd.daemon.host.locks import PathLock
from fdxd.daemon.host.memory import available_bytes
from fdxd.daemon.store.crashes import Crashes
from fdxd.daemon.store.override_store import Overrides, OverrideStore, load_overrides
from fdxd.daemon.store.probation import MAX_DEATHS, Probation
from fdxd.daemon.store.state import State, load_state, packed
from fdxd.daemon.store.writer import Writer
from fdxd.model.errors import InputError
from fdxd.wire.files import save_arrays

log = structlog.get_logger()

_KEPT_DAMAGED = 8
_OVERRIDES = "overrides.json"
_STOP_PATIENCE_S = 20.0  # for each of the two writes that a stop may wait for


def _set_aside(path: Path, cause: str) -> None:
    names = [path.with_stem(f"{path.stem}.set-aside.{n}") for n in range(1, _KEPT_DAMAGED + 1)]
    aside = next(itertools.filterfalse(os.path.exists, names), names[-1])
    try:
        path.replace(aside)
    except FileNotFoundError:
        return
    except OSError as error:
        cause = f"{cause}; it could not be renamed: {error.strerror}"
    log.warning("state set aside", path=str(aside), error=cause)


class StateStore:
    """No failure here is more than a warning."""

    def __init__(self, stack: ExitStack, folder: str) -> None:
        self.writer = Writer("state", "state not saved")  # writes the state file
        self._path = Path(folder) / "state.npz" if folder else None  # None if this daemon keeps no state
        self._saved_version: object = None  # of the state in the file
        self._saved_at_s = -math.inf  # when the last save began, on the monotonic clock
        self._lock = PathLock(stack, Path(folder), os.O_RDONLY)  # keeps other daemons out of the folder
        if self._path is not None:
            self._claim(self._path.parent)
        self.probation = Probation(self._beside_state("state.starts"))  # counts the deaths from this state
        self.crashes = Crashes(self._beside_state("crashes.json"))  # counts all deaths of the last hour
        self.overrides = OverrideStore(self._beside_state(_OVERRIDES))  # keeps the keys changed by `set`

    @property
    def folder(self) -> Path | None:
        """None if this daemon keeps no state."""
        return self._path.parent if self._path else None

    def _beside_state(self, name: str) -> Path | None:
        return self._path.with_name(name) if self._path else None

    def _claim(self, folder: Path) -> None:
        try:
            self._hold(folder)
            for leftover in (*folder.glob(".state.npz.*.partial"), *folder.glob(f".{_OVERRIDES}.*.partial")):
                leftover.unlink()
        except BlockingIOError:
            self.writer.failure = f"another fdxd uses {folder}; set daemon.state_dir"
            log.warning("state is not kept", error=self.writer.failure)
            self._path = None
        except OSError as error:
            log.warning("state folder unusable", error=str(error))

    def _hold(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._lock.take()

    def load(self) -> State:
        """What was saved. After too many deaths the channel is set aside, and after one more the settings."""
        if self._path is None:
            return State({})
        deaths = self.probation.deaths
        if deaths >= MAX_DEATHS:
            cause = f"the daemon died after each of {deaths} starts from it"
            self.set_aside(cause, with_overrides=deaths > MAX_DEATHS)
            if deaths > MAX_DEATHS:
                return State({})
        state = self._load_channel(self._path) if deaths < MAX_DEATHS else State({})
        overrides = self._load_overrides(self._path.with_name(_OVERRIDES))
        if overrides is not None:
            self.overrides.mark_saved(overrides)
            return state._replace(overrides=overrides)
        if state.overrides:  # the state file has a copy, and earlier releases wrote no other
            self.overrides.mark_saved(None)
        return state

    def _load_channel(self, path: Path) -> State:
        try:
            if path.stat().st_size > available_bytes():
                raise InputError("it does not fit in memory")
            return load_state(path)
        except FileNotFoundError:
            pass
        except (OSError, InputError) as error:
            self.set_aside(str(error))
        return State({})

    def _load_overrides(self, path: Path) -> Overrides | None:
        try:
            return load_overrides(path) if path.exists() else None
        except (OSError, InputError) as error:
            _set_aside(path, str(error))
            return None

    def set_aside(self, cause: str, with_overrides: bool = False) -> None:
        """Rename the state file, and perhaps the overrides, so that the next save does not destroy them."""
        assert self._path is not None
        _set_aside(self._path, cause)
        if with_overrides:
            _set_aside(self._path.with_name(_OVERRIDES), cause)
            self.overrides.mark_saved({})
            self.probation.acquit()

    def mark_saved(self, version: object) -> None:
        self._saved_version = version

    def save_if_due(self, version: object, state: Callable[[], State], interval_s: float) -> None:
        """Begin to save the state, if it has changed. `version` differs whenever the state does."""
        if self._path is None or self.writer.is_busy or version == self._saved_version:
            return
        if time.monotonic() - self._saved_at_s >= interval_s:
            self._saved_at_s = time.monotonic()
            self.writer.submit(partial(self._save, self._path, version, packed(state())))

    def save_now(self, version: object, state: Callable[[], State]) -> None:
        self.writer.wait(_STOP_PATIENCE_S)
        self.save_if_due(version, state, 0)
        self.writer.wait(_STOP_PATIENCE_S)

    def _save(self, path: Path, version: object, arrays: dict[str, Any]) -> None:
        self._hold(path.parent)  # it may have been swept away
        save_arrays(path, arrays)
        self.mark_saved(version)
