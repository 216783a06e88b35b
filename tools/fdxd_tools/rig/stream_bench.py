"""Times a real daemon, configured as shipped, on a DPU's stream of whole estimates."""

import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import zmq

from fdxd.model.profile import Profile
from fdxd.wire.client import DaemonError
from fdxd.wire.codec import Header, unpack_map
from fdxd.wire.update import TOPIC, Update
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.rig.bench import grid_of
from fdxd_tools.shipped import DEPLOYED, Tables, varied
from fdxd_tools.synthetic.binder import Binder, tones_of
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.stream import Stream

STREAM = Stream(Estimator(DEPLOYED["profile"]["probes"], DEPLOYED["profile"]["error_floor_db"]))
LENGTHS_M = (30, 120)
DRIFT_DEG_S = 0.1

_LEAST_ESTIMATES, _RECEPTIONS = 4, 9
_PAUSE_S = 0.1  # before each reception: the caches are as cold as in the stream
_PATIENCE_S = 600


@dataclass(frozen=True)
class StreamRun:
    """The last three figures are from the second half of the stream, when the start is over."""

    answer_s: list[float]  # from sending each estimate to holding the changes for it
    moved_pair_s: float  # the same for one more, after a pair was moved
    rates_bps: list[tuple[float, float]]  # each allocation's seconds since the snapshot, and its fair rate
    peak_mb: float
    interval_s: float  # the mean time between estimates
    rewritten_share: float  # of the tones, for each estimate; a tone counts each time that it is rewritten
    busy_cores: float

    def seconds_to(self, rate_bps: float) -> float | None:
        return next((seconds for seconds, rate in self.rates_bps if rate >= rate_bps), None)


class Rest(NamedTuple):
    """What a daemon makes of a snapshot alone."""

    fair_rate_bps: float
    cpu_s: float  # from the snapshot on
    has_rested: bool  # or else these are the figures when patience ran out


class _Listener:
    """A subscriber to `changes` that notes what comes, and when."""

    def __init__(self, context: zmq.Context[Any], daemon: PrivateDaemon) -> None:
        self._daemon, self._socket = daemon, context.socket(zmq.SUB)
        self._socket.connect(daemon.config.daemon.allocations)
        self._socket.subscribe(b"changes")
        self._began_s = time.monotonic()
        self.cpu_before_s = daemon.cpu_s()
        self.latest: Header = {"update_seq": 0, "status": "running"}
        self.rates_bps: list[tuple[float, float]] = []
        self.tones_rewritten = 0

    def receive(self, until_s: float) -> float | None:
        """When the next allocation came, or None if none did by then."""
        if not self._socket.poll(max(math.ceil(1e3 * (until_s - time.monotonic())), 0)):
            return None
        frames, came_s = self._socket.recv_multipart(copy=False), time.monotonic()
        self.latest = header = unpack_map(frames[1].buffer, "header")
        self.rates_bps.append((came_s - self._began_s, header["fair_rate_bps"]))
        self.tones_rewritten += sum(each["shape"][0] for each in header["arrays"] if each["name"] == "tone")
        return came_s

    def listen(self, until_s: float) -> None:
        while self.receive(until_s) and time.monotonic() < until_s:
            pass

    def await_answer(self, seq: int) -> float:
        """When the first allocation for this update came."""
        until_s = time.monotonic() + _PATIENCE_S
        while time.monotonic() < until_s and self._daemon.process.poll() is None:
            if (came_s := self.receive(time.monotonic() + 1)) and self.latest["update_seq"] >= seq:
                return came_s
        raise DaemonError(f"the daemon stopped publishing:\n{self._daemon.log()}")


@contextmanager
def _sockets() -> Iterator[zmq.Context[Any]]:
    context = zmq.Context()
    try:
        yield context
    finally:
        context.destroy(linger=0)


@contextmanager
def _publisher(context: zmq.Context[Any], endpoint: str) -> Iterator[zmq.Socket[bytes]]:
    with context.socket(zmq.XPUB) as socket:
        socket.linger = 0
        socket.connect(endpoint)
        if not socket.poll(1000 * _PATIENCE_S):
            raise DaemonError(f"nothing subscribed at {endpoint}")
        yield socket


def _send(socket: zmq.Socket[bytes], frames: list[Any]) -> float:
    sent_s = time.monotonic()
    socket.send_multipart([TOPIC, *frames], copy=False)
    return sent_s


