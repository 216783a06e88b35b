"""Updates, settings, storms and failures in any order. Each allocation is audited on the channel it names."""

import itertools
from contextlib import ExitStack, nullcontext
from types import SimpleNamespace
from unittest.mock import patch

import msgspec
import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from fdxd import Channel, SolverSettings
from fdxd.config import DaemonSettings
from fdxd.daemon.intake import Intake
from fdxd.daemon.worker import Failure, Worker
from fdxd.dsb.iterate import Iterate
from fdxd.loop import loop
from fdxd.loop.driving import driver
from fdxd.loop.driving.improver import Improver
from fdxd.loop.in_force import selector
from fdxd.model.live import LiveChannel
from fdxd.problem.frozen_tables import FrozenTables
from fdxd.problem.paths import Paths
from fdxd.problem.setup import Setup
from fdxd.wire.update import Update
from fdxd_tools.reference.audit import violations
from fdxd_tools.synthetic.storms import KINDS, calm, storm
from support import binder, estimated, profile, with_alien_noise

CHANNELS = [
    estimated(binder()),
    estimated(binder(seed=3)),
    estimated(with_alien_noise(binder((30, 60, 90), echo_db=40))),
]
PROFILES = [
    profile(),
    profile(margin_db=6, min_margin_db=5),
    profile(margin_db=6, min_margin_db=5, modulo=True, coefficient_bits=14, notches_hz=((2e7, 7e7),)),
    profile(margin_db=6, min_margin_db=5, averaging=8),
]
SETTINGS = [
    *({"mode": mode} for mode in ("pd-dsb", "iwf", "co-asb", "zf")),
    *({"objective": objective} for objective in ("sum", "fair")),
    *({"transceiver": kind} for kind in ("linear", "nonlinear")),
    *({"whole_bits": whole} for whole in (False, True)),
    *({"weights_down": weight} for weight in (0.0, 4.0)),
    {"max_rate_down_bps": 5e6},
    {"min_rate_up_bps": 3e6},
]
# In the mode, while improving, in the middle of a copy or of a rewrite, and in the fallback itself.
WEAK_SPOTS = [
    (Iterate, "listen"),
    (Improver, "slice"),
    (Paths, "put"),
    (FrozenTables, "rewritten"),
    (selector, "loading"),
    (LiveChannel, "_room_for"),
]


