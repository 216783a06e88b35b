"""Holds the channel and the setup, and names each state of them."""

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from fdxd.config import DaemonSettings
from fdxd.daemon.freshness import Freshness, from_unix_time, to_unix_time
from fdxd.daemon.host.boot import boot_id
from fdxd.daemon.host.memory import Extent
from fdxd.daemon.origin import Origin
from fdxd.daemon.room import Room
from fdxd.daemon.store.state import Checkpoint, Progress
from fdxd.estimator.both_ways import Applied
from fdxd.estimator.known_channel import KnownChannel
from fdxd.estimator.noise.stage import InForce
from fdxd.kernels.threads import using_threads
from fdxd.loop.loop import Loop
from fdxd.loop.revision import Revision
from fdxd.model.channel import Channel
from fdxd.model.checks import OPTIONAL
from fdxd.model.errors import InputError
from fdxd.problem.setup import Setup
from fdxd.wire.update import Update

_LOCAL_BYTES_PER_S = 2e8  # a frame that travels more slowly leaves the cores to the solver

SetupFor = Callable[[int], Setup]  # by the number of lines, which is 0 without a channel


class Situation(NamedTuple):
    """Parts that fit each other. They are replaced together, so any thread may read them."""

    setup: Setup
    known: KnownChannel | None = None  # None before the first snapshot
    freshness: Freshness | None = None  # of its tones; likewise


