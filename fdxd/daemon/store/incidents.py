"""The flight recorder: copies the recording's files when something goes wrong, before they are deleted."""

import math
import os
import re
import shutil
import time
from collections import Counter
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import BinaryIO

import structlog

from fdxd.daemon.host.logs import cause_of
from fdxd.daemon.store.recorder import Recorder
from fdxd.daemon.store.writer import Writer
from fdxd.model.errors import InputError
from fdxd.wire.codec import Header

log = structlog.get_logger()

_KINDS = ("fault", "silent", "unmet")  # of the troubles that are incidents
_LASTING_CHECKS = 3  # a solve that is still climbing passes through troubles that mean nothing
_LEAST_INTERVAL_S = 60.0
_KEPT = 4
_FOLDER = re.compile(rf"(\d+)-\d{{8}}T\d{{6}}-(keep|{'|'.join(_KINDS)})")
_PARTIAL = ".partial"

_Open = dict[str, tuple[BinaryIO, int]]  # by name, each file and the bytes that it had


class Incidents:
    """For the main thread. Each folder is named by its number, its local time and its cause."""

    def __init__(self, folder: Path, recorder: Recorder) -> None:
        self.writer = Writer("incident", "incident not saved")  # copies the files
        self._folder = folder
        self._recorder = recorder
        self._checks: Counter[tuple[str, int | None]] = Counter()  # that each trouble has lasted
        self._begun: set[tuple[str, int | None]] = set()  # those that have been taken as an incident
        self._saved_at_s = -math.inf  # for a trouble, on the monotonic clock

    def check(self, status: Header) -> None:
        """Save an incident if a trouble has begun. Call it once a second."""
        troubles = {(each["kind"], each.get("line")) for each in status["troubles"] if each["kind"] in _KINDS}
        self._checks = Counter({trouble: self._checks[trouble] + 1 for trouble in troubles})
        is_calm = status["settled"] or status["state"] != "running"
        lasting = {trouble for trouble in troubles if is_calm or self._checks[trouble] >= _LASTING_CHECKS}
        new = lasting - self._begun
        self._begun = (self._begun & troubles) | lasting
        if new and time.monotonic() - self._saved_at_s >= _LEAST_INTERVAL_S and status["recording_s"]:
            self._saved_at_s = time.monotonic()
            self.save(min(kind for kind, _ in new))

    def save(self, cause: str) -> Future[Path]:
        """Begin to copy the files. The result is their folder."""
        result: Future[Path] = Future()
        if not self._recorder.with_files(partial(self._open, cause, result)):
            result.set_exception(InputError(f"the incident cannot be saved: {self._recorder.writer.failure}"))
        return result

    def _open(self, cause: str, result: Future[Path], paths: list[Path]) -> None:
        """On the recorder's thread. An open file outlasts its deletion, so the copying need not hurry."""
        try:
            with ExitStack() as stack:
                files: _Open = {
                    path.name: (stack.enter_context(path.open("rb")), path.stat().st_size) for path in paths
                }
                if not files:
                    raise InputError("nothing has been recorded yet")
                if not self.writer.submit(partial(self._save, cause, result, files, stack.pop_all())):
                    raise InputError(str(self.writer.failure))
        except (OSError, InputError) as error:
            result.set_exception(InputError(f"the incident cannot be saved: {cause_of(error)}"))

    def _save(self, cause: str, result: Future[Path], files: _Open, stack: ExitStack) -> None:
        try:
            with stack:
                folder = self._copy(cause, files)
        except Exception as error:
            result.set_exception(
                InputError(f"the incident cannot be saved in {self._folder}: {cause_of(error)}")
            )
            raise
        log.info("incident saved", folder=str(folder))
        result.set_result(folder)

    def _copy(self, cause: str, files: _Open) -> Path:
        """Older incidents go only once this one is whole, so a full disk loses none of them."""
        self._folder.mkdir(parents=True, exist_ok=True)
        older = {
            int(found[1]): path for path in self._folder.iterdir() if (found := _FOLDER.fullmatch(path.name))
        }
        folder = self._folder / f"{max(older, default=0) + 1:04}-{time.strftime('%Y%m%dT%H%M%S')}-{cause}"
        partial_folder = self._folder / _PARTIAL
        shutil.rmtree(partial_folder, ignore_errors=True)
        try:
            partial_folder.mkdir()
            for name, (source, size_bytes) in files.items():
                with (partial_folder / name).open("xb") as copy:
                    shutil.copyfileobj(source, copy)
                    copy.truncate(size_bytes)  # what was added since may end in half a message
                    os.fsync(copy.fileno())
            partial_folder.rename(folder)
        finally:
            shutil.rmtree(partial_folder, ignore_errors=True)
        for number in sorted(older)[: -(_KEPT - 1)]:
            shutil.rmtree(older[number])
        return folder
