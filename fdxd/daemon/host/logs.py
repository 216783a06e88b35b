"""Logs on standard error: for a terminal, for the journal, or as JSON."""

import json
import os
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import structlog
from structlog.typing import EventDict

from fdxd.config import DaemonSettings
from fdxd.model.errors import InputError

_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3}  # as syslog numbers them
_BURST = 10  # lines of one event in a window
_WINDOW_S = 10.0


def cause_of(error: BaseException) -> str:
    """Word an error for the log. One that was foreseen speaks for itself, and any other needs its type."""
    if isinstance(error, InputError | OSError):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")


class _RateLimit:
    """Lets `_BURST` lines of each event through in a window. The next one says how many were held back."""

    def __init__(self) -> None:
        # By event: when its window began, in seconds on the monotonic clock, and its lines since.
        self._windows: dict[str, tuple[float, int]] = {}
        self._lock = threading.Lock()  # guards them, for any thread may log

    def __call__(self, _logger: Any, _level: str, entry: EventDict) -> EventDict:
        with self._lock:
            now_s = time.monotonic()
            began_s, count = self._windows.get(entry["event"], (now_s, 0))
            if now_s - began_s > _WINDOW_S:
                if count > _BURST:
                    entry["suppressed"] = count - _BURST
                began_s = now_s
                count = 0
            self._windows[entry["event"]] = began_s, count + 1
        if count >= _BURST:
            raise structlog.DropEvent
        return entry


class _Stderr:
    """Writes each line with one call, and never raises."""

    def msg(self, line: str) -> None:
        with suppress(OSError):  # the log may be on a full disk
            os.write(2, f"{line}\n".encode(errors="backslashreplace"))

    debug = info = warning = error = msg


def _goes_to_journal() -> bool:
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def _as_json(entry: EventDict, **_: Any) -> str:
    """Write the entry as JSON. Infinity, which JSON lacks, becomes null."""
    lenient = json.dumps(entry, default=repr)
    finite = json.loads(lenient, parse_constant=lambda _: None)
    return json.dumps(finite)


def configure_logs(settings: DaemonSettings) -> None:
    """Set up structlog for the whole process, in the form that suits where standard error goes."""
    processors: list[Any] = [_RateLimit()]
    journal = _goes_to_journal()
    if settings.log_format == "json" or not journal:
        processors += [structlog.processors.add_log_level, structlog.processors.TimeStamper(fmt="iso")]
    if settings.log_format == "json":
        processors.append(structlog.processors.JSONRenderer(_as_json))
    else:
        colours = sys.stderr.isatty()
        processors.append(structlog.dev.ConsoleRenderer(16, colours, repr_native_str=True, sort_keys=False))
    if journal:
        processors.append(lambda _, level, line: f"<{_PRIORITIES[level]}>{line}")
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(settings.log_level),
        logger_factory=lambda *_: _Stderr(),
    )
