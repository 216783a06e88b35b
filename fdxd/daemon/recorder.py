"""Writes applied updates to disk, on a thread of its own."""

import itertools
import queue
import threading
import time
from pathlib import Path

from fdxd.wire.codec import Frames
from fdxd.wire.recording import RecordingWriter


class Recorder:
    def __init__(self, path: Path) -> None:
        numbered = (path.with_stem(f"{path.stem}.{number}") for number in itertools.count(1))
        self._writer = RecordingWriter(next(p for p in itertools.chain([path], numbered) if not p.exists()))
        self._queue: queue.SimpleQueue[tuple[int, Frames] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._write, name="fdxd-recorder", daemon=True)
        self._thread.start()

    def record(self, frames: Frames) -> None:
        self._queue.put((time.time_ns(), frames))

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join()

    def _write(self) -> None:
        while entry := self._queue.get():
            self._writer.write(*entry)
        self._writer.close()
