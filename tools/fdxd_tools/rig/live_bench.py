"""Times a real daemon that tracks a drifting channel, for a subscriber to `changes`."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import zmq

from fdxd.model.channel import Channel
from fdxd.wire.client import Client, DaemonError
from fdxd.wire.codec import Header, unpack_map
from fdxd.wire.update import TOPIC, Update
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.shipped import DEPLOYED

CHANGED_TONES, DRIFT = 200, 0.05

_BAND = {"margin_db": 6.0, "min_margin_db": 5.0}
_SERVICES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "plain": (_BAND, {"search": False, "order": "index", "tolerance": 1e-4}),
    "deployed": (
        {key: value for key, value in DEPLOYED["profile"].items() if key != "preset"},
        DEPLOYED["solver"],
    ),
}
_PAUSE_S = 0.05  # for each ten lines: long enough for the caches to go cold
_LOAD = 4.0  # steady updates come this many median reactions apart
_LEAST_UPDATES, _PATIENCE_S = 10, 600


@dataclass(frozen=True)
class Tracking:
    reaction_s: list[float]  # with a pause before each update
    cpu_s: float  # for each of those updates, with all that it sets off
    rate_bps: float  # after the first `_LEAST_UPDATES` of them, which are the same for every mode
    loaded_reaction_s: list[float]  # when updates come by the clock, answered or not
    peak_mb: float


def _drifts(channel: Channel) -> Iterator[dict[str, Any]]:
    """New matrices for one stretch of tones after another, around the channel's own."""
    rng, count = np.random.default_rng(0), min(CHANGED_TONES, channel.tones)
    noise = 1 + DRIFT * rng.standard_normal((2 * count, channel.lines, channel.lines), np.float32)
    while True:
        for first in range(0, channel.tones - count + 1, count):
            rows = slice(first, first + count)
            yield {"tone": channel.tone[rows]} | {
                name: getattr(channel, name)[rows] * noise[rng.integers(count) :][:count]
                for name in ("h_up", "h_down")
            }


class _Stream:
    def __init__(
        self, context: zmq.Context[Any], daemon: PrivateDaemon, client: Client, channel: Channel
    ) -> None:
        self._daemon, self._seq, self._drifts = daemon, client.seq, _drifts(channel)
        self._updates, self._changes = context.socket(zmq.XPUB), context.socket(zmq.SUB)
        self._updates.connect(daemon.config.daemon.updates)
        self._changes.connect(daemon.config.daemon.allocations)
        self._changes.subscribe(b"changes")
        self._updates.recv()
        self._sent_s: dict[int, float] = {}
        self.reaction_s: list[float] = []
        self.latest: Header = {}
        self._receive(_PATIENCE_S)

    def _receive(self, timeout_s: float) -> bool:
        if not self._changes.poll(max(round(1e3 * timeout_s), 0)):
            return False
        self.latest = unpack_map(self._changes.recv_multipart(copy=False)[1].buffer, "header")
        for seq in [seq for seq in self._sent_s if seq <= self.latest["update_seq"]]:
            self.reaction_s.append(time.perf_counter() - self._sent_s.pop(seq))
        return True

    def send(self, at_s: float) -> None:
        """Listen until then, and send the next update."""
        self._seq += 1
        frames = Update(self._seq, False, next(self._drifts)).frames()
        while (left_s := at_s - time.perf_counter()) > 0:
            self._receive(left_s)
        self._sent_s[self._seq] = time.perf_counter()
        self._updates.send_multipart([TOPIC, *frames], copy=False)

    def await_answers(self, and_rest: bool = False) -> None:
        while self._sent_s or (and_rest and self.latest["status"] == "running"):
            if not self._receive(_PATIENCE_S):
                raise DaemonError(f"the daemon stopped publishing:\n{self._daemon.log()}")


def track(
    channel: Channel, spacing_hz: float, mode: str, service: str, threads: int, seconds: float
) -> Tracking:
    """The mode takes over from `pd-dsb` at rest, as an operator would have it."""
    profile, solver = _SERVICES[service]
    tables = {
        "profile": profile | {"tone_spacing_hz": spacing_hz},
        "solver": solver | {"threads": threads},
        "daemon": {"state_dir": "", "max_lines": channel.lines, "max_tones": channel.tones},
    }
    single = {name: getattr(channel, name).astype(np.complex64) for name in ("h_up", "h_down", "h_next")}
    channel, pause_s = Channel.from_arrays(channel.arrays() | single), _PAUSE_S * max(channel.lines / 10, 1)
    with PrivateDaemon(tables) as daemon, daemon.client() as client, zmq.Context() as context:
        client.snapshot(channel)
        for name in dict.fromkeys(("pd-dsb", mode)):
            client.flush()
            client.set(mode=name)
            while (status := client.status())["pending"] or status["state"] == "running":
                time.sleep(0.02)
        try:
            stream, began_cpu_s, until_s = (
                _Stream(context, daemon, client, channel),
                daemon.cpu_s(),
                time.perf_counter() + seconds,
            )
            while (count := len(stream.reaction_s)) < _LEAST_UPDATES or time.perf_counter() < until_s:
                stream.send(time.perf_counter() + pause_s)
                stream.await_answers(and_rest=True)
                if count < _LEAST_UPDATES:
                    rate_bps = stream.latest["weighted_rate_bps"]
            paused, cpu_s, stream.reaction_s = stream.reaction_s, daemon.cpu_s() - began_cpu_s, []

            period_s, began_s = _LOAD * float(np.median(paused)), time.perf_counter()
            for number in range(max(round(seconds / period_s), _LEAST_UPDATES)):
                stream.send(began_s + number * period_s)
            stream.await_answers()
        finally:
            context.destroy(linger=0)
        return Tracking(paused, cpu_s / len(paused), rate_bps, stream.reaction_s, daemon.megabytes("VmHWM"))
