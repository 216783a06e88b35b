"""Applies updates to the channel, each whole or not at all, and counts them."""

import threading
import time
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from fdxd.config import DaemonSettings
from fdxd.daemon.freshness import Freshness, from_unix_time, to_unix_time
from fdxd.daemon.host.boot import boot_id
from fdxd.daemon.host.memory import Budget, Extent, solver_need_bytes
from fdxd.daemon.line_limits import line_limits, may_send
from fdxd.daemon.sequences import Sequences
from fdxd.daemon.store.state import Progress
from fdxd.estimator.estimator import Learnt
from fdxd.estimator.known_channel import Flaws, KnownChannel
from fdxd.kernels.threads import using_threads
from fdxd.loop.loop import Loop
from fdxd.loop.revision import Revision
from fdxd.model.channel import Channel
from fdxd.model.checks import OPTIONAL, check_tones
from fdxd.model.errors import InputError
from fdxd.problem.setup import Setup
from fdxd.wire.codec import Header
from fdxd.wire.update import Label, Update

_LOCAL_BYTES_PER_S = 2e8  # a frame that travels more slowly leaves the cores to the solver

SetupFor = Callable[[int], Setup]  # by the number of lines, which is 0 without a channel


class Intake:
    """Owns the live channel and the setup. The main thread writes and the worker reads, under `changed`."""

    def __init__(self, setup_for: SetupFor, limits: DaemonSettings) -> None:
        self.changed = threading.Condition()  # guards the channel and the setup, and announces each revision
        self._swapping = threading.Lock()  # held, briefly, while a snapshot replaces both
        self.setup = setup_for(0)  # in force
        self._setup_for = setup_for  # gives the setup for a snapshot with another number of lines
        self.revision = Revision()  # of the channel and the setup as they are now
        self.applied = 0  # updates, since the start
        self.budget = Budget()  # says whether a channel fits in memory
        self.freshness: Freshness | None = None  # of the live channel's tones
        self.snapshot_rejection: str | None = None  # its cause, if the last snapshot was rejected
        self._limits = limits  # for `max_lines` and `max_tones`
        self._live: KnownChannel | None = None  # None before the first snapshot
        self._extent = Extent(0, 0)  # of the live channel
        self._untaken_snapshot: Channel | None = None  # the latest, until `take_snapshot`
        self._sequences = Sequences({})  # finds the gaps
        self._rejected = 0  # updates, since the start
        self._last_rejection: str | None = None  # its cause
        self._impulses = 0  # estimates that an impulse had hit; each direction counts
        self._bad_tones = 0  # summed over the estimates and both directions
        # These are on the monotonic clock.
        self.expected_until_s = 0.0  # what is on its way should have got there by then
        self._updated_s = 0.0  # when the last update arrived
        self._waiting_since_s: float | None = None  # when the oldest that the loop has not taken arrived

    def expect(self, size_bytes: int) -> None:
        """Note that so many bytes have begun to arrive or to leave, which the solver should give way to."""
        self.expected_until_s = max(self.expected_until_s, time.monotonic() + size_bytes / _LOCAL_BYTES_PER_S)

    def apply(self, update: Update) -> str | None:
        """Apply an update, and return the gap before it, if any. If it raises, nothing has changed."""
        arrived_s = time.monotonic()
        revision = Revision(
            self.revision.updates + 1, self.revision.setups, update.seq, update_source=update.source
        )
        if update.snapshot:
            self._replace_channel(update, revision, arrived_s)
        else:
            self._patch_channel(update, revision, arrived_s)
        self.applied += 1
        return self._sequences.note_applied(update.source, update.seq, update.snapshot)

    def _replace_channel(self, snapshot: Update, revision: Revision, arrived_s: float) -> None:
        extent = self._require_room_for(snapshot)  # before the checks, which make copies
        channel = snapshot.channel()
        setup = self.setup if channel.lines == self.lines else self._setup_for(channel.lines)
        setup.require_fit(channel.lines, channel.tones, channel.arrays())
        with using_threads(setup.settings.threads):
            live = KnownChannel(channel, setup.profile, snapshot.tone_step)
        freshness = Freshness(live, arrived_s)
        self.snapshot_rejection = None
        with self.changed, self._swapping:
            self.setup = setup
            self._live = live
            self._untaken_snapshot = channel
            self.freshness = freshness
            self._announce_update(revision, arrived_s)
        self._extent = extent
        self._count_flaws(live.first_flaws)

    def _require_room_for(self, snapshot: Update) -> Extent:
        """Hold a snapshot against the limits and the memory, and return its extent."""
        for name, array in snapshot.arrays.items():
            tones, *lines = np.shape(array) or (1,)
            self._limits.require_within_limits(name, tones, max(lines, default=0))
        shape = np.shape(snapshot.arrays.get("h_up", ()))
        if len(shape) != 3:  # the channel's own checks refuse it, in better words
            return self._extent
        tones = shape[0]
        if snapshot.tone_step > 1 and "tone" in snapshot.arrays:  # it speaks for every tone between its own
            tones = int(np.ptp(check_tones(snapshot.arrays["tone"]))) + 1
            self._limits.require_within_limits(
                f"the channel, with tone_step = {snapshot.tone_step},", tones, 0
            )
        extent = Extent(lines=shape[1], tones=tones).with_arrays(snapshot.arrays)
        self.budget.require_room_for_snapshot(extent, self.setup, self._extent if self._live else None)
        return extent

    def _patch_channel(self, update: Update, revision: Revision, arrived_s: float) -> None:
        """The update must fit the channel, which has passed the limits already."""
        live = self._live
        if live is None or self.freshness is None:
            raise InputError("there is no channel yet: the first update must be a snapshot")
        if not update.arrays.keys().isdisjoint(OPTIONAL):
            self.setup.require_fit(live.lines, live.tones, update.arrays)
        extent = self.budget.require_room_for_update(self._extent, self.setup, update.arrays)
        with self.changed, using_threads(self.setup.settings.threads):
            applied = live.patch(update.arrays, update.active, update.tone_step)
            self._announce_update(revision, arrived_s)
        self.freshness.note(update.arrays, applied, arrived_s)
        self._extent = extent
        self._count_flaws(applied.flaws)

    def _count_flaws(self, flaws: Flaws) -> None:
        self._impulses += flaws.impulses
        self._bad_tones += flaws.bad_tones

    def restore(
        self,
        channel: Channel,
        progress: Progress,
        learnt: Mapping[str, Learnt],
        reported_at: ArrayLike | None = None,
    ) -> None:
        """Begin with a saved channel. A mean counts as one estimate, for the cable may have moved."""
        self._limits.require_within_limits("the channel", channel.tones, channel.lines)
        self._extent = Extent(channel.lines, channel.tones).with_arrays(channel.arrays())
        self.budget.require_room(self._extent, self.setup)
        setup = self._setup_for(channel.lines)
        setup.require_fit(channel.lines, channel.tones, channel.arrays())
        live = KnownChannel(channel, setup.profile, learnt=learnt)
        if reported_at is None:
            reported_at = progress.updated_at
        revision = Revision(
            1, self.revision.setups, progress.update_seq, restored=True, update_source=progress.update_source
        )
        with self.changed:
            self._live = live
            self.setup = setup
            self._sequences = Sequences(progress.counters)
            self._updated_s = float(from_unix_time(progress.updated_at, progress.boot_id))
            self.freshness = Freshness(live, from_unix_time(reported_at, progress.boot_id))
            self._announce(revision)

    def set_setup(self, setup_for: SetupFor) -> None:
        """Take a new setup; or raise `InputError` and change nothing, if it does not fit the channel."""
        live = self._live
        setup = setup_for(self.lines)
        if live:
            setup.require_fit(live.lines, live.tones, live.names_under(setup.profile))
            if solver_need_bytes(self._extent, setup) > solver_need_bytes(self._extent, self.setup):
                self.budget.require_room(self._extent, setup)
        with self.changed:
            if setup != self.setup:
                if live and setup.profile != self.setup.profile:
                    self._live = live.under(setup.profile)
                self.setup = setup
                if live:
                    self._announce(self.revision._replace(setups=self.revision.setups + 1))
        self._setup_for = setup_for

    def count_rejection(self, label: Label, is_snapshot: bool, cause: str) -> None:
        """The update was rejected. `label` and `is_snapshot` are what could be read of its header."""
        self._rejected += 1
        self._last_rejection = cause
        if is_snapshot:
            self.snapshot_rejection = cause
        if label.seq is not None and label.source is not None:
            self._sequences.note_rejected(label.source, label.seq, is_snapshot)

    def _announce(self, revision: Revision) -> None:
        self.revision = revision
        self.expected_until_s = 0.0
        self.changed.notify()

    def _announce_update(self, revision: Revision, arrived_s: float) -> None:
        self._updated_s = arrived_s
        if self._waiting_since_s is None:
            self._waiting_since_s = arrived_s
        self._announce(revision)

    @property
    def lines(self) -> int:
        """0 without a channel."""
        return self._live.lines if self._live else 0

    def may_send(self) -> list[list[bool]]:
        """[direction][line]: whether the setup allows it a rate on the channel's tones."""
        live, setup = self._binder
        return may_send(setup.profile, setup.settings, live.lines, live.tone.tobytes()) if live else []

    @property
    def _binder(self) -> tuple[KnownChannel | None, Setup]:
        """A channel and a setup that fit each other, for the metrics' thread too."""
        with self._swapping:
            return self._live, self.setup

    @property
    def shape(self) -> tuple[int, int] | None:
        """Tones and lines."""
        return (self._live.tones, self._live.lines) if self._live else None

    def channel(self) -> Channel | None:
        """What the solver works on, with the error variances that it counts."""
        with self.changed:
            return self._live.current() if self._live else None

    def stated_channel(self) -> Channel | None:
        """The same with the error variances that were reported, which takes no counting."""
        with self.changed:
            return self._live.as_stated() if self._live else None

    def learnt(self) -> Mapping[str, Learnt]:
        """What the estimators need beside that after a restart, by direction."""
        with self.changed:
            return self._live.learnt() if self._live else {}

    def take_snapshot(self) -> Channel | None:
        """The latest snapshot, once."""
        if self._untaken_snapshot is None:  # mostly so, and then no lock is needed
            return None
        with self.changed:
            snapshot = self._untaken_snapshot
            self._untaken_snapshot = None
        return snapshot

    def progress(self) -> Progress | None:
        if self._live is None:
            return None
        return Progress(
            update_seq=self.revision.update_seq,
            updated_at=float(to_unix_time(self._updated_s)),
            counters=self._sequences.last_taken(),
            update_source=self.revision.update_source,
            boot_id=boot_id(),
        )

    def hand_to(self, loop: Loop) -> float | None:
        """Let the loop copy what has changed. Returns when the oldest update in that arrived, if any."""
        with self.changed:
            assert self._live is not None
            since_s = self._waiting_since_s
            self._waiting_since_s = None
            channel, changes = self._live.take()
            loop.change(channel, self.setup, changes, self.revision)
            return since_s

    def _ages(self, stale_after_s: float) -> Header:
        live = self._live
        freshness = self.freshness
        ages_s = freshness.line_ages_s() if freshness else ()
        if live is None or freshness is None or len(ages_s) != live.lines:  # a snapshot may be coming in
            return {"matrices_age_s": None, "noise_age_s": None, "stale": False, "stale_lines": []}
        ages_s = np.asarray(ages_s)
        active = live.line_is_active
        oldest_s = float(ages_s[active].max() if active.any() else ages_s.max())
        return {
            "matrices_age_s": oldest_s,
            "noise_age_s": freshness.noise_age_s(),
            "stale": 0 < stale_after_s < oldest_s,
            "stale_lines": np.flatnonzero(active & (ages_s > stale_after_s)).tolist()
            if stale_after_s
            else [],
        }

    def report(self, stale_after_s: float) -> Header:
        """Its part of the status. Matrices older than `stale_after_s` are stale, unless that is 0."""
        live, setup = self._binder
        return {
            "mode": setup.settings.mode,
            "transceiver": setup.settings.transceiver,
            "weights_up": setup.settings.weights_up,
            "weights_down": setup.settings.weights_down,
            "lines": live.lines if live else 0,
            "tones": live.tones if live else 0,
            "active": live.line_is_active.tolist() if live else [],
            "limits": line_limits(setup.profile, setup.settings, live.lines) if live else {},
            "channel_age_s": time.monotonic() - self._updated_s if live else None,
            **self._ages(stale_after_s),
            "scatter_up_db": live.scatter_db("up") if live else [],
            "scatter_down_db": live.scatter_db("down") if live else [],
            "restored": self.revision.restored,
            "update_seq": self.revision.update_seq,
            "update_source": self.revision.update_source,
            "updates_applied": self.applied,
            "updates_rejected": self._rejected,
            "updates_missed": self._sequences.missed,
            "last_rejection": self._last_rejection,
            "gaps": self._sequences.gaps,
            "impulses": self._impulses,
            "bad_tones": self._bad_tones,
        }
