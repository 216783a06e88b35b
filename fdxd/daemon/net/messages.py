"""Receives a message of a bounded number of frames. libzmq limits only their size."""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
import zmq

from fdxd.wire.codec import Frames

MAX_FRAMES = 32  # an update has about ten at most, and a request two and one for each proxy
TOO_MANY_FRAMES = f"the message has more than {MAX_FRAMES} frames"

_NOBLOCK, _RCVMORE = int(zmq.NOBLOCK), int(zmq.RCVMORE)
_SKIPPED_IN_PYTHON = 50_000  # beyond this, compiling a loop is quicker


class Message(NamedTuple):
    frames: Frames
    refusal: str = ""  # if it is refused, the frames are only its first


def receive(socket: "zmq.Socket[bytes]") -> Message | None:
    """None if nothing is waiting."""
    frames = []
    try:
        for _ in range(MAX_FRAMES):
            frames.append((frame := socket.recv(_NOBLOCK, copy=False)).buffer)
            if not frame.more:
                return Message(frames)
    except zmq.Again:
        return None
    _skip_rest(socket)
    return Message(frames, TOO_MANY_FRAMES)


def _skip_rest(socket: "zmq.Socket[bytes]") -> None:
    """ZeroMQ has no call that drops a message, and Python takes over a second for a million frames."""
    skipped = 0
    while socket.get(_RCVMORE):
        socket.recv(_NOBLOCK)
        if (skipped := skipped + 1) == _SKIPPED_IN_PYTHON and (functions := _libzmq_functions()):
            more, size = np.zeros(1, np.intc), np.full(1, ctypes.sizeof(ctypes.c_int), np.uintp)
            _skip_compiled(*functions, socket.underlying, more, size)


@functools.cache
def _libzmq_functions() -> tuple[Callable[..., int], ...]:
    """From the library that pyzmq has loaded; none if this build of it hides them."""
    address, number = ctypes.c_size_t, ctypes.c_int
    try:
        library = ctypes.CDLL(sys.modules[zmq.backend.Socket.__module__].__file__)
        recv, getsockopt = library.zmq_recv, library.zmq_getsockopt
    except (OSError, AttributeError):
        return ()
    recv.argtypes = [address, address, ctypes.c_size_t, number]
    getsockopt.argtypes = [address, number, address, address]
    return recv, getsockopt


@numba.njit(nogil=True)
def _skip_compiled(recv: Any, getsockopt: Any, socket: int, more: Any, size: Any) -> None:
    while getsockopt(socket, _RCVMORE, more.ctypes.data, size.ctypes.data) == 0 and more[0]:
        if recv(socket, more.ctypes.data, 0, _NOBLOCK) < 0:
            return
