"""Whole allocations from a daemon's `allocations` socket, as a prompt or a slow program would get them."""

import time
from itertools import cycle
from typing import Any

import numpy as np
import zmq

from fdxd.model.allocation import Allocation
from fdxd.model.tables import tables_or_allocation
from fdxd.wire.codec import Header, decode

_PAUSES_S = (0.3, 1.0, 2.5)  # the longest overflows the daemon's queue
_READING_S = 0.5  # between pauses


class Subscription:
    """Takes nothing from the control socket, so that all it returns has waited in the daemon's queue."""

    def __init__(self, context: zmq.Context[Any], endpoint: str, topic: str, slow: bool) -> None:
        """`topic` is `allocation`, `changes` or `tables`.

        A `slow` reader stops again and again, and buffers little.
        """
        self._context, self._endpoint, self._topic, self._slow = context, endpoint, topic, slow
        self._pauses_s, self._pause_at_s = cycle(_PAUSES_S), time.monotonic() + _READING_S
        self._last: tuple[str, int] | None = None  # run_id and seq of `_arrays`
        self._arrays: dict[str, Any] = {}
        self._socket = self._subscribed()

    def _subscribed(self) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = self._context.socket(zmq.SUB)
        socket.linger, socket.rcvhwm = 0, 1 if self._slow else 0  # 0 is no limit, so that none is missed
        socket.reconnect_ivl = 1  # ms. A restarted daemon publishes at once, whoever listens.
        socket.connect(self._endpoint)
        socket.subscribe(self._topic)
        return socket

    def close(self) -> None:
        self._socket.close()

    def poll(self, timeout_ms: int) -> bool:
        return bool(self._socket.poll(timeout_ms))

    def receive(self) -> tuple[Header, Allocation] | None:
        """The next allocation, valid until the one after it. None for changes to one that was missed."""
        if self._slow and time.monotonic() > self._pause_at_s:
            time.sleep(next(self._pauses_s))
            self._pause_at_s = time.monotonic() + _READING_S
        header, arrays = decode(self._socket.recv_multipart()[1:], allow_empty=True)
        if header.get("base_seq") is None:
            self._arrays = {name: array.copy() for name, array in arrays.items()}
        elif (header["run_id"], header["base_seq"]) == self._last:
            rows = np.searchsorted(self._arrays["tone"], arrays["tone"])
            for name, array in arrays.items():
                self._arrays[name][slice(None) if name.startswith("order_") else rows] = array
        else:
            self.close()
            self._socket = self._subscribed()  # a newcomer gets every tone
            return None
        self._last = header["run_id"], header["seq"]
        return header, tables_or_allocation(self._arrays)
