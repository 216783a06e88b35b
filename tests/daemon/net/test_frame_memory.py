"""A large frame's memory is used again, but never while anything can still read it."""

import numpy as np

from fdxd.daemon.net import frame_memory
from fdxd.daemon.net.frame_memory import FrameMemory
from fdxd.wire.codec import decode, encode

SIZE = 2**24


def address(frame):
    return np.frombuffer(frame, np.uint8).ctypes.data


def test_memory_is_used_again_only_once_no_array_of_its_frame_is_left():
    memory = FrameMemory()
    frame = memory.for_frame(SIZE)
    first = address(frame)
    header, _ = encode({}, {"h_up": np.zeros(SIZE // 8, np.complex64)})
    piece = decode([header, frame])[1]["h_up"].reshape(-1, 4)[5:9]
    del frame
    other = memory.for_frame(SIZE)
    assert address(other) != first
    del piece
    assert address(memory.for_frame(SIZE)) == first


def test_memory_that_does_not_fit_or_is_long_unused_is_given_back(monkeypatch):
    memory = FrameMemory()
    for size in (SIZE + 8, SIZE, 3 * SIZE):
        assert len(memory.for_frame(size)) == size
        assert len(memory._buffers) == 1
    monkeypatch.setattr(frame_memory, "_KEPT_S", 0)
    memory.tidy()
    assert not memory._buffers
