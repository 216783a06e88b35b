"""Each line's rates over a recording, gathered for its picture."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.wire.codec import Header
from fdxd.wire.playlist import Entry
from fdxd_tools.playback import Playback


@dataclass
class Rates:
    times_s: list[float] = field(default_factory=list)
    _rates_bps: list[NDArray[np.float64]] = field(default_factory=list)  # each is (direction, line)

    def add(self, time_s: float, header: Header) -> None:
        self.times_s.append(time_s)
        self._rates_bps.append(np.array([header["rate_up_bps"], header["rate_down_bps"]], float))

    def by_line_bps(self) -> NDArray[Any]:
        """Give them as (time, direction, line). A line that the channel lacked at the time has NaN."""
        lines = max((each.shape[1] for each in self._rates_bps), default=0)
        rates_bps = np.full((len(self.times_s), 2, lines), np.nan)
        for row, each in zip(rates_bps, self._rates_bps, strict=True):
            row[:, : each.shape[1]] = each
        return rates_bps


class Course(NamedTuple):
    """Times are in seconds since the first update."""

    replayed: Rates
    published: Rates
    events: list[Header]


def course_of(entries: Iterable[Entry], playback: Playback) -> Course:
    """Play a recording, and note beside its rates what the daemon published and what happened."""
    course = Course(Rates(), Rates(), [])

    def noted() -> Iterator[Entry]:
        for entry in entries:
            time_s = (entry.time_ns - playback.start_ns) / 1e9 if playback.updates else 0.0
            if entry.topic == "summary":
                course.published.add(time_s, entry.header)
            elif entry.topic == "event":
                course.events.append({"kind": entry.header["kind"], "time": time_s})
            yield entry

    playback.listener = course.replayed.add
    for _ in playback.play(noted()):
        pass
    return course
