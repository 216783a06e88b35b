"""Process-wide settings that make the daemon quick. A library may not touch these; a daemon may."""

import ctypes
import gc
import sys

import numpy as np

# The options of `mallopt`, as glibc's malloc.h numbers them.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8

_WORKING_SET_BYTES = 64 * 2**20  # about what ten lines and 4096 tones need
_PIECE_BYTES = 16 * 2**20
_OWN_MAPPING_BYTES = 32 * 2**20  # from this size on; glibc allows no larger threshold


def keep_freed_memory() -> None:
    """Make the allocator keep the memory that is freed. Call it before any thread starts.

    By default glibc hands large arrays back to the system, and faulting their pages in again at the next
    iteration takes as long as the arithmetic.
    """
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, _OWN_MAPPING_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)


def make_room_for(size_bytes: int) -> None:
    """Give the freed memory back before arrays of this size are made, if they are too large to reuse it."""
    if size_bytes < _OWN_MAPPING_BYTES:
        return
    malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if malloc_trim is not None:
        malloc_trim(0)


def prepare_for_first_update() -> None:
    """Take the pauses out of the first answer. Call it once the kernels are loaded."""
    gc.collect()
    gc.freeze()  # a full collection would otherwise walk Numba's objects for tens of milliseconds
    sys.setswitchinterval(0.0005)  # the longest that a socket waits for the solver's Python
    # Fault the heap in now. NumPy asks for huge pages for arrays of this size.
    pieces = [np.ones(_PIECE_BYTES, np.uint8) for _ in range(_WORKING_SET_BYTES // _PIECE_BYTES)]
    pieces.clear()
