"""Times a real daemon from socket to socket, and its kernels beside NumPy."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from fdxd.kernels import Vectors, mmse
from fdxd.model.channel import Channel
from fdxd.wire.client import Client, DaemonError
from fdxd.wire.codec import Header, unpack_map
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.reference import naive
from fdxd_tools.synthetic.binder import Binder

_BAND_HZ = (2e6, 212e6)
_ITERATIONS = 8  # timed after each snapshot: later ones have less to do
_CHANGED_SHARE = 0.05
_LEAST_SAMPLES = 5
_TWIN_ENTRIES = 4e5  # tones times lines squared: the twin runs on no more, and its time is scaled
_PATIENCE_MS = 600_000


@dataclass(frozen=True)
class Timing:
    iteration_s: list[float]
    reaction_s: list[float]
    peak_mb: float


def grid_of(tones: int) -> tuple[NDArray[np.int32], float]:
    """So many tones that span profile 212a, and their spacing in Hz."""
    spacing_hz = (_BAND_HZ[1] - _BAND_HZ[0]) / (tones + 1)
    return np.arange(tones, dtype=np.int32) + math.ceil(_BAND_HZ[0] / spacing_hz), spacing_hz


def binder_of(lines: int, tones: int) -> tuple[Channel, float]:
    """A dense synthetic binder on `grid_of(tones)`, and the tone spacing in Hz."""
    tone, spacing_hz = grid_of(tones)
    return Binder(tuple(np.linspace(30, 45, lines)), seed=1).channel(tone, spacing_hz), spacing_hz


def _samples(seconds: float, take: Callable[[], list[float]]) -> list[float]:
    samples, until_s = take(), time.monotonic() + seconds
    while len(samples) < _LEAST_SAMPLES or time.monotonic() < until_s:
        samples += take()
    return samples


@contextmanager
def _arrivals(daemon: PrivateDaemon, client: Client, topic: bytes) -> Iterator[Callable[[], list[float]]]:
    """A function that returns when each allocation for the client's last update arrived."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger = 0
        socket.connect(daemon.config.daemon.allocations)
        socket.subscribe(topic)

        def receive() -> Header:
            if not socket.poll(_PATIENCE_MS):
                raise DaemonError(f"the daemon stopped publishing:\n{daemon.log()}")
            return unpack_map(socket.recv_multipart(copy=False)[1].buffer, "header")

        def until_rest() -> list[float]:
            stamps_s = []
            while True:
                if (header := receive())["update_seq"] == client.seq:
                    stamps_s.append(time.perf_counter())
                    if header["status"] != "running":
                        return stamps_s

        until_rest()  # the greeting
        yield until_rest


def time_daemon(channel: Channel, spacing_hz: float, mode: str, threads: int, seconds: float) -> Timing:
    tables: dict[str, Any] = {
        "profile": {"tone_spacing_hz": spacing_hz},
        "solver": {"mode": mode, "threads": threads, "tolerance": 0, "max_iterations": _ITERATIONS},
        "modes": {"pd-dsb": {"update": "balanced"}},
        "daemon": {"state_dir": "", "max_lines": channel.lines, "max_tones": channel.tones},
    }
    # Idle-time work publishes nothing, and would count as one long iteration.
    tables["solver"] |= {"search": False, "order": "index"}
    rng, changed = np.random.default_rng(0), math.ceil(_CHANGED_SHARE * channel.tones)
    with PrivateDaemon(tables) as daemon, daemon.client() as client:
        client.snapshot(channel)
        client.flush()  # raises if the mode refuses this binder
        with _arrivals(daemon, client, b"summary") as until_rest:

            def iterations() -> list[float]:
                client.snapshot(channel)
                return np.diff(until_rest()).tolist()

            iteration_s = _samples(seconds, iterations)

        client.set(max_iterations=2)
        client.update(active=channel.line_is_active)
        with _arrivals(daemon, client, b"allocation") as until_rest:

            def reaction() -> list[float]:
                hit = rng.integers(channel.tones - changed + 1) + np.arange(changed)
                arrays = {
                    "tone": channel.tone[hit],
                    "noise_down": channel.noise_down[hit] * rng.uniform(1, 10),
                }
                began_s = time.perf_counter()
                client.update(arrays)
                return [until_rest()[0] - began_s]

            return Timing(iteration_s, _samples(seconds, reaction), daemon.megabytes("VmHWM"))


def _median_s(function: Callable[[], object], seconds: float) -> float:
    def once() -> list[float]:
        began_s = time.perf_counter()
        function()
        return [time.perf_counter() - began_s]

    return float(np.median(_samples(seconds, once)))


def time_twin(channel: Channel) -> float:
    """Seconds for one iteration of the NumPy twins."""
    rows = slice(None, None, math.ceil(channel.tones * channel.lines**2 / _TWIN_ENTRIES))
    h_up, h_down, h_next = (
        1e3 * h[rows].astype(complex) for h in (channel.h_up, channel.h_down, channel.h_next)
    )
    psd = np.ones(h_up.shape[:2])
    return (
        _median_s(lambda: naive.iteration(h_up, h_down, abs(h_next) ** 2, psd), 0) * channel.tones / len(psd)
    )


def kernel_gflops(channel: Channel, seconds: float) -> tuple[float, float]:
    """Single-precision rates of the sweep that evaluates the dual function, and of a large matrix product."""
    lines, channels, ones = channel.lines, Vectors.of(channel.h_down), np.ones((1024, 1024), np.float32)
    loads = np.ones((lines, channels.width), np.float32)
    # For each user: three complex multiply-adds on each entry of U, and 26 operations on each line.
    flops = channel.tones * lines * (24 * lines * (lines - 1) / 2 + 26 * lines)
    sweep_s = _median_s(lambda: mmse(channels, loads, loads, np.arange(lines)), seconds)
    return flops / sweep_s / 1e9, 2 * len(ones) ** 3 / _median_s(lambda: ones @ ones, seconds) / 1e9