class StreamBench:
    """One synthetic binder. Every run on it gets the same estimates."""

    def __init__(self, lines: int, tones: int, threads: int) -> None:
        """With as many tones as profile 212a has they are its own; any other number spans the same band."""
        tone, self._spacing_hz = tones_of(Profile()), Profile().tone_spacing_hz
        if tones != len(tone):
            tone, self._spacing_hz = grid_of(tones)
        self._true = Binder(tuple(np.linspace(*LENGTHS_M, lines)), seed=1).channel(tone, self._spacing_hz)
        self._threads = threads

    def _updates(self, stream: Stream = STREAM) -> Iterator[Update]:
        return (moment.update for moment in stream.moments(self._true))

    @contextmanager
    def _started(
        self, tables: Tables, snapshot: Update
    ) -> Iterator[tuple[zmq.Socket[bytes], PrivateDaemon, _Listener]]:
        """A daemon that has answered the snapshot, with a socket to its `updates` and a subscriber."""
        tables = varied(tables, {"tone_spacing_hz": self._spacing_hz}, threads=self._threads)
        with (
            PrivateDaemon(tables) as daemon,
            _sockets() as context,
            _publisher(context, daemon.config.daemon.updates) as updates,
        ):
            with daemon.client() as client:  # closing it raises if the mode refuses this binder
                listener = _Listener(context, daemon)
                client.send(snapshot)
            listener.await_answer(snapshot.seq)
            yield updates, daemon, listener

    def reception_s(self) -> float:
        """The median time that a process which does nothing else takes to receive one estimate."""
        frames, times_s = next(islice(self._updates(), 1, None)).frames(), []
        with tempfile.TemporaryDirectory(prefix="fdxd-") as folder, _sockets() as context:
            command = [sys.executable, "-m", "fdxd_tools.rig.bare_subscriber", f"ipc://{folder}/updates"]
            with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as bare:
                assert bare.stdin is not None and bare.stdout is not None
                try:
                    print("\n" * (_RECEPTIONS - 1), file=bare.stdin, flush=True)
                    with _publisher(context, command[-1]) as socket:
                        for _ in range(_RECEPTIONS):
                            time.sleep(_PAUSE_S)
                            sent_s = _send(socket, frames)
                            times_s.append(float(bare.stdout.readline()) - sent_s)
                finally:
                    bare.kill()
        return float(np.median(times_s))

    def rest(self, tables: Tables, patience_s: float) -> Rest:
        """Send a daemon with this configuration the snapshot alone, and wait for it to rest."""
        with self._started(tables, next(self._updates())) as (_, daemon, listener):
            until_s = time.monotonic() + patience_s
            while listener.latest["status"] == "running" and time.monotonic() < until_s:
                listener.receive(until_s)
            cpu_s = daemon.cpu_s() - listener.cpu_before_s
            return Rest(listener.rates_bps[-1][1], cpu_s, listener.latest["status"] != "running")

    def run(self, mode: str, seconds: float, duplex: str = "full", drift_deg_s: float = 0.0) -> StreamRun:
        """Each estimate goes out a period after the last, but not before that is answered: none is queued.

        One more follows the stream, in which a pair has been moved.
        """
        count = max(STREAM.estimates_in(seconds) - 1, _LEAST_ESTIMATES)
        updates = self._updates(Stream(STREAM.estimator, drift_deg_s, (count + 1) * STREAM.period_s))
        answer_s, marks = [], []
        with self._started(varied(DEPLOYED, {"duplex": duplex}, mode=mode), next(updates)) as (
            socket,
            daemon,
            listener,
        ):
            due_s = time.monotonic() + STREAM.period_s
            for update in islice(updates, count):
                frames = update.frames()
                listener.listen(due_s)
                marks.append((time.monotonic(), listener.tones_rewritten, daemon.cpu_s()))
                sent_s = _send(socket, frames)
                answer_s.append(listener.await_answer(update.seq) - sent_s)
                due_s = sent_s + STREAM.period_s
            listener.listen(due_s)
            half, end = marks[count // 2], (time.monotonic(), listener.tones_rewritten, daemon.cpu_s())
            interval_s, rewritten, cpu_s = (np.subtract(end, half) / (count - count // 2)).tolist()
            rates_bps = list(listener.rates_bps)
            moved = next(updates)
            sent_s = _send(socket, moved.frames())
            return StreamRun(
                answer_s,
                listener.await_answer(moved.seq) - sent_s,
                rates_bps,
                daemon.megabytes("VmHWM"),
                interval_s,
                rewritten / self._true.tones,
                cpu_s / interval_s,
            )
