"""A recording at its own pace."""

import time
from collections.abc import Iterable, Iterator

from fdxd.wire.playlist import Entry


def paced(recording: Iterable[Entry], speed: float) -> Iterator[Entry]:
    """Each update when it is due, `speed` times faster than it was recorded; with 0, at once."""
    due_s, previous_ns = 0.0, None
    for recorded in recording:
        if previous_ns is None:
            due_s = time.monotonic()
        elif speed:
            due_s += max(recorded.time_ns - previous_ns, 0) / 1e9 / speed
            time.sleep(max(due_s - time.monotonic(), 0))
        previous_ns = recorded.time_ns
        yield recorded
