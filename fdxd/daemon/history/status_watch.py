"""Finds the history's events in how the status changes from second to second."""

from collections.abc import Callable

from fdxd.daemon.history.history import History
from fdxd.model.checks import WAYS
from fdxd.wire.codec import Header

_RATE_MOVE = 0.2  # of the rate last reported


def _mbps(rate_bps: float) -> str:
    return f"{rate_bps / 1e6:.{1 if rate_bps >= 1e6 else 3}f}"


class StatusWatch:
    def __init__(self, history: History, raise_event: Callable[[str, str], None]) -> None:
        self._history = history  # takes the events and the rates
        self._raise_event = raise_event  # also tells the log and the subscribers
        self._is_stale = False  # at the last check
        self._inactive: set[int] = set()  # lines, at the last check
        self._unmet: set[str] = set()  # minimum rates that were reported as unmet, such as `down:1`
        self._reported_bps: dict[str, list[float]] = {way: [] for way in WAYS}  # each line's, as last told

    def check(self, status: Header) -> None:
        self._check_age(status)
        self._check_active(status["active"])
        # A solve that is still climbing passes through rates that mean nothing.
        is_calm = status["settled"] or status["state"] != "running"
        self._check_rates(status, is_calm)
        self._check_minimums(set(status["unmet"]), len(status["rate_up_bps"]), is_calm)
        self._history.tick(status)

    def _check_age(self, status: Header) -> None:
        was_stale = self._is_stale
        self._is_stale = status["stale"]
        if self._is_stale and not was_stale:
            age = f"the oldest tone's matrices are {status['matrices_age_s']:.1f} s old"
            self._raise_event("stale", f"{age}, above daemon.stale_after_s")
        elif was_stale and not self._is_stale:
            self._history.note("stale", "the channel is no longer stale")

    def _check_active(self, active: list[bool]) -> None:
        before = self._inactive
        self._inactive = {line for line, is_on in enumerate(active) if not is_on}
        for line in sorted(before ^ self._inactive):
            if line < len(active):
                self._history.note("active", "active again" if active[line] else "inactive", line)

    def _check_minimums(self, unmet: set[str], lines: int, is_calm: bool) -> None:
        before = self._unmet
        self._unmet = unmet if is_calm else unmet & before
        for name in sorted(before ^ self._unmet):
            way, line = name.split(":")
            if int(line) < lines:
                state = "not met" if name in unmet else "no longer unmet"
                self._history.note("unmet", f"the minimum rate {way} is {state}", int(line))

    def _check_rates(self, status: Header, is_calm: bool) -> None:
        moves: dict[int, list[str]] = {}
        for way in WAYS:
            rates_bps = status[f"rate_{way}_bps"]
            reported_bps = self._reported_bps[way]
            if len(rates_bps) != len(reported_bps):  # another binder, whose lines have no past
                self._reported_bps[way] = list(rates_bps) if is_calm else []
                continue
            for line, (old, new) in enumerate(zip(reported_bps, rates_bps, strict=True)):
                if new != old and abs(new - old) >= _RATE_MOVE * old:
                    moves.setdefault(line, []).append(f"{way} from {_mbps(old)} to {_mbps(new)} Mbit/s")
                    reported_bps[line] = new
        for line, texts in sorted(moves.items()):
            self._history.note("rate", ", ".join(texts), line)
