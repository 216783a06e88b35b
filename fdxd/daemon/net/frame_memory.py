"""Keeps the memory of large frames for the next, as taking it anew lasts as long as reading into it."""

import time
import weakref
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LARGE_BYTES = 16 * 2**20  # the allocator itself keeps what is smaller
_KEPT_S = 5.0  # after a frame has last used it


@dataclass(eq=False)
class _Buffer:
    memory: NDArray[np.uint8]
    frame: weakref.ref[Any]  # the view of it that was handed out; dead once nothing reads that any more
    used_s: float  # on the monotonic clock


class FrameMemory:
    """For the main thread. A buffer is used again only once all that was made from its last frame is gone."""

    def __init__(self) -> None:
        self._buffers: list[_Buffer] = []

    def for_frame(self, size_bytes: int) -> memoryview | None:
        """Find room for a frame; None if there is no memory for it."""
        with suppress(MemoryError):
            return (
                self._kept(size_bytes) if size_bytes >= _LARGE_BYTES else np.empty(size_bytes, np.uint8)
            ).data
        return None

    def _kept(self, size_bytes: int) -> NDArray[np.uint8]:
        free = [buffer for buffer in self._buffers if buffer.frame() is None]
        # A rotating comb's frames differ in size by a tone.
        fitting = [buffer for buffer in free if size_bytes <= len(buffer.memory) < 2 * size_bytes]
        dropped = fitting[:1] or free
        self._buffers = [buffer for buffer in self._buffers if buffer not in dropped]
        memory = fitting[0].memory if fitting else None
        del free, dropped  # so that what does not fit is given back before more is taken
        if memory is None:
            memory = np.empty(size_bytes, np.uint8)
        frame = memory[:size_bytes]
        self._buffers.append(_Buffer(memory, weakref.ref(frame), time.monotonic()))
        return frame

    def tidy(self) -> None:
        """Let go of what no frame has used for a while. Call it now and then."""
        self._buffers = [buffer for buffer in self._buffers if time.monotonic() - buffer.used_s < _KEPT_S]
