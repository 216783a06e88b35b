"""Tells systemd how the daemon is doing: one datagram each time."""

import math
import os
import socket
import threading
from contextlib import suppress


def _send(address: str, text: str, flags: int = 0) -> None:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.sendto(text.encode(), flags, "\0" + address[1:] if address[0] == "@" else address)


class _Outbox:
    """Keeps what the manager's queue has no room for. A thread waits for room, so the daemon need not."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: dict[str, str] = {}  # oldest first; only the latest of each kind, so it stays small
        self._is_sending = False

    def post(self, address: str, kind: str, text: str) -> None:
        with self._changed:
            if not self._waiting and not self._is_sending:
                try:
                    return _send(address, text, socket.MSG_DONTWAIT)
                except (FileNotFoundError, ConnectionRefusedError):  # nobody listens
                    return
                except OSError:
                    pass
            self._waiting.pop(kind, None)
            self._waiting[kind] = text
            if not self._is_sending:
                with suppress(RuntimeError, MemoryError):  # no room for a thread: the next post tries again
                    threading.Thread(
                        target=self._drain, args=[address], name="fdxd-notify", daemon=True
                    ).start()
                    self._is_sending = True

    def _drain(self, address: str) -> None:
        while True:
            with self._changed:
                if not self._waiting:
                    self._is_sending = False
                    return self._changed.notify_all()
                text = self._waiting.pop(next(iter(self._waiting)))
            with suppress(OSError):
                _send(address, text)

    def flush(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._is_sending, timeout_s)


_outbox = _Outbox()


def notify(*assignments: str) -> None:
    """Send assignments such as `READY=1`, now or as soon as there is room. Does nothing outside systemd."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        kind = " ".join(assignment.partition("=")[0] for assignment in assignments)
        _outbox.post(address, kind, "\n".join(assignments))


def flush_notifications(timeout_s: float) -> None:
    """Wait until all have been sent. Call before the process ends."""
    _outbox.flush(timeout_s)


def watchdog_s() -> float:
    """How long systemd waits to be fed; infinite without a watchdog."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    for_us = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(microseconds) / 1e6 if for_us and microseconds.isdigit() and int(microseconds) else math.inf
