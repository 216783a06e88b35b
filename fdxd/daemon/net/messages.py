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

# As plain numbers, since the enums are slow.
_NOBLOCK = int(zmq.NOBLOCK)
_RCVMORE = int(zmq.RCVMORE)
_SKIPPED_IN_PYTHON = 50_000  # beyond this, compiling a loop is quicker


class Message(NamedTuple):
    """A message as it came off a socket."""

    frames: Frames  # all of them, or only the first if it is refused
    refusal: str = ""  # why it is refused; empty if it is not


def receive(socket: zmq.Socket[bytes]) -> Message | None:
    """Receive the next message; None if nothing is waiting."""
    frames = []
    try:
        for _ in range(MAX_FRAMES):
            frame = socket.recv(_NOBLOCK, copy=False)
            frames.append(frame.buffer)
            if not frame.more:
                return Message(frames)
    except zmq.Again:
        return None
    _skip_rest(socket)
    return Message(frames, TOO_MANY_FRAMES)


def _skip_rest(socket: zmq.Socket[bytes]) -> None:
    """Drop the rest of a message. ZeroMQ has no call for it, and Python takes a second a million frames."""
    skipped = 0
    while socket.get(_RCVMORE):
        socket.recv(_NOBLOCK)
        skipped += 1
        if skipped == _SKIPPED_IN_PYTHON and _libzmq_functions():
            recv, getsockopt = _libzmq_functions()
            more = np.zeros(1, np.intc)
            size = np.full(1, ctypes.sizeof(ctypes.c_int), np.uintp)
            _skip_compiled(recv, getsockopt, socket.underlying, more, size)


@functools.cache
def _libzmq_functions() -> tuple[Callable[..., int], ...]:
    """Find `zmq_recv` and `zmq_getsockopt` in the library that pyzmq has loaded; none if it hides them."""
    address = ctypes.c_size_t
    number = ctypes.c_int
    try:
        library = ctypes.CDLL(sys.modules[zmq.backend.Socket.__module__].__file__)
        recv = library.zmq_recv
        getsockopt = library.zmq_getsockopt
    except OSError, AttributeError:
        return ()
    recv.argtypes = [address, address, ctypes.c_size_t, number]
    getsockopt.argtypes = [address, number, address, address]
    return recv, getsockopt


@numba.njit(nogil=True)
def _skip_compiled(recv: Any, getsockopt: Any, socket: int, more: Any, size: Any) -> None:
    while getsockopt(socket, _RCVMORE, more.ctypes.data, size.ctypes.data) == 0 and more[0]:
        if recv(socket, more.ctypes.data, 0, _NOBLOCK) < 0:
            return
