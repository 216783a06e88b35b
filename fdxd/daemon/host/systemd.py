"""Tells systemd how the daemon is doing: one datagram each time."""

import math
import os
import socket
import threading
from contextlib import suppress


def _send(address: str, text: str, flags: int = 0) -> None:
    if address.startswith("@"):  # an abstract name
        address = "\0" + address[1:]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.sendto(text.encode(), flags, address)


class _Outbox:
    """Keeps what the manager's queue has no room for. A thread waits for room, so the daemon need not."""

    def __init__(self) -> None:
        self._changed = threading.Condition()  # guards the other two, and is notified when the thread ends
        self._waiting: dict[str, str] = {}  # texts by kind, oldest first; only the latest, so it stays small
        self._is_sending = False  # the thread is running

    def post(self, address: str, kind: str, text: str) -> None:
        """Send the text now, or leave it for the thread in place of any other of its kind."""
        with self._changed:
            if not self._waiting and not self._is_sending:
                try:
                    _send(address, text, socket.MSG_DONTWAIT)
                    return
                except FileNotFoundError, ConnectionRefusedError:  # nobody listens
                    return
                except OSError:
                    pass
            self._waiting.pop(kind, None)
            self._waiting[kind] = text
            if not self._is_sending:
                with suppress(RuntimeError, MemoryError):  # no room for a thread: the next post tries again
                    thread = threading.Thread(
                        target=self._drain, args=[address], name="fdxd-notify", daemon=True
                    )
                    thread.start()
                    self._is_sending = True

    def _drain(self, address: str) -> None:
        """Send all that is waiting, however long the manager takes."""
        while True:
            with self._changed:
                if not self._waiting:
                    self._is_sending = False
                    self._changed.notify_all()
                    return
                oldest = next(iter(self._waiting))
                text = self._waiting.pop(oldest)
            with suppress(OSError):
                _send(address, text)

    def flush(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._is_sending, timeout_s)


_outbox = _Outbox()


def notify(*assignments: str) -> None:
    """Send assignments such as `READY=1`, now or as soon as there is room. Does nothing outside systemd."""
    address = os.environ.get("NOTIFY_SOCKET")
    if address:
        kind = " ".join(assignment.partition("=")[0] for assignment in assignments)
        _outbox.post(address, kind, "\n".join(assignments))


def flush_notifications(timeout_s: float) -> None:
    """Wait until all have been sent. Call before the process ends."""
    _outbox.flush(timeout_s)


def watchdog_s() -> float:
    """Say how long systemd waits to be fed; infinite without a watchdog."""
    own_pid = str(os.getpid())
    if os.environ.get("WATCHDOG_PID", own_pid) != own_pid:
        return math.inf
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdigit() or int(microseconds) == 0:
        return math.inf
    return int(microseconds) / 1e6
