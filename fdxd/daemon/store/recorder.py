"""Writes applied updates to a rotating set of files."""

import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import structlog

from fdxd.daemon.host.logs import cause_of
from fdxd.daemon.store.writer import Skipped, Writer
from fdxd.wire.codec import Frames
from fdxd.wire.recording import RecordingWriter, is_recording

log = structlog.get_logger()

_FILES = 4  # that the size limit is divided into
_BACKLOG_BYTES = 64 * 2**20  # that may wait for the disk
_CLOSE_PATIENCE_S = 10.0
_OVERHEAD_BYTES = 512  # at most, around an update and at the ends of a file


def _size_bytes(frames: Frames) -> int:
    return _OVERHEAD_BYTES + sum(memoryview(frame).nbytes for frame in frames)


class _Rotation:
    """NAME.mcap, then NAME.1.mcap and so on. A NAME.mcap from before this run is never touched."""

    def __init__(self, path: Path, limit_bytes: int) -> None:
        self._path = path  # NAME.mcap
        self._limit_bytes = limit_bytes  # for all the files together
        self._first_is_ours = False  # this run made NAME.mcap, and so may delete it

    def next_path(self) -> Path:
        """Deletes the oldest recordings until there is room for a whole new file."""
        path = self._path
        path.parent.mkdir(parents=True, exist_ok=True)
        numbered = self._numbered_files()
        if not numbered and not path.exists() and not path.is_symlink():
            self._first_is_ours = True
            return path
        ours = [numbered[number] for number in sorted(numbered)]
        if self._first_is_ours:
            ours.insert(0, path)
        ours = [file for file in ours if file.is_file() and is_recording(file)]
        while ours and sum(file.stat().st_size for file in ours) > self._limit_bytes * (1 - 1 / _FILES):
            ours.pop(0).unlink()
        return path.with_stem(f"{path.stem}.{max(numbered, default=0) + 1}")

    def _numbered_files(self) -> dict[int, Path]:
        path = self._path
        pattern = re.compile(rf"{re.escape(path.stem)}\.([1-9]\d{{0,6}}){re.escape(path.suffix)}")
        numbered = {}
        for file in path.parent.iterdir():
            found = pattern.fullmatch(file.name)
            if found:
                numbered[int(found[1])] = file
        return numbered


class Recorder:
    """No file has a hole: after any update that could not be written, a new file begins with a snapshot."""

    def __init__(self, path: Path, limit_bytes: int) -> None:
        self.writer = Writer("recording", "recording paused")  # writes the files
        self._file_bytes = limit_bytes // _FILES  # the most that one file holds
        self._clock_ns = (
            time.time_ns() - time.monotonic_ns()
        )  # fixed, so that setting the date keeps the pace
        # The main thread writes these.
        self._room_bytes = 0  # left in the present file, after all that is queued
        self._queued_bytes = 0  # since the start
        self._known_failures = 0  # the writer's count when the present file began
        # The writer's thread writes these.
        self._rotation = _Rotation(path, limit_bytes)  # names each file
        self._file: RecordingWriter | None = None  # the open one; None after a failure
        self._done_bytes = 0  # of those queued, whether they were written or not

    def record(self, frames: Frames, as_snapshot: Callable[[], Frames]) -> None:
        """Queue an update without waiting. `as_snapshot` gives the channel after it, under its `seq`."""
        failures = self.writer.failures
        if failures != self._known_failures:
            if self.writer.has_just_failed:
                return
            self._known_failures = failures
            self._room_bytes = 0
        if self._queued_bytes - self._done_bytes > _BACKLOG_BYTES:
            self.writer.refuse("the disk cannot keep up")
        elif _size_bytes(frames) <= self._room_bytes:
            self._queue(frames, begins_file=False)
        else:
            self._queue_new_file(as_snapshot)

    def close(self) -> None:
        if self._queued_bytes:
            self.writer.submit(self._finish_last_file)
            self.writer.wait(_CLOSE_PATIENCE_S)

    def _queue_new_file(self, as_snapshot: Callable[[], Frames]) -> None:
        try:
            frames = as_snapshot()
        except MemoryError as error:
            self.writer.refuse(cause_of(error))
            return
        if _size_bytes(frames) > self._file_bytes:
            self.writer.refuse(f"daemon.record_max_mb must hold {_FILES} snapshots or more")
            return
        self._room_bytes = self._file_bytes
        self._queue(frames, begins_file=True)

    def _queue(self, frames: Frames, begins_file: bool) -> None:
        time_ns = self._clock_ns + time.monotonic_ns()
        size_bytes = _size_bytes(frames)
        if self.writer.submit(partial(self._write, time_ns, frames, begins_file)):
            self._room_bytes -= size_bytes
            self._queued_bytes += size_bytes

    def _write(self, time_ns: int, frames: Frames, begins_file: bool) -> None:
        try:
            if begins_file:
                self._finish_file()
                self._file = RecordingWriter(self._rotation.next_path())
                log.info("recording", path=str(self._file.path))
            if self._file is None:
                raise Skipped
            self._file.write(time_ns, frames)
        except Exception:
            if self._file:
                self._file.abandon()
            self._file = None
            raise
        finally:
            self._done_bytes += _size_bytes(frames)

    def _finish_last_file(self) -> None:
        if self._file is None:
            raise Skipped
        self._finish_file()

    def _finish_file(self) -> None:
        file = self._file
        self._file = None
        try:
            if file:
                file.close()
        except Exception as error:  # without its footer the file still reads, as one that was cut off
            log.warning("recording not finished", error=cause_of(error))
