"""Writes applied updates to a rotating set of files, on a thread of its own."""

import queue
import re
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import structlog

from fdxd.daemon.host.logs import cause_of
from fdxd.wire.codec import Frames
from fdxd.wire.recording import RecordingWriter, is_recording

log = structlog.get_logger()

_FILES = 4  # that the size limit is divided into
_BACKLOG_BYTES = 64 * 2**20
_RETRY_S = 5.0
_OVERHEAD_BYTES = 512  # at most, around an update and at the ends of a file


class _Entry(NamedTuple):
    time_ns: int
    frames: Frames
    begins_file: bool


def _size(frames: Frames) -> int:
    return _OVERHEAD_BYTES + sum(memoryview(frame).nbytes for frame in frames)


class _Rotation:
    """NAME.mcap, then NAME.1.mcap and so on. A NAME.mcap from before this run is never touched."""

    def __init__(self, path: Path, limit_bytes: int) -> None:
        self._path, self._limit_bytes = path, limit_bytes
        self._first_is_ours = False

    def next_path(self) -> Path:
        """Deletes the oldest recordings until there is room for a whole new file."""
        path = self._path
        path.parent.mkdir(parents=True, exist_ok=True)
        pattern = re.compile(rf"{re.escape(path.stem)}\.([1-9]\d{{0,6}}){re.escape(path.suffix)}")
        numbered = {int(found[1]): p for p in path.parent.iterdir() if (found := pattern.fullmatch(p.name))}
        if not numbered and not path.exists() and not path.is_symlink():
            self._first_is_ours = True
            return path
        ours = [path] * self._first_is_ours + [numbered[number] for number in sorted(numbered)]
        ours = [file for file in ours if file.is_file() and is_recording(file)]
        while ours and sum(file.stat().st_size for file in ours) > self._limit_bytes * (1 - 1 / _FILES):
            ours.pop(0).unlink()
        return path.with_stem(f"{path.stem}.{max(numbered, default=0) + 1}")


class Recorder:
    """No file has a hole: after any update that could not be written, a new file begins with a snapshot."""

    def __init__(self, path: Path, limit_bytes: int) -> None:
        self._rotation, self._file_bytes = _Rotation(path, limit_bytes), limit_bytes // _FILES
        self._clock_ns = time.time_ns() - time.monotonic_ns()  # setting the date must not change the pace
        self._room_bytes = 0
        self._queued_bytes = self._done_bytes = 0  # each is written by one thread
        self._paused_until_s = 0.0
        self._queue: queue.SimpleQueue[_Entry | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._write, name="fdxd-recorder", daemon=True)
        self._thread.start()

    def record(self, frames: Frames, as_snapshot: Callable[[], Frames]) -> None:
        """Never waits. `as_snapshot` gives the whole channel after this update, under its `seq`."""
        if self._paused_until_s:
            if time.monotonic() < self._paused_until_s:
                return
            self._paused_until_s = self._room_bytes = 0
        if self._queued_bytes - self._done_bytes > _BACKLOG_BYTES:
            return self._pause("the disk cannot keep up")
        if begins_file := _size(frames) > self._room_bytes:
            try:
                frames, self._room_bytes = as_snapshot(), self._file_bytes
            except MemoryError as error:
                return self._pause(cause_of(error))
            if _size(frames) > self._file_bytes:
                return self._pause(f"daemon.record_max_mb must hold {_FILES} snapshots or more")
        self._room_bytes -= _size(frames)
        self._queued_bytes += _size(frames)
        self._queue.put(_Entry(self._clock_ns + time.monotonic_ns(), frames, begins_file))

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join(10)

    def _pause(self, cause: str) -> None:
        self._paused_until_s = time.monotonic() + _RETRY_S
        log.warning("recording paused", error=cause)

    def _write(self) -> None:
        writer = None
        while entry := self._queue.get():
            try:
                if entry.begins_file:
                    _close(writer)
                    writer = None
                    writer = RecordingWriter(self._rotation.next_path())
                    log.info("recording", path=str(writer.path))
                if writer:
                    writer.write(entry.time_ns, entry.frames)
            except Exception as error:
                self._pause(cause_of(error))
                if writer:
                    writer.abandon()
                writer = None
            self._done_bytes += _size(entry.frames)
        _close(writer)


def _close(writer: RecordingWriter | None) -> None:
    try:
        if writer:
            writer.close()
    except Exception as error:  # without its footer the file still reads, as one that was cut off
        log.warning("recording not finished", error=cause_of(error))
