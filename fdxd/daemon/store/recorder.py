"""Records what the daemon is sent, what it is set to and what it publishes, in a ring of files."""

import io
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import msgspec
import structlog

from fdxd.daemon.host.logs import cause_of
from fdxd.daemon.store.ring import Ring
from fdxd.daemon.store.writer import Skipped, Writer
from fdxd.wire.codec import Frames, Header
from fdxd.wire.files import write_arrays
from fdxd.wire.recording import Part, RecordingWriter, packed_update

log = structlog.get_logger()

_FILES = 4  # that the size limit is divided into
_BACKLOG_BYTES = 64 * 2**20  # that may wait for the disk
_CLOSE_PATIENCE_S = 10.0
_MESSAGE_BYTES = 128  # at most, around a message
_ARRAY_BYTES = 320  # and around an array of a checkpoint
_FILE_BYTES = 5000  # and at the ends of a file, with its schemas

State = Callable[[], dict[str, Any]]  # gives the arrays of a checkpoint, as things are now


class _Item(NamedTuple):
    """A message that waits for the writer's thread, which does the encoding that takes time."""

    time_ns: int
    topic: str
    size_bytes: int
    encode: Callable[[], bytes]


def _npz(arrays: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    write_arrays(file, arrays)
    return file.getvalue()


class Recorder:
    """Each file plays alone, and has no hole: after a failure, a new one begins with a checkpoint.

    Any thread may `note`. The rest is for the main thread.
    """

    def __init__(self, path: Path, limit_bytes: int, run_id: str, state: State) -> None:
        self.writer = Writer("recording", "recording paused")  # writes the files
        self._limit_bytes = limit_bytes
        self._run_id = run_id
        self._state = state
        # Fixed, so that setting the date keeps the pace.
        self._clock_ns = time.time_ns() - time.monotonic_ns()
        self._lock = threading.Lock()  # guards the next seven
        self._settings = b""  # those in force, which each file begins with
        self._waiting: deque[_Item] = deque()  # notes for which the present file has no room
        self._waiting_bytes = 0
        self._room_bytes = 0  # left in the present file, after all that is queued
        self._queued_bytes = 0  # since the start
        self._files_begun = 0
        self._known_failures = 0  # the writer's count when the present file began
        # The writer's thread writes these.
        self._ring = Ring(path, limit_bytes)  # names each file
        self._file: RecordingWriter | None = None  # the open one; None after a failure
        self._done_bytes = 0  # of those queued, whether they were written or not
        self._ring_start_ns: int | None = None  # when its oldest file begins
        self._ring_bytes = 0  # in all its files

    def _now_ns(self) -> int:
        return self._clock_ns + time.monotonic_ns()

    def _item(self, topic: str, data: bytes) -> _Item:
        return _Item(self._now_ns(), topic, len(data) + _MESSAGE_BYTES, lambda: data)

    def record(self, frames: Frames, is_snapshot: bool) -> None:
        """Queue an update that was just applied, without waiting."""
        size_bytes = _MESSAGE_BYTES + sum(memoryview(frame).nbytes + 5 for frame in frames)
        update = _Item(self._now_ns(), "update", size_bytes, partial(packed_update, frames))
        with self._lock:
            if self._is_paused() or self._is_behind() or self._append(update):
                return
        self._begin_file(update, needs_checkpoint=not is_snapshot)

    def note(self, topic: str, content: object) -> None:
        """Queue an `event` or a `summary`."""
        self._note(self._item(topic, msgspec.json.encode(content)))

    def note_settings(self, settings: Header) -> None:
        data = bytes(msgpack.packb(settings))
        if data != self._settings:
            self._settings = data
            self._note(self._item("settings", data))

    def _note(self, item: _Item) -> None:
        with self._lock:
            if self._is_paused() or not self._append(item):
                self._waiting.append(item)
                self._waiting_bytes += item.size_bytes
            while self._waiting_bytes > self._limit_bytes / _FILES**2:
                self._waiting_bytes -= self._waiting.popleft().size_bytes

    def flush_notes(self) -> None:
        """Begin a file for the notes that wait, if no update has done that. Call it now and then."""
        with self._lock:
            is_due = self._waiting and self._files_begun and not self._is_paused()
        if is_due:
            self._begin_file(None, needs_checkpoint=True)

    def with_files(self, use: Callable[[list[Path]], None]) -> bool:
        """Have the writer's thread call this with the ring's files, once all that is queued is in them."""

        def call() -> None:
            use(self._ring.files())
            raise Skipped  # it was no write

        self.flush_notes()
        with self._lock:
            return self.writer.submit(call)

    def report(self) -> Header:
        """Its part of the status: how far back the files reach, and how quickly they have grown."""
        start_ns = self._ring_start_ns
        reach_s = 0.0 if start_ns is None else max((self._now_ns() - start_ns) / 1e9, 0.0)
        return {"recording_s": reach_s, "recording_bytes_per_s": self._ring_bytes / max(reach_s, 1.0)}

    def close(self) -> None:
        self.flush_notes()
        if self._queued_bytes:
            with self._lock:
                self.writer.submit(self._finish_last_file)
            self.writer.wait(_CLOSE_PATIENCE_S)

    def _is_paused(self) -> bool:
        """Say whether it is too early to try again. Any failure ends the present file."""
        if self.writer.failures == self._known_failures:
            return False
        self._room_bytes = 0
        return self.writer.has_just_failed

    def _is_behind(self) -> bool:
        is_behind = self._queued_bytes - self._done_bytes > _BACKLOG_BYTES
        if is_behind:
            self.writer.refuse("the disk cannot keep up")
        return is_behind

    def _append(self, item: _Item) -> bool:
        """Queue it for the present file, if that has room and nothing waits before it."""
        if self._waiting or item.size_bytes > self._room_bytes:
            return False
        self._queue([item])
        return True

    def _checkpoint(self) -> tuple[_Item, int]:
        """Make one. Also returns the size of a snapshot of its channel."""
        state = self._state()
        size_bytes = sum(array.nbytes + _ARRAY_BYTES for array in state.values())
        channel_bytes = sum(array.nbytes for name, array in state.items() if name.startswith("channel."))
        return _Item(self._now_ns(), "checkpoint", size_bytes, partial(_npz, state)), channel_bytes

    def _begin_file(self, update: _Item | None, needs_checkpoint: bool) -> None:
        items = [update] if update else []
        snapshot_bytes = update_bytes = update.size_bytes if update else 0
        try:
            if needs_checkpoint:  # without the lock, for which the solver would wait
                checkpoint, snapshot_bytes = self._checkpoint()
                items.append(checkpoint)
        except MemoryError as error:
            with self._lock:
                self.writer.refuse(cause_of(error))
            return
        with self._lock:
            first_ns = (self._waiting[0] if self._waiting else items[0]).time_ns
            settings = self._item("settings", self._settings)._replace(time_ns=first_ns)
            items = [settings, *self._waiting, *items]
            head_bytes = _FILE_BYTES + sum(item.size_bytes for item in items)
            if snapshot_bytes > self._limit_bytes / _FILES or head_bytes > self._limit_bytes:
                self.writer.refuse(f"daemon.record_max_mb must hold {_FILES} snapshots or more")
                return
            # A checkpoint is larger than a snapshot, and a file with nothing else would be of little use.
            file_bytes = min(
                max(self._limit_bytes // _FILES, head_bytes + 2 * update_bytes), self._limit_bytes
            )
            self._files_begun += 1
            follows_on = self.writer.failures == self._known_failures
            part = Part(self._run_id, self._files_begun, follows_on, needs_checkpoint)
            self._known_failures = self.writer.failures
            self._waiting.clear()
            self._waiting_bytes = 0
            self._room_bytes = file_bytes - _FILE_BYTES
            self._queue(items, partial(self._open_file, part, file_bytes))

    def _queue(self, items: list[_Item], open_file: Callable[[], None] | None = None) -> None:
        if self.writer.submit(partial(self._write, items, open_file)):
            size_bytes = sum(item.size_bytes for item in items)
            self._room_bytes -= size_bytes
            self._queued_bytes += size_bytes

    def _open_file(self, part: Part, file_bytes: int) -> None:
        before = self.report()
        self._finish_file()
        path = self._ring.next_path(file_bytes)
        self._ring_start_ns = self._ring.start_ns()
        self._ring_bytes = sum(file.stat().st_size for file in self._ring.files())
        self._file = RecordingWriter(path, part)
        log.info(
            "recording",
            path=str(path),
            reached_back_s=round(before["recording_s"], 1),
            mb_per_s=round(before["recording_bytes_per_s"] / 1e6, 3),
        )

    def _write(self, items: list[_Item], open_file: Callable[[], None] | None) -> None:
        try:
            if self._file and self._file.restore_if_deleted():
                log.warning("recording deleted while in use, and made again", path=str(self._file.path))
            if open_file:
                open_file()
            if self._file is None:
                raise Skipped
            for item in items:
                self._file.write(item.time_ns, item.topic, item.encode())
                self._ring_start_ns = self._ring_start_ns or item.time_ns
                self._ring_bytes += item.size_bytes
        except Exception:
            if self._file:
                self._file.abandon()
            self._file = None
            raise
        finally:
            self._done_bytes += sum(item.size_bytes for item in items)

    def _finish_last_file(self) -> None:
        if self._file is None:
            raise Skipped
        self._write([], None)
        self._finish_file()

    def _finish_file(self) -> None:
        file = self._file
        self._file = None
        try:
            if file:
                file.close()
        except Exception as error:  # without its footer the file still reads, as one that was cut off
            log.warning("recording not finished", error=cause_of(error))
