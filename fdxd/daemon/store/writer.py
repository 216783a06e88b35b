"""Writes to disk in the background, for a sync can take seconds and no answer may wait for it."""

import math
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import structlog

from fdxd.daemon.host.logs import cause_of

log = structlog.get_logger()

_RETRY_S = 5.0

Write = Callable[[], None]  # it fails by raising


class Skipped(Exception):
    """Raised by a write that an earlier failure has made pointless. It counts neither way."""


class Writer:
    """Does one file's writes in order, and knows whether the last one worked. A failure is only a warning.

    Each file has a writer of its own, so that a `set` never waits behind a large state. Only one thread may
    `submit` and `refuse`; any may read `failure`.
    """

    def __init__(self, name: str, warning: str) -> None:
        self.name = name  # of the kind of file: state, overrides, history or recording
        self.failure: str | None = None  # why the last write failed; None if it worked, or there was none
        self.failures = 0  # how many writes have failed or been refused
        self._warning = warning  # the log's event for a failure
        self._failed_at_s = -math.inf  # on the monotonic clock
        self._queue: queue.SimpleQueue[Write] = queue.SimpleQueue()  # writes that have not begun
        self._submitted = 0  # writes put in the queue
        self._finished = 0  # writes that have ended, well or not
        self._submitted_at_refusal = 0  # these are older than the last refusal, so cannot make up for it
        self._changed = threading.Condition()  # guards the failure and `_finished`, and announces the latter
        self._has_thread = False  # it starts with the first write, and stays

    @property
    def is_busy(self) -> bool:
        return self._finished < self._submitted

    @property
    def has_just_failed(self) -> bool:
        """Whether it is too early to try again unasked."""
        return time.monotonic() - self._failed_at_s < _RETRY_S

    def submit(self, write: Write) -> bool:
        """Queue a write, and return at once. Returns False if it had to be refused."""
        if not self._has_thread:
            try:
                threading.Thread(target=self._run, name=f"fdxd-{self.name}", daemon=True).start()
            except (RuntimeError, MemoryError) as error:  # no room for its stack, or too many tasks
                self.refuse(cause_of(error))
                return False
            self._has_thread = True
        self._submitted += 1
        self._queue.put(write)
        return True

    def refuse(self, cause: str) -> None:
        """Count a write that could not even be submitted as a failure."""
        self._submitted_at_refusal = self._submitted
        self._note_failure(cause)

    def wait(self, timeout_s: float) -> bool:
        """Wait for all that was submitted. Returns False if the time ran out."""
        with self._changed:
            return self._changed.wait_for(lambda: not self.is_busy, timeout_s)

    def _run(self) -> None:
        while True:
            self._attempt(self._queue.get())  # held by no name, so that its arrays are freed with it
            with self._changed:
                self._finished += 1
                self._changed.notify_all()

    def _attempt(self, write: Write) -> None:
        try:
            write()
        except Skipped:
            pass
        except Exception as error:
            self._note_failure(cause_of(error))
        else:
            self._note_success()

    def _note_success(self) -> None:
        with self._changed:
            if self._finished >= self._submitted_at_refusal:
                self.failure = None

    def _note_failure(self, cause: str) -> None:
        with self._changed:
            self._failed_at_s = time.monotonic()
            self.failure = cause
            self.failures += 1
        with suppress(MemoryError):  # the thread must outlive even that
            log.warning(self._warning, error=cause)
