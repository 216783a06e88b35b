"""Mistreats a real daemon for a while, and audits every allocation that it publishes."""

import signal
import statistics
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import cycle, tee
from typing import Any

import msgspec
import numpy as np
import zmq

from fdxd.config import Config
from fdxd.estimator.averager import Averager
from fdxd.model.channel import Channel
from fdxd.model.errors import InputError
from fdxd.model.live import LiveChannel
from fdxd.model.profile import Profile
from fdxd.problem.setup import Setup
from fdxd.wire.codec import Header, encode
from fdxd.wire.update import TOPIC, Update
from fdxd_tools.objective import objective_bps
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.rig.watcher import Watcher
from fdxd_tools.synthetic.binder import SCENARIOS, thinned, tones_of
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.noises import Noises, measured_snrs
from fdxd_tools.synthetic.receivers import Receivers
from fdxd_tools.synthetic.storms import KINDS, calm, storm
from fdxd_tools.synthetic.timeline import timeline

_EVERY = 16  # few enough tones for the auditor to keep up with the daemon
_UPDATES_PER_S = 20
_WHOLE_EVERY = 8  # updates; with averaging, so often there is also an estimate of every tone
_BINDER = SCENARIOS["building-short"]
_STORM_S = 3.0  # a storm passes when the daemon rests, or after this long
_MOST_HOLD_S = 2.0  # so that held noise also ends, again and again
_NOISE_SCATTER_DB = 0.5  # with `noise_averaging`
_MOST_ESTIMATES = 256  # that are sent at once; the publisher queues 1000
_PATIENCE_S = 60.0  # for the daemon to rest before and after a storm
_RATE_KEYS = ("min_rate_up_bps", "min_rate_down_bps", "max_rate_up_bps", "max_rate_down_bps")


def _table(struct: Any) -> dict[str, Any]:
    """As TOML, which has no nil."""
    table = {key: value for key, value in msgspec.structs.asdict(struct).items() if value is not None}
    return table | {"group": list(map(_table, table["group"]))} if "group" in table else table


def _thinned(config: Config) -> Config:
    """Powers and rates for one tone in `_EVERY`, and a short hold."""
    rates = {key: np.divide(getattr(config.solver, key), _EVERY).tolist() for key in _RATE_KEYS}
    hold_s = min(config.profile.noise_hold_s, _MOST_HOLD_S)
    profile = msgspec.structs.replace(thinned(config.profile, _EVERY), noise_hold_s=hold_s)
    return replace(config.with_solver(**rates), profile=profile)


def _damaged(update: Update, rng: np.random.Generator) -> list[Any]:
    frames = [bytes(frame) for frame in update.frames()]
    poisoned = {name: a if name == "tone" else np.full_like(a, np.inf) for name, a in update.arrays.items()}
    return [
        frames[:-1],
        [*frames[:-1], frames[-1][:-3]],
        [rng.bytes(40), *frames[1:]],
        replace(update, arrays=poisoned).frames(),
        encode({"seq": update.seq, "snapshot": False}, {**update.arrays, "h_sideways": [1]}),
    ][rng.integers(5)]


def _receivers(profile: Profile, seed: int) -> Receivers:
    """With the faults that this profile has a remedy for."""
    receivers = Receivers(tone_spacing_hz=profile.tone_spacing_hz, seed=seed)
    if profile.align_phases:
        receivers = replace(receivers, phase_deg=90, jitter_ps=100)
    if profile.smoothing:
        receivers = replace(receivers, impulse_share=0.1, bad_tones=2)
    return receivers


def _storm_kinds(setup: Setup, channel: Channel) -> Iterator[str]:
    """Those that the mode takes: some modes refuse an estimate."""
    for kind in KINDS:
        with suppress(InputError):
            setup.require_fit(channel.lines, channel.tones, channel.arrays() | calm(channel, kind))
            yield kind


