"""The history's events. A flood is counted, and takes room only from its own like."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import msgspec

from fdxd.wire.text import printable

MAX_EVENTS = 2000
_SPARE_EVENTS = 100  # dropped beyond need, so that few ticks have to choose
_MAX_TEXT_LENGTH = 300
_BURST = 10  # events of a run that are kept one by one
_FLOODING_KINDS = ("rejected", "gap", "fault", "rate")  # these change nothing, so their order matters less
_QUIET_S = 60.0  # ends a run
_MAX_RUNS = 8  # of one kind at once; further wordings share a run
_OUTDATED_S = 2 * 86400
_NUMBER = re.compile(r"-?\d+")


class Event(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    id: int  # rises in the order of arrival, whatever the clock does
    time: float  # Unix seconds
    kind: str  # such as `start`, `set` or `rate`
    text: str  # for people
    line: int | None = None  # that it concerns, if it is about one
    count: int = 1  # how many it stands for; the text is the last one's
    last_time: float | None = None  # Unix seconds of the last, if more than one


@dataclass
class _Run:
    """Events of one kind and topic that follow each other closely."""

    latest: Event  # the one that a repeat is counted in
    length: int = 1  # events kept one by one


def _topic(text: str, line: int | None) -> int | str:
    """What the events of one flood have in common: their line, or else their words without the numbers."""
    return _NUMBER.sub("", text) if line is None else line


def _last_time(event: Event) -> float:
    return event.last_time or event.time


class EventLog:
    def __init__(self, saved: Iterable[Event] = ()) -> None:
        self._events = {event.id: event for event in saved}  # by id
        self._topics = {event.id: _topic(event.text, event.line) for event in self._events.values()}  # by id
        self._first_id = max(self._events, default=0) + 1  # of this start
        self._next_id = self._first_id  # for the next new event
        self._runs: dict[str, dict[int | str, _Run]] = defaultdict(dict)  # by kind and topic
        self._unsaved: set[int] = set()  # the ids that are new or counted up since `take_unsaved`

    def add(self, time: float, kind: str, text: str, line: int | None = None) -> Event:
        """Returns the new event, or the one that it is counted in."""
        text = printable(text[:_MAX_TEXT_LENGTH])[:_MAX_TEXT_LENGTH]
        runs = self._runs[kind]
        topic = _topic(text, line)
        if topic not in runs and line is None and len(runs) >= _MAX_RUNS:
            topic = ""
        run = runs.get(topic)
        if run and self._joins(run, text):
            event = msgspec.structs.replace(run.latest, text=text, count=run.latest.count + 1, last_time=time)
            run.latest = event
        else:
            event = Event(self._next_id, time, kind, text, line)
            self._next_id += 1
            runs[topic] = _Run(event, run.length + 1 if run else 1)
        self._events[event.id] = event
        self._topics[event.id] = topic
        self._unsaved.add(event.id)
        return event

    def _joins(self, run: _Run, text: str) -> bool:
        """Whether an event is counted in the run's latest. Only a flood's may pass over other events."""
        is_flood = run.length > _BURST
        if run.latest.id == self._next_id - 1:
            return is_flood or run.latest.text == text
        return is_flood and run.latest.kind in _FLOODING_KINDS

    def tidy(self, time: float) -> None:
        """End the runs that have gone quiet, and keep within `MAX_EVENTS`."""
        for runs in self._runs.values():
            for topic in [topic for topic, run in runs.items() if time - _last_time(run.latest) > _QUIET_S]:
                del runs[topic]
        if len(self._events) > MAX_EVENTS:
            for dropped in self._least_missed(len(self._events) - MAX_EVENTS + _SPARE_EVENTS, time):
                del self._events[dropped]
                del self._topics[dropped]

    def _least_missed(self, count: int, time: float) -> list[int]:
        """The outdated events; then the oldest of the most common topic of the most common kind."""
        ids: list[int] = []
        kinds: dict[str, dict[int | str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for event in self._events.values():
            if time - _last_time(event) > _OUTDATED_S:
                ids.append(event.id)
            else:
                kinds[event.kind][self._topics[event.id]].append(event.id)
        sizes = {kind: sum(map(len, topics.values())) for kind, topics in kinds.items()}
        while len(ids) < count:
            kind = max(sizes, key=sizes.__getitem__)
            most_common = max(kinds[kind].values(), key=len)
            ids.append(most_common.pop(0))
            sizes[kind] -= 1
        return ids[:count]

    def shift(self, step_s: float) -> None:
        """Move the events since the start by a step of the clock."""

        def moved(event: Event) -> Event:
            last_time = None if event.last_time is None else event.last_time + step_s
            return msgspec.structs.replace(event, time=event.time + step_s, last_time=last_time)

        self._events |= {key: moved(event) for key, event in self._events.items() if key >= self._first_id}
        for runs in self._runs.values():
            for run in runs.values():
                run.latest = moved(run.latest)

    def events(self) -> list[Event]:
        """Oldest first."""
        return [self._events[key] for key in sorted(self._events)]

    def take_unsaved(self) -> list[Event]:
        """Those that are new or counted up since the last call."""
        unsaved = self._unsaved
        self._unsaved = set()
        return [self._events[key] for key in sorted(unsaved) if key in self._events]
