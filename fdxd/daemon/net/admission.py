"""Bounds a listener's connections, so that forgotten ones cannot use up the daemon's descriptors.

When a listener is full, a newcomer takes the place of a connection that does no work. If there is none, the
newcomer is turned away, and ZeroMQ tries again by itself.
"""

import resource
import time
from collections.abc import Hashable
from contextlib import suppress
from enum import IntEnum

import structlog

log = structlog.get_logger()

HANDSHAKE_S = 10.0  # a connection that has not said what it is by then is closed

_GRACE_S = 0.25  # for a newcomer to begin its work, before it can lose its place
_MOST_CONNECTIONS = 512  # on one listener
_LISTENERS = 4  # that share the descriptors
_OWN_DESCRIPTORS = 64  # for files, pipes and ZeroMQ's threads
_DESCRIPTORS_FOR_A_BURST = 16384  # four times the connections that Linux lets wait at a listener


def raise_descriptor_limit() -> None:
    """Services get a low soft limit for the sake of `select`, which the daemon does not use."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def warn_of_few_descriptors() -> None:
    """On ipc, libzmq accepts a burst before anyone can be turned away, and aborts if descriptors run out."""
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft < _DESCRIPTORS_FOR_A_BURST:
        log.warning(
            "too few open files allowed",
            limit=soft,
            needed=_DESCRIPTORS_FOR_A_BURST,
            error="a burst of connections could abort the daemon; raise LimitNOFILE or ulimit -Hn",
        )


def most_connections(descriptors_each: int = 1) -> int:
    """How many one listener may have."""
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    share = (soft - _OWN_DESCRIPTORS) // _LISTENERS // descriptors_each
    return min(max(share, 2), _MOST_CONNECTIONS)


class Standing(IntEnum):
    """The lowest loses its place first."""

    GREETING = 0  # it has not finished its handshake
    IDLE = 1  # it has, but the listener could do without it
    WORKING = 2  # it keeps its place


class Admission[Guest: Hashable]:
    """Only keeps the books. Its owner closes the connections."""

    def __init__(self, name: str, most: int) -> None:
        self._name = name  # of the listener, for the log
        self._most = most  # connections
        # For each standing, its guests in order, and since when each has had it, on the monotonic clock.
        self._since_s: list[dict[Guest, float]] = [{} for _ in Standing]

    @property
    def is_full(self) -> bool:
        return sum(map(len, self._since_s)) >= self._most

    def admit(self, newcomer: Guest) -> Guest | None:
        """Returns the connection to close for it, which may be the newcomer; None if there is room."""
        leaver = None
        if self.is_full:
            log.warning("too many connections", listener=self._name, most=self._most)
            spare = self._older_than(_GRACE_S, Standing.GREETING, Standing.IDLE)
            if not spare:
                return newcomer
            leaver = spare[0]
            self.remove(leaver)
        self._since_s[Standing.GREETING][newcomer] = time.monotonic()
        return leaver

    def note(self, guest: Guest, standing: Standing) -> None:
        """A guest has been heard, and now has this standing. One that has lost its place stays out."""
        if self.remove(guest):
            self._since_s[standing][guest] = time.monotonic()

    def remove(self, guest: Guest) -> bool:
        """Returns whether it had a place."""
        return any(guests.pop(guest, None) is not None for guests in self._since_s)

    def overdue(self) -> list[Guest]:
        """Those whose handshake has taken too long."""
        return self._older_than(HANDSHAKE_S, Standing.GREETING)

    def _older_than(self, age_s: float, *standings: Standing) -> list[Guest]:
        latest_s = time.monotonic() - age_s
        return [
            guest
            for standing in standings
            for guest, since_s in self._since_s[standing].items()
            if since_s <= latest_s
        ]
