"""Small binders, and a daemon to talk to."""

import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pytest
import zmq
from click.testing import CliRunner

from fdxd import Channel, Profile, read_recording
from fdxd.wire.codec import decode
from fdxd.wire.update import Update
from fdxd_tools.cli import main
from fdxd_tools.playback import Playback, Settings
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.reference.audit import violations
from fdxd_tools.synthetic.binder import Binder, thinned, tones_of
from fdxd_tools.synthetic.estimate import Estimator
from fork_server import Forked, can_fork

ROOT = Path(__file__).parents[1]
EVERY = 64
PROFILE = thinned(Profile(), EVERY)
# For a test that is not about the search, which takes most of a small solve's time.
with_and_without_search = pytest.mark.parametrize(
    "search", [False, pytest.param(True, marks=pytest.mark.slow)]
)


def binder(lengths_m=(30, 35, 50, 80), every=EVERY, **options):
    return Binder(lengths_m, **{"fext_db": 6, "next_db": 3} | options).channel(tones_of(Profile(), every))


def altered(channel, active=None, **arrays):
    return Channel.from_arrays(channel.arrays() | arrays, active)


def profile(**changes):
    return msgspec.structs.replace(PROFILE, **changes)


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def with_alien_noise(channel, seed=0):
    path = complex_normal(np.random.default_rng(seed), channel.tones, channel.lines, 1)
    return altered(channel, noise_up=1e-17 * np.eye(channel.lines) + 1e-14 * path @ path.mT.conj())


def estimated(channel, probes=32, floor_db=-35, seed=0):
    return Estimator(probes, floor_db, seed=seed).channel(channel)


def trusted(estimate):
    """Without the variance of its errors."""
    return replace(estimate, error_up=None, error_down=None)


def assert_feasible(channel, allocation, limits=PROFILE, transceiver="nonlinear", settings=None):
    assert violations(channel, limits, transceiver, allocation, settings) == []


def fdxd(*arguments, status=0):
    """The command, run in this process."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def fdxd_process(*arguments, **options):
    command = [sys.executable, "-m", "fdxd_tools", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def tables(**given):
    powers = {"power_up_dbm": PROFILE.power_up_dbm, "power_down_dbm": PROFILE.power_down_dbm}
    return given | {"profile": powers | given.get("profile", {})}


class ForkedDaemon(PrivateDaemon):
    """Starts from a fork, with its kernels loaded, unless it needs an environment of its own."""

    def _launch(self, arguments):
        if not can_fork(self._environment):
            return super()._launch(arguments)
        self._log_path.touch()
        return Forked(arguments, self._log_path)


@contextmanager
def running(environment=None, *, forked=True, **given):
    """A daemon with these tables and PROFILE's limits, and a client.

    A test of the start itself, or of the process's memory, wants one that is not `forked`.
    """
    kind = ForkedDaemon if forked else PrivateDaemon
    with kind(tables(**given), environment) as daemon, daemon.client() as client:
        yield daemon, client


def settle(client):
    *_, last = client.allocations(until_rest=True)
    return last


@contextmanager
def raw_socket(kind, endpoint, topic=None, queue=1000):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger, socket.rcvtimeo, socket.hwm = 0, 30_000, queue
        socket.connect(endpoint)
        if kind == zmq.XPUB:
            socket.recv()
        if topic is not None:
            socket.subscribe(topic)
        yield socket


@contextmanager
def events(daemon):
    """A function that returns the next event."""
    with raw_socket(zmq.SUB, daemon.config.daemon.allocations, b"event") as socket:
        socket.subscribe(b"status")
        socket.recv_multipart()  # subscriptions arrive in order, so the first is in place too

        def next_event():
            for _ in range(30):
                topic, *frames = socket.recv_multipart()
                if topic == b"event":
                    return decode(frames)[0]
            raise AssertionError("no event")

        yield next_event


def eventually(holds, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := holds()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def install_plugin(folder, name, source, mode_class="Plugin"):
    """Lay out a package as pip would, and return the environment in which it is found."""
    module = f"plugin_{name.replace('-', '_')}"
    (folder / f"{module}.py").write_text(source)
    (info := folder / f"{module}-1.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[fdxd.modes]\n{name} = {module}:{mode_class}\n")
    return {"PYTHONPATH": str(folder)}


def answer(loop, live, setup):
    """Hand the loop what has changed, and return its first allocation for that."""
    channel, changes = live.take()
    loop.change(channel, setup, changes)
    while (result := loop.step()) is None:
        pass
    return result


def recorded_updates(*paths):
    entries = (entry for entry in read_recording(*paths) if entry.topic == "update")
    return [Update.from_message(entry.header, entry.arrays) for entry in entries]


def replayed_rates(path, config):
    """The time of each update, and the rates that answer it: (updates, direction, line)."""
    answers = list(Playback(Settings(config, True), print).play(read_recording(path)))
    rates = [[answer.header[f"rate_{way}_bps"] for way in ("up", "down")] for answer in answers]
    return [answer.time_s for answer in answers], np.array(rates)
