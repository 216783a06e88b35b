"""Finds the history's events in how the status changes from second to second."""

from collections.abc import Callable

from fdxd.daemon.history.history import History
from fdxd.model.checks import WAYS
from fdxd.wire.codec import Header

_RATE_MOVE = 0.2  # of the rate last reported
_COLD_KEYS = ("lines", "tones", "transceiver")  # of the status: a change of any starts the solver cold
_MOST_COLD_CHECKS = 30  # a large binder climbs for minutes, but is near its rate by then
# The troubles whose beginning and end are events. Each of the others has an event where it arises.
_ENDS = {
    "stale": "no longer stale",
    "unmet": "the minimum rate is no longer unmet",
    "silent": "no longer silent",
    "disk": "all files can be written again",
    "crashing": "no longer crashing",
}
_OF_RATES = ("unmet", "silent")

_Subject = tuple[str, int | None]  # a trouble's kind, and its line


def _mbps(rate_bps: float) -> str:
    return f"{rate_bps / 1e6:.{1 if rate_bps >= 1e6 else 3}f}"


class StatusWatch:
    def __init__(self, history: History, raise_event: Callable[[str, str, int | None], None]) -> None:
        self._history = history  # takes the events and the rates
        self._raise_event = raise_event  # also tells the log and the subscribers
        self._inactive: set[int] = set()  # lines, at the last check
        self._troubles: set[_Subject] = set()  # those whose beginning was noted, and whose end was not
        self._reported_bps: dict[str, list[float]] = {way: [] for way in WAYS}  # each line's, as last told
        self._solved: list[object] = []  # the values of `_COLD_KEYS` at the last check
        self._cold_checks_left = 0  # for so many more at most, the rates are a cold start's

    def check(self, status: Header) -> None:
        # A solve that is still climbing passes through rates that mean nothing.
        is_calm = status["settled"] or status["state"] != "running"
        self._check_active(status["active"])
        self._check_rates(status, is_calm)
        self._check_troubles(status["troubles"], is_calm)
        if self._is_starting_cold(status, is_calm):
            self._history.tick((), ())
        else:
            self._history.tick(status["rate_up_bps"], status["rate_down_bps"])

    def _is_starting_cold(self, status: Header, is_calm: bool) -> bool:
        solved = [status[key] for key in _COLD_KEYS]
        if solved != self._solved:
            self._solved = solved
            self._cold_checks_left = _MOST_COLD_CHECKS
        if is_calm and not status["pending"]:
            self._cold_checks_left = 0
        self._cold_checks_left = max(self._cold_checks_left - 1, 0)
        return self._cold_checks_left > 0

    def _check_troubles(self, troubles: list[Header], is_calm: bool) -> None:
        texts = {(each["kind"], each.get("line")): each["text"] for each in troubles if each["kind"] in _ENDS}
        for kind, line in sorted(self._troubles - texts.keys(), key=str):
            self._troubles.remove((kind, line))
            self._history.note(kind, _ENDS[kind], line)
        for (kind, line), text in texts.items():
            if (kind, line) in self._troubles or (kind in _OF_RATES and not is_calm):
                continue
            self._troubles.add((kind, line))
            if kind == "stale":
                self._raise_event(kind, text, line)
            else:
                self._history.note(kind, text, line)

    def _check_active(self, active: list[bool]) -> None:
        before = self._inactive
        self._inactive = {line for line, is_on in enumerate(active) if not is_on}
        for line in sorted(before ^ self._inactive):
            if line < len(active):
                self._history.note("active", "active again" if active[line] else "inactive", line)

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