class Daemon(RuleBasedStateMachine):
    """The real intake, worker and loop, taking turns on one thread. It is also the worker's audience."""

    lock = nullcontext()

    @initialize(
        limits=st.sampled_from(PROFILES),
        start=st.sampled_from(CHANNELS),
        at_rest=st.booleans(),
        is_large=st.booleans(),
    )
    def begin(self, limits, start, at_rest, is_large):
        self.stack, self.traps, self.sprung, self.published = ExitStack(), ExitStack(), 0, []
        ticks = itertools.count(step=1e-3)  # the share of improving goes by the clock
        self.stack.enter_context(patch.object(loop, "time", SimpleNamespace(perf_counter=ticks.__next__)))
        self.stack.enter_context(patch("fdxd.daemon.worker._GIVEN_WAY_S", (0, 0)))
        self.stack.enter_context(patch("fdxd.daemon.worker.gc"))
        if is_large:
            self.stack.enter_context(patch.object(driver, "_LARGE_WORK", 0))
            self.stack.enter_context(patch("fdxd.loop.driving.scouting._LEAST_SAVING", 0))
        setup = Setup.of(
            limits,
            SolverSettings(tolerance=1e-3, max_iterations=30, objective="fair" if is_large else "sum"),
            {},
        )
        self.intake, self.seq, self.known, self.last = Intake(lambda _: setup, DaemonSettings()), 0, {}, None
        self.worker = Worker(self.intake, loop.Loop(), self, None)
        self.unprovoked, self.has_averaged = None, False
        self.snapshot(start)
        self.work(1000 * at_rest)

    def send(self, arrays, active=None, snapshot=False):
        """Keeps its own account of the channel, which shares no code with the daemon's."""
        self.seq += 1
        try:
            self.intake.apply(Update(self.seq, snapshot, arrays, active))
        except MemoryError, ZeroDivisionError:
            return
        whole = dict(arrays) if snapshot else {name: a.copy() for name, a in self.channel.arrays().items()}
        for name in arrays.keys() - {"tone"} if not snapshot else ():
            whole[name][np.searchsorted(whole["tone"], arrays["tone"])] = arrays[name]
        kept = None if snapshot else self.channel.active
        self.channel = Channel.from_arrays(whole, kept if active is None else active)
        self.note_revision()

    def note_revision(self):
        """Only the daemon knows its mean, and that stays in the channel when averaging ends."""
        self.has_averaged |= self.intake.setup.profile.averaging > 1
        channel = self.intake.channel() if self.has_averaged else self.channel
        self.known[self.intake.revision] = channel, self.intake.setup

    def deliver(self, outcome):
        self.last = outcome
        if not isinstance(outcome, Failure):
            self.published.append(outcome.published)
        if not self.sprung:
            self.unprovoked = (
                self.unprovoked or getattr(outcome, "cause", None) or self.published[-1].header["fault"]
            )

    @rule(channel=st.sampled_from(CHANNELS))
    def snapshot(self, channel):
        self.calm = channel
        self.send(channel.arrays(), snapshot=True)

    @rule(
        names=st.sampled_from([("h_up", "h_down"), ("noise_down",), ("h_next", "noise_up"), ("error_up",)]),
        count=st.sampled_from([1, 5, 20, 64]),
        size=st.sampled_from([0.001, 0.05, 1.0]),
        seed=st.integers(0, 99),
        steps=st.integers(0, 3),
    )
    def update(self, names, count, size, seed, steps):
        rng = np.random.default_rng(seed)
        rows, arrays = rng.permutation(self.channel.tones)[:count], {}
        for name in names:
            old = getattr(self.channel, name)[rows]
            shape = old.shape if name.startswith("h_") else (count, *[1] * (old.ndim - 1))
            arrays[name] = old * np.exp(size * rng.standard_normal(shape))
        self.send({"tone": self.channel.tone[rows]} | arrays)
        self.work(steps)

    @rule(flags=st.lists(st.booleans(), min_size=4, max_size=4), steps=st.integers(0, 3))
    def lines_come_and_go(self, flags, steps):
        self.send({}, active=flags[: self.channel.lines])
        self.work(steps)

    @rule(kind=st.sampled_from(KINDS), line=st.sampled_from([0, 2, None]), steps=st.integers(0, 20))
    def weather(self, kind, line, steps):
        for arrays in (storm(self.calm, line, kind), calm(self.calm, kind)):
            self.send({"tone": self.calm.tone} | arrays)
            self.work(steps)

    @rule(keys=st.sampled_from(SETTINGS), limits=st.sampled_from([None] * 9 + PROFILES))
    def set(self, keys, limits):
        setup = self.intake.setup
        self.intake.set_setup(
            lambda _: Setup.of(limits or setup.profile, msgspec.structs.replace(setup.settings, **keys), {})
        )
        self.note_revision()

    @rule(
        spot=st.sampled_from(WEAK_SPOTS),
        error=st.sampled_from([MemoryError, ZeroDivisionError]),
        calls=st.sampled_from([(0,), (1,), (0, 1), (3,)]),
    )
    def set_trap(self, spot, error, calls):
        original, count = getattr(*spot), itertools.count()

        def trapped(*arguments):
            if next(count) in calls:
                self.sprung += 1
                raise error
            return original(*arguments)

        self.traps.enter_context(patch.object(*spot, trapped))

    @rule(steps=st.sampled_from([1, 2, 5, 1000]))
    def work(self, steps):
        for _ in range(steps):
            if self.worker._loop.resting and self.worker.revision == self.intake.revision:
                break
            self.worker.work_once()

    def teardown(self):
        """Once nothing fails any more, a retry must mend all. The audits come last, as a slow reader's do."""
        if not hasattr(self, "stack"):
            return
        with self.stack:
            self.traps.close()
            self.work(2000)
            self.worker.work_once()
            self.work(2000)
        revision, header, _ = self.last.published
        assert revision == self.intake.revision and not header["fault"] and header["status"] != "running"
        assert not self.unprovoked
        for revision, _, frozen in self.published:
            (channel, setup), allocation = self.known[revision], frozen.whole()
            assert not violations(
                channel, setup.profile, setup.settings.transceiver, allocation, setup.settings
            )


TestDaemon = Daemon.TestCase
TestDaemon.settings = settings(max_examples=25, stateful_step_count=25)