class Soak:
    """The last half of the time has no kill and no storm, so that a leak has room to show."""

    def __init__(
        self,
        seconds: float,
        kills: int,
        seed: int,
        config: Config | None = None,
        estimator: Estimator | None = None,
        topic: str = "tables",
        slow_reader: bool = False,
        storms: int = 0,
        unreported_db: float = 0.0,
    ) -> None:
        """With an `estimator`, the daemon gets only estimates. The soak sets the weights itself.

        The audit is the only subscriber, to `topic`. The time that the `storms` take is added to `seconds`.
        """
        self._config, self._estimator = _thinned(config or Config()), estimator
        profile = self._config.profile
        self._true = _BINDER.channel(tones_of(profile, _EVERY), profile.tone_spacing_hz)
        sent = estimator.channel(self._true) if estimator else self._true
        setup = Setup.of(profile, self._config.solver, self._config.modes)
        setup.require_fit(sent.lines, sent.tones, sent.arrays())
        self._seconds, self._seed, self._rng = seconds, seed, np.random.default_rng(seed)
        self._kills_due_s = sorted(self._rng.uniform(0.02, 0.45, kills) * seconds)
        self._storms_due_s = sorted(self._rng.uniform(0.02, 0.45, storms) * seconds)
        kinds = list(_storm_kinds(setup, sent))
        self._storm_kinds = cycle(self._rng.permutation(kinds).tolist() if storms else kinds)
        self._storm_faults = 0
        self._came_back: list[tuple[float, str]] = []  # the share of the objective, and after which storm
        self._seq = 0
        self._actual, self._sent = LiveChannel(self._true), LiveChannel(sent)
        # What the daemon makes of what was sent. Its hold and the SNRs can only add noise to that.
        self._unheld = msgspec.structs.replace(profile, noise_hold_s=0)
        self._known = Averager(sent, self._unheld)
        self._noises = Noises(_NOISE_SCATTER_DB * (profile.noise_averaging > 1), unreported_db=unreported_db)
        self._is_learning = estimator is not None and profile.averaging > 1
        self._receivers = _receivers(profile, seed)  # they make the whole estimates
        self._weights: dict[str, Any] = {}
        self._counts: Counter[str] = Counter()
        self._memory_mb: list[float] = []
        self._restarts_s: list[float] = []
        self._daemon = PrivateDaemon()
        self._auditor = Watcher(self._daemon.config.daemon.allocations, self._config, topic, slow_reader)

    def _configure(self) -> None:
        daemon = {
            "state_interval_s": 0.5,
            "record": str(self._daemon.folder / "soak.mcap"),
            "record_max_mb": 20,
        }
        self._weights["weights_up"] = weight = float(self._rng.uniform(0.5, 1))
        self._daemon.write_config(
            {
                "profile": _table(self._config.profile),
                "solver": _table(self._config.solver) | {"weights_up": weight},
                "modes": self._config.modes,
                "daemon": daemon,
            }
        )

    def _publisher(self, context: zmq.Context[Any]) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = context.socket(zmq.XPUB)
        socket.linger, socket.rcvtimeo = 0, 30_000
        socket.connect(self._daemon.config.daemon.updates)
        socket.recv()
        return socket

    def _restart(self) -> None:
        self._daemon.kill()
        began_s = time.monotonic()
        self._daemon.start()
        self._restarts_s.append(time.monotonic() - began_s)
        with self._daemon.client() as client:
            restored = client.channel()
            self._auditor.expect_restored(client.status()["run_id"], restored[1] if restored else None)
        time.sleep(0.3)  # for the restored allocations to reach the auditor

    def _reload(self) -> None:
        self._counts["reloads"] += 1
        if self._rng.random() < 0.3:
            self._daemon.config_path.write_text("[solver\n")
            self._daemon.process.send_signal(signal.SIGHUP)
            time.sleep(0.02)
        self._configure()
        with self._daemon.client() as client:
            client.reload()
            self._weights["weights_down"] = weights = self._rng.uniform(0.5, 1, 10).tolist()
            client.set(weights_down=weights)

    def _announced(self, change: Update, update: Update, is_spoiled: bool = False) -> Update:
        """`update` under the next `seq`, once the auditor knows of it. `change` is what truly happened."""
        if update.snapshot:
            snapshot = Channel.from_arrays(update.arrays, update.active)
            self._sent, self._known = LiveChannel(snapshot), Averager(snapshot, self._unheld)
        else:
            self._actual.patch(change.arrays, change.active)
            self._sent.patch(update.arrays, update.active)
            if is_spoiled:  # only now, so that a snapshot after a restart has the true channel's phases
                arrays = {name: np.asarray(array) for name, array in update.arrays.items()}
                rng = np.random.default_rng([self._seed, self._seq])
                update = replace(update, arrays=self._receivers.spoiled(arrays, self._actual.current(), rng))
                if self._noises.scatter_db:
                    update = replace(
                        update, arrays={**update.arrays, **self._noises.report(self._sent.channel, rng)}
                    )
            self._known.update(update.arrays, update.active)
        self._seq += 1
        true = self._with_all_noise() if self._estimator or self._noises.unreported_db else None
        self._auditor.expect(self._seq, self._known.channel(), true)
        return replace(update, seq=self._seq)

    def _with_all_noise(self) -> Channel:
        return self._noises.with_unreported(self._actual.current(), self._seq / _UPDATES_PER_S)

    def _snrs(self) -> Iterator[Update]:
        """The modems' answer to the latest tables, if any have come."""
        if self._auditor.latest:
            header, tables = self._auditor.latest
            true = self._with_all_noise()
            snrs = measured_snrs(true, tables, self._config.profile, header["transceiver"], self._rng)
            self._counts["reports of SNRs"] += 1
            no_change = Update(0, False, active=true.line_is_active)
            seq = self._announced(no_change, no_change).seq
            yield Update(seq, False, snrs, tables_seq=header["seq"], run_id=header["run_id"])

    def _whole_estimate(self) -> Update:
        assert self._estimator is not None
        true, seed = self._actual.current(), int(self._rng.integers(2**32))
        arrays = replace(self._estimator, seed=seed).channel(true).arrays()
        fresh = {name: arrays[name] for name in ("tone", "h_up", "h_down", "error_up", "error_down")}
        no_change = Update(0, False, active=true.line_is_active)
        return self._announced(no_change, Update(0, False, fresh), is_spoiled=True)

    def _updates(self) -> Iterator[Update]:
        follows_phases = self._config.profile.align_phases
        actual, source = tee(timeline(self._true, self._seconds, _UPDATES_PER_S, self._seed, follows_phases))
        sent = self._estimator.updates(source) if self._estimator else source
        for (_, change), (_, update) in zip(actual, sent, strict=True):
            yield self._announced(change, update)
            if self._is_learning and update.seq % _WHOLE_EVERY == 0:
                yield self._whole_estimate()
            measures = self._config.profile.tracks_noise or self._noises.unreported_db
            if measures and update.seq % _WHOLE_EVERY == _WHOLE_EVERY // 2:
                yield from self._snrs()

    def _at_rest(self, patience_s: float) -> Header:
        """The status once the daemon rests on the last update with no fault, or when patience ends."""
        deadline_s = time.monotonic() + patience_s
        with self._daemon.client() as client:
            while True:
                status = client.status()
                busy = status["update_seq"] != self._seq or status["pending"] or status["state"] == "running"
                if not (busy or status["fault"]) or time.monotonic() > deadline_s:
                    return status
                time.sleep(0.02)

    def _storm(self, publisher: zmq.Socket[bytes]) -> None:
        """The cable is still meanwhile, so the rates at rest before and after it can be compared."""
        kind, active = next(self._storm_kinds), np.flatnonzero(self._actual.channel.line_is_active)
        line = None if self._rng.random() < 1 / 3 else int(self._rng.choice(active))

        def send(arrays: list[dict[str, Any]]) -> None:
            change, update = (Update(0, False, {"tone": self._true.tone} | each) for each in arrays)
            publisher.send_multipart([TOPIC, *self._announced(change, update).frames()])

        def at_rest() -> Header:
            """A storm can void a mean, so both rates are taken once the daemon has averaged all it will."""
            for _ in range(min(2 * self._config.profile.averaging, _MOST_ESTIMATES) * self._is_learning):
                publisher.send_multipart([TOPIC, *self._whole_estimate().frames()])
            return self._at_rest(_PATIENCE_S)

        def outlast_the_hold() -> None:
            if self._config.profile.noise_hold_s:
                time.sleep(self._config.profile.noise_hold_s)
                send([calm(channel, kind) for channel in channels])

        channels = self._actual.current(), self._sent.current()
        outlast_the_hold()
        before = at_rest()
        send([storm(channel, line, kind) for channel in channels])
        self._at_rest(_STORM_S)
        send([calm(channel, kind) for channel in channels])
        outlast_the_hold()
        after = at_rest()
        solver = self._config.with_solver(**self._weights).solver
        was_bps, is_bps = (
            objective_bps(np.array([status["rate_up_bps"], status["rate_down_bps"]]), solver)
            for status in (before, after)
        )
        where = "all lines" if line is None else f"line {line}"
        self._came_back.append((is_bps / was_bps if was_bps else 1.0, f"{kind} on {where}"))
        self._storm_faults += after["faults"] - before["faults"]

    def _storm_report(self) -> dict[str, Any]:
        least, worst = min(self._came_back)
        return {
            "count": len(self._came_back),
            "solver faults": self._storm_faults,
            "median share of the rate back": round(statistics.median(s for s, _ in self._came_back), 4),
            "least share of the rate back": round(least, 4),
            "least after": worst,
        }

    def _feed(self, context: zmq.Context[Any]) -> None:
        publisher, began_s = self._publisher(context), time.monotonic()
        for update in self._updates():
            if (elapsed_s := time.monotonic() - began_s) > self._seconds:
                break
            if self._kills_due_s and elapsed_s >= self._kills_due_s[0]:
                self._kills_due_s.pop(0)
                self._restart()
                publisher.close()
                publisher = self._publisher(context)
                snapshot = Update.of(self._sent.current(), 0)  # the saved channel may be behind
                update = self._announced(snapshot, snapshot)
            if self._rng.random() < 0.1:
                publisher.send_multipart([TOPIC, *_damaged(update, self._rng)])
                self._counts["bad messages"] += 1
            publisher.send_multipart([TOPIC, *update.frames()])
            self._counts["updates"] += 1
            if self._rng.random() < 0.01:
                self._reload()
            while self._storms_due_s and elapsed_s >= self._storms_due_s[0]:
                self._storms_due_s.pop(0)
                self._storm(publisher)
                began_s = time.monotonic() - elapsed_s
            if not self._kills_due_s and elapsed_s > self._seconds / 2:
                self._memory_mb.append(self._daemon.megabytes())
            time.sleep(1 / _UPDATES_PER_S)
        publisher.close()

    def run(self) -> dict[str, Any]:
        self._configure()
        with self._daemon, zmq.Context() as context:
            self._auditor.start()
            self._feed(context)
            self._daemon.process.terminate()
            status = self._daemon.process.wait(30)
            self._auditor.stopping = True
            self._auditor.join()
        quarters = np.array_split(self._memory_mb, 4) if len(self._memory_mb) >= 4 else []
        on_true = {"overloaded share on the true channel": self._auditor.overloaded_share}
        return {
            **self._counts,
            "kills": len(self._restarts_s),
            "median restart s": round(statistics.median(self._restarts_s or [0]), 2),
            "waited for the audit s": round(self._auditor.waited_s, 1),
            "allocations": dict(self._auditor.counts),
            "violations": dict(self._auditor.violations),
            **(on_true if self._estimator or self._noises.unreported_db else {}),
            **({"storms": self._storm_report()} if self._came_back else {}),
            "MB in each quarter of the last half": [round(float(np.median(part)), 1) for part in quarters],
            "exit status": status,
        }
