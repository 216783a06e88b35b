"""What happened: events and each line's rates, kept across restarts."""

import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import msgspec

from fdxd.daemon.history.event_log import Event, EventLog
from fdxd.daemon.history.history_store import Entry, HistoryStore
from fdxd.daemon.history.rate_log import PERIOD_S, RateLog
from fdxd.daemon.host.boot import since_boot_s
from fdxd.wire.codec import Arrays, Header

_CLOCK_STEP_S = 2.0  # a smaller one is ignored until they add up
_DISK_PATIENCE_S = 3.0


class History:
    """Any thread may `note`. The rest is for the main thread.

    When the wall clock steps, the new time is taken to be the right one, and all since the start moves with
    it. What earlier starts saved keeps its times and its place.
    """

    def __init__(
        self,
        folder: Path | None,
        wall_s: Callable[[], float] = time.time,
        steady_s: Callable[[], float] = since_boot_s,
    ) -> None:
        self._store = HistoryStore(folder)  # keeps the file
        self.writer = self._store.writer  # knows whether the last save worked
        self.listener: Callable[[Event], None] = lambda event: None  # hears of events, and of their counts
        self._wall_s = wall_s  # the clock that gives Unix time, and may step
        self._steady_s = steady_s  # a clock that never steps
        self._offset_s = wall_s() - steady_s()  # from the steady clock to the history's times
        self._save_due_s = steady_s() + PERIOD_S  # on the steady clock
        self._is_first_tick = True  # of this start
        events, periods = self._store.load()
        self._lock = threading.Lock()  # guards the events
        self._events = EventLog(events)  # of this start and earlier ones
        self._rates = RateLog(periods)  # likewise
        self._events.tidy(self._now())

    def _now(self) -> float:
        return self._steady_s() + self._offset_s

    def note(self, kind: str, text: str, line: int | None = None) -> None:
        with self._lock:
            event = self._events.add(self._now(), kind, text, line)
        if event.count.bit_count() == 1:  # a flood is passed on ever more seldom
            self.listener(event)

    def tick(self, up_bps: Sequence[float], down_bps: Sequence[float]) -> None:
        """Take this second's rates, if there are any, and save if that is due."""
        with self._lock:
            step_s = self._wall_s() - self._now()
            if abs(step_s) >= _CLOCK_STEP_S:
                self._follow_clock(step_s)
            self._events.tidy(self._now())
        if up_bps:
            self._rates.add(self._now(), up_bps, down_bps)
        if self._steady_s() >= self._save_due_s:
            self._save_due_s = self._steady_s() + PERIOD_S
            self._save(*self._rates.end_period())
        elif self._is_first_tick:  # or a daemon that keeps dying young would leave no trace
            self._save()
        self._is_first_tick = False

    def _follow_clock(self, step_s: float) -> None:
        self._offset_s += step_s
        self._events.shift(step_s)
        self._rates.shift(step_s)
        self._store.outdate()
        text = f"the clock stepped by {step_s:+.0f} s, and the times since the start with it"
        self._events.add(self._now(), "clock", text)

    def _save(self, *periods: Entry) -> None:
        with self._lock:
            self._store.save(
                [*self._events.take_unsaved(), *periods],
                lambda: [*self._events.events(), *self._rates.periods],
            )

    def close(self) -> None:
        """Save what is left, and the last minutes second by second."""
        self._rates.end_period()
        if self.writer.wait(_DISK_PATIENCE_S):
            self._save(*self._rates.detailed())
            self.writer.wait(_DISK_PATIENCE_S)

    def reply(self) -> tuple[Header, Arrays]:
        with self._lock:
            events = self._events.events()
        return {"events": msgspec.to_builtins(events)}, self._rates.arrays()
