"""Plays a recording through the daemon's own intake and loop, with no sockets and no wall clock."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import count
from typing import Any, NamedTuple

from fdxd.config import Config
from fdxd.daemon.intake import Intake
from fdxd.daemon.live_config import LiveConfig
from fdxd.daemon.net.rewrites import Rewrites
from fdxd.daemon.store.state import parse_state
from fdxd.loop.loop import Loop
from fdxd.model.errors import InputError
from fdxd.model.profile_warnings import profile_warnings
from fdxd.wire.codec import Header
from fdxd.wire.playlist import Entry
from fdxd.wire.update import Update

# A piece of the loop's work counts as lasting so long, and between two updates it does as many as then fit.
# That is about half the pace of the daemon on two cores.
_PIECE_S = 2e-3
_PIECE_S_PER_ENTRY = 8e-8  # and so much more for each entry of a matrix


class Settings(NamedTuple):
    """What to play a recording under."""

    config: Config  # for as long as the recording has given none
    is_binding: bool  # it then takes the place of the recorded file
    changes: Mapping[str, Any] = {}  # `[solver]` keys on top of either


class Answered(NamedTuple):
    """An update, and what was in force by the time that the next one came."""

    time_s: float  # since the first
    header: Header  # of the allocation, with the update's `update_seq` and `update_source`
    tones_rewritten: int  # since the update before


class Playback:
    """The same entries and settings give the same tables, bit for bit."""

    def __init__(self, settings: Settings, notice: Callable[[str], None]) -> None:
        self.config = LiveConfig(settings.config).with_set(dict(settings.changes))  # in force
        self.rewrites = Rewrites()  # has the tables in force
        self.header: Header = {}  # of those
        self.updates = 0
        self.start_ns = 0  # when the first of those came
        self.listener: Callable[[float, Header], None] | None = None  # hears of each allocation and its time
        self._settings = settings
        self._notice = notice
        self._has_recorded_settings = False
        self._intake: Intake | None = None  # made for the first update, under the settings as they are then
        self._loop = Loop(clock_s=partial(next, count(step=_PIECE_S)))
        self._now_s = 0.0  # how far the loop has worked, since the first update
        self._allocations = 0
        self._warnings: set[str] = set()  # that were given

    @property
    def intake(self) -> Intake:
        assert self._intake is not None
        return self._intake

    def play(self, entries: Iterable[Entry], until_s: float = float("inf")) -> Iterator[Answered]:
        """Answer each update up to that time after the first, and then come to rest."""
        arrived_s, rewritten = 0.0, 0
        for entry in entries:
            time_s = (entry.time_ns - self.start_ns) / 1e9 if self.updates else 0.0
            if time_s > until_s:
                break
            if entry.topic == "settings":
                self._work_until(time_s)
                self._take_settings(entry.header)
            elif entry.topic == "update":
                self._work_until(time_s)
                if self.updates:
                    yield Answered(arrived_s, self.header, self.rewrites.count - rewritten)
                arrived_s, rewritten = time_s, self.rewrites.count
                self._take_update(entry)
        self._work_until(float("inf"))
        yield Answered(arrived_s, self.header, self.rewrites.count - rewritten)

    def _take_settings(self, recorded: Header) -> None:
        self._has_recorded_settings = True
        config = LiveConfig.from_recorded(recorded)
        if self._settings.is_binding:  # as after a reload: what was changed by `set` stays
            config = LiveConfig(self._settings.config).with_overrides(config.overrides)
        self.config = config.with_set(dict(self._settings.changes))
        if self._intake:
            revision = self._intake.revision
            self._intake.set_setup(self.config.setup)
            if self._intake.revision != revision:
                self._answer()

    def _take_update(self, entry: Entry) -> None:
        if self._intake is None:
            self.start_ns = entry.time_ns
            self._intake = Intake(self.config.setup, self.config.file.daemon, lambda: self._now_s)
            if not (self._has_recorded_settings or self._settings.is_binding):
                taken = self._settings.config.path or "the defaults; give the daemon's with --config"
                self._notice(f"the recording holds no settings, so it is played under {taken}")
        try:
            checkpoint = parse_state(entry.state).checkpoint if entry.state else None
            if checkpoint:
                self._intake.restore(checkpoint)
            else:
                self._intake.apply(Update.from_message(entry.header, entry.arrays))
        except InputError as error:
            raise InputError(f"update {entry.header.get('seq')}: {error}") from None
        self.updates += 1
        self._answer()
        self._warn_of_the_snapshot()

    def _warn_of_the_snapshot(self) -> None:
        setup, snapshot = self.intake.setup, self.intake.take_snapshot()
        for warning in profile_warnings(setup.profile, setup.settings, snapshot) if snapshot else ():
            if warning not in self._warnings:
                self._warnings.add(warning)
                self._notice(f"warning: {warning}")

    def _answer(self) -> None:
        self.intake.hand_to(self._loop)
        while not self._work_once():
            pass

    def _work_until(self, time_s: float) -> None:
        while not self._loop.resting and self._now_s < time_s:
            self._work_once()
        self._now_s = time_s

    def _work_once(self) -> bool:
        """Do the loop's next piece of work. Returns whether that has published an allocation."""
        tones, lines = self.intake.shape or (0, 0)
        self._now_s += _PIECE_S + _PIECE_S_PER_ENTRY * tones * lines**2
        published = self._loop.advance()
        if published:
            revision = published.revision
            self._allocations += 1
            self.rewrites.note(self._allocations, published.tables)
            self.header = published.header | {
                "update_seq": revision.update_seq,
                "update_source": revision.update_source,
            }
            if self.listener:
                self.listener(self._now_s, self.header)
            if self.header["fault"]:
                self._notice(f"update {revision.update_seq}: {self.header['fault']}")
        return published is not None
