"""Mishaps that the log, the history and the subscribers all hear of."""

import threading

import structlog

from fdxd.daemon.history.history import History
from fdxd.daemon.net.outlet import Outlet

log = structlog.get_logger()


class Events:
    def __init__(self, lock: threading.Condition, outlet: Outlet, history: History) -> None:
        self._lock = lock  # held while the outlet is used
        self._outlet = outlet  # has the `event` topic
        self._history = history  # keeps each event

    def announce(self, kind: str, error: str, line: int | None = None) -> None:
        """Any thread may call this, with or without the lock."""
        log.warning(kind, error=error)
        self._history.note(kind, error, line)
        with self._lock:
            self._outlet.send(b"event", {"kind": kind, "error": error})
