"""Mistreats a real daemon for a while, and audits every allocation that it publishes."""

import signal
import statistics
import threading
import time
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import zmq

from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.live import LiveChannel
from fdxd.model.profile import Profile
from fdxd.wire.codec import decode, encode
from fdxd.wire.update import TOPIC, Update
from fdxd_tools.reference.audit import violations
from fdxd_tools.rig.private_daemon import PrivateDaemon
from fdxd_tools.synthetic.binder import SCENARIOS, thinned, tones_of
from fdxd_tools.synthetic.timeline import timeline

_EVERY = 16  # few enough tones for the auditor to keep up with the daemon
_UPDATES_PER_S = 20
_HISTORY = 1000  # updates whose channel is kept for the auditor
_PROFILE = thinned(Profile(), _EVERY)


class _Auditor(threading.Thread):
    """Subscribes once, and stays through every restart."""

    def __init__(self, endpoint: str) -> None:
        super().__init__(daemon=True)
        self.channels: dict[int, Channel] = {}
        self.counts: Counter[str] = Counter()
        self.stopping = False
        self._endpoint = endpoint

    def run(self) -> None:
        last: dict[str, int] = {}
        with zmq.Context() as context, context.socket(zmq.SUB) as socket:
            socket.linger = socket.rcvhwm = 0  # no limit: every allocation is to be audited
            socket.connect(self._endpoint)
            socket.subscribe(b"allocation")
            while (ready := socket.poll(300)) or not self.stopping:
                if not ready:
                    continue
                header, arrays = decode(socket.recv_multipart()[1:])
                step = header["seq"] - last.get(header["run_id"], 0)
                last[header["run_id"]] = header["seq"]
                if step:
                    self.counts["not received"] += step - 1
                    self._audit(header, Allocation.from_arrays(arrays))

    def _audit(self, header: dict[str, Any], allocation: Allocation) -> None:
        channel = self.channels.get(header["update_seq"])
        self.counts["audited"] += 1
        self.counts["restored"] += header["restored"]
        self.counts["faults"] += header["fault"] is not None
        self.counts["infeasible"] += channel is None or bool(
            violations(channel, _PROFILE, "nonlinear", allocation)
        )


def _damaged(update: Update, rng: np.random.Generator) -> list[Any]:
    frames = [bytes(frame) for frame in update.frames()]
    poisoned = {name: a if name == "tone" else np.asarray(a) * np.nan for name, a in update.arrays.items()}
    return [
        frames[:-1],
        [*frames[:-1], frames[-1][:-3]],
        [rng.bytes(40), *frames[1:]],
        replace(update, arrays=poisoned).frames(),
        encode({"seq": update.seq, "snapshot": False}, {**update.arrays, "h_sideways": [1]}),
    ][rng.integers(5)]


class Soak:
    """The last half of the time has no kill, so that a leak has room to show."""

    def __init__(self, seconds: float, kills: int, seed: int) -> None:
        self._seconds, self._seed, self._rng = seconds, seed, np.random.default_rng(seed)
        self._kills_due_s = sorted(self._rng.uniform(0.02, 0.45, kills) * seconds)
        self._counts: Counter[str] = Counter()
        self._memory_mb: list[float] = []
        self._restarts_s: list[float] = []
        self._daemon = PrivateDaemon()
        self._auditor = _Auditor(self._daemon.config.daemon.allocations)

    def _configure(self) -> None:
        daemon = {
            "state_interval_s": 0.5,
            "record": str(self._daemon.folder / "soak.mcap"),
            "record_max_mb": 20,
        }
        self._daemon.write_config(
            {
                "profile": {"power_up_dbm": _PROFILE.power_up_dbm, "power_down_dbm": _PROFILE.power_down_dbm},
                "solver": {"weights_up": float(self._rng.uniform(0.5, 1))},
                "daemon": daemon,
            }
        )

    def _publisher(self, context: "zmq.Context[Any]") -> "zmq.Socket[bytes]":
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
            client.set(weights_down=self._rng.uniform(0.5, 1, 10))

    def _feed(self, context: "zmq.Context[Any]") -> None:
        channel = SCENARIOS["building-short"].channel(tones_of(_PROFILE, _EVERY))
        live, publisher, began_s = LiveChannel(channel), self._publisher(context), time.monotonic()
        for _, update in timeline(channel, self._seconds, _UPDATES_PER_S, self._seed):
            if (elapsed_s := time.monotonic() - began_s) > self._seconds:
                break
            if not update.snapshot:
                live.patch(update.arrays, update.active)
            self._auditor.channels[update.seq] = live.current()
            self._auditor.channels.pop(update.seq - _HISTORY, None)
            if self._kills_due_s and elapsed_s >= self._kills_due_s[0]:
                self._kills_due_s.pop(0)
                self._restart()
                publisher.close()
                publisher = self._publisher(context)
                update = Update.of(live.current(), update.seq)  # the saved channel may be behind
            if self._rng.random() < 0.1:
                publisher.send_multipart([TOPIC, *_damaged(update, self._rng)])
                self._counts["bad messages"] += 1
            publisher.send_multipart([TOPIC, *update.frames()])
            self._counts["updates"] += 1
            if self._rng.random() < 0.01:
                self._reload()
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
        return {
            **self._counts,
            "kills": len(self._restarts_s),
            "median restart s": round(statistics.median(self._restarts_s or [0]), 2),
            "allocations": dict(self._auditor.counts),
            "MB in each quarter of the last half": [round(float(np.median(part)), 1) for part in quarters],
            "exit status": status,
        }