class Intake:
    """The main thread writes and the worker reads, under `changed`."""

    def __init__(
        self, setup_for: SetupFor, limits: DaemonSettings, clock_s: Callable[[], float] = time.monotonic
    ) -> None:
        self._clock_s = clock_s  # times the hold of noise
        self.changed = threading.Condition()  # guards the channel and the setup, and announces each revision
        self.situation = Situation(setup_for(0))  # as it is now
        self.revision = Revision()  # names that
        self.room = Room(limits)  # says what fits
        self.origin = Origin()  # of the channel
        self._setup_for = setup_for  # gives the setup for a snapshot with another number of lines
        self._untaken_snapshot: Channel | None = None  # the latest, until `take_snapshot`
        # These are on the monotonic clock.
        self.expected_until_s = 0.0  # what is on its way should have got there by then
        self._waiting_since_s: float | None = None  # when the oldest that the loop has not taken arrived

    @property
    def setup(self) -> Setup:
        return self.situation.setup

    @property
    def shape(self) -> tuple[int, int] | None:
        """Tones and lines."""
        known = self.situation.known
        return (known.tones, known.lines) if known else None

    @property
    def lines(self) -> int:
        """0 without a channel."""
        known = self.situation.known
        return known.lines if known else 0

    @property
    def matrix_bytes(self) -> int:
        """The size of one direction's matrices, in single precision."""
        known = self.situation.known
        return 8 * known.tones * known.lines**2 if known else 0

    def expect(self, size_bytes: int) -> None:
        """Note that so many bytes have begun to arrive or to leave, which the solver should give way to."""
        self.expected_until_s = max(self.expected_until_s, time.monotonic() + size_bytes / _LOCAL_BYTES_PER_S)

    def apply(self, update: Update, in_force: InForce | None = None) -> Applied:
        """Apply an update. Its SNRs need the tables `in_force`. If it raises, nothing has changed."""
        arrived_s = time.monotonic()
        if not update.snapshot:
            return self._patch_channel(update, arrived_s, in_force)
        extent = self.room.for_snapshot(update, self.setup)  # before the checks, which make copies
        channel = update.channel()
        known = self.situation.known
        may_resume = update.resume and not self.origin.is_replayed
        if not (may_resume and known and known.is_like(channel, update.tone_step)):
            return self._replace_channel(update, channel, extent, arrived_s)
        whole = replace(update, active=channel.line_is_active, training=channel.line_is_training)
        with self.changed:  # so that the solver takes nothing in between
            applied = self._patch_channel(whole, arrived_s, None)
            # What looks like an impulse may as well be a cable that has moved while nobody was watching.
            if applied.flaws.impulses:
                return self._replace_channel(update, channel, extent, arrived_s)
        return applied

    def _replace_channel(
        self, snapshot: Update, channel: Channel, extent: Extent | None, arrived_s: float
    ) -> Applied:
        setup = self.setup if channel.lines == self.lines else self._setup_for(channel.lines)
        setup.require_fit(channel.lines, channel.tones, channel.arrays())
        with using_threads(setup.settings.threads):
            known = KnownChannel(channel, setup.profile, snapshot.tone_step)
        situation = Situation(setup, known, Freshness(known, arrived_s, arrived_s))
        with self.changed:
            self.situation = situation
            self._untaken_snapshot = channel
            self._announce_update(snapshot, arrived_s)
        self.room.extent = extent
        return Applied(slice(None), flaws=known.first_flaws)

    def _patch_channel(self, update: Update, arrived_s: float, in_force: InForce | None) -> Applied:
        setup, known, freshness = self.situation
        if known is None or freshness is None:
            raise InputError("there is no channel yet: the first update must be a snapshot")
        if not update.arrays.keys().isdisjoint(OPTIONAL):
            setup.require_fit(known.lines, known.tones, update.arrays)
        extent = self.room.for_update(update, setup)
        with self.changed, using_threads(setup.settings.threads):
            applied = known.patch(
                update.arrays, update.active, update.tone_step, self._clock_s(), in_force, update.training
            )
            self._announce_update(update, arrived_s)
        freshness.note(update.arrays, applied, arrived_s)
        self.room.extent = extent
        return applied

    def restore(self, saved: Checkpoint) -> None:
        """Go on from a checkpoint."""
        channel, progress = saved.channel, saved.progress
        extent = self.room.for_saved(channel, self.setup)
        setup = self._setup_for(channel.lines)
        setup.require_fit(channel.lines, channel.tones, channel.arrays())
        noise = {way: books.later_by(self._clock_s()) for way, books in saved.noise.items()}
        known = KnownChannel(channel, setup.profile, learnt=saved.learnt, noise=noise)
        reported_at = progress.updated_at if saved.reported_at is None else saved.reported_at
        updated_s = float(from_unix_time(progress.updated_at, progress.boot_id))
        freshness = Freshness(known, from_unix_time(reported_at, progress.boot_id), updated_s)
        with self.changed:
            self.situation = Situation(setup, known, freshness)
            self.origin = Origin(progress.is_replayed)
            updates, setups, *_ = self.revision
            self._announce(Revision(updates + 1, setups, progress.update_seq, True, progress.update_source))
        self.room.extent = extent

    def set_setup(self, setup_for: SetupFor) -> None:
        """Take a new setup; or raise `InputError` and change nothing, if it does not fit the channel."""
        before, known, freshness = self.situation
        setup = setup_for(self.lines)
        if known:
            setup.require_fit(known.lines, known.tones, known.names_under(setup.profile))
        self.room.for_setup(setup, before)
        with self.changed:
            if setup != before:
                if known and setup.profile != before.profile:
                    known = known.under(setup.profile)
                self.situation = Situation(setup, known, freshness)
                if known:
                    self._announce(self.revision._replace(setups=self.revision.setups + 1))
        self._setup_for = setup_for

    def _announce(self, revision: Revision) -> None:
        self.revision = revision
        self.expected_until_s = 0.0
        self.changed.notify()

    def _announce_update(self, update: Update, arrived_s: float) -> None:
        if self._waiting_since_s is None:
            self._waiting_since_s = arrived_s
        self.origin.note(update)
        updates, setups, *_ = self.revision
        self._announce(Revision(updates + 1, setups, update.seq, update_source=update.source))

    def channel(self) -> Channel | None:
        """What the solver works on, with the error variances that it counts."""
        with self.changed:
            return self.situation.known.current() if self.situation.known else None

    def checkpoint(self, counters: Mapping[str, int], is_exact: bool = True) -> Checkpoint | None:
        """All that it takes to go on from here. `counters` are the last `seq` of each source.

        One that is not exact leaves out the solved channel, and takes half the time and memory to copy.
        """
        with self.changed:
            _, known, freshness = self.situation
            if known is None or freshness is None:
                return None
            progress = Progress(
                update_seq=self.revision.update_seq,
                updated_at=float(to_unix_time(freshness.updated_s)),
                counters=dict(counters),
                update_source=self.revision.update_source,
                boot_id=boot_id(),
                is_replayed=self.origin.is_replayed,
            )
            noise = {way: books.later_by(-self._clock_s()) for way, books in known.noise.items()}
            learnt = known.learnt(with_solved=is_exact)
            return Checkpoint(progress, known.as_stated(), learnt, freshness.reported_at(), noise)

    def take_snapshot(self) -> Channel | None:
        """The latest snapshot, once."""
        if self._untaken_snapshot is None:  # mostly so, and then no lock is needed
            return None
        with self.changed:
            snapshot = self._untaken_snapshot
            self._untaken_snapshot = None
        return snapshot

    def hand_to(self, loop: Loop) -> float | None:
        """Let the loop copy what has changed. Returns when the oldest update in that arrived, if any."""
        with self.changed:
            assert self.situation.known is not None
            since_s = self._waiting_since_s
            self._waiting_since_s = None
            channel, changes = self.situation.known.take()
            loop.change(channel, self.setup, changes, self.revision)
            return since_s
