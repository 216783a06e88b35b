"""Channels too large for memory, state that kills, and threads that must not die."""

import os
import resource

import numpy as np
import pytest
import zmq
from structlog.testing import capture_logs

import fork_server
from fdxd import DaemonError, InputError
from fdxd.config import Config
from fdxd.daemon.host import memory
from fdxd.daemon.intake import Intake
from fdxd.daemon.store.probation import MAX_DEATHS, Probation
from fdxd.daemon.store.recorder import Recorder
from fdxd.daemon.store.state import load_state
from fdxd.wire.update import Update
from support import (
    assert_feasible,
    binder,
    eventually,
    fdxd,
    install_plugin,
    raw_socket,
    recorded_updates,
    running,
    settle,
    with_alien_noise,
)

KILLER = """
import os
from fdxd_plugins.zf import ZeroForcing

class Plugin(ZeroForcing):
    def step(self):
        if self.problem.lines == 3:
            os._exit(9)
        return super().step()
"""

STARVED = """
from fdxd.loop.loop import Loop
from fdxd_plugins.zf import ZeroForcing as Plugin

def change(self, channel, *rest, original=Loop.change):
    if channel.lines == 3:
        bytearray(2**60)
    original(self, channel, *rest)

Loop.change = change
"""


@pytest.fixture(scope="module")
def server_with_plugins(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugins")
    install_plugin(folder, "killer", KILLER)
    environment = install_plugin(folder, "starved", STARVED)
    inherited = {key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"}
    search_path = os.pathsep.join(filter(None, [environment["PYTHONPATH"], inherited.get("PYTHONPATH")]))
    return fork_server.ForkServer(inherited | {"PYTHONPATH": search_path})


@pytest.fixture
def with_plugins(server_with_plugins, monkeypatch):
    """Fork the test's daemons, which die a dozen times between them, where both plugins are installed."""
    monkeypatch.setattr(fork_server, "_server", lambda: server_with_plugins)
    monkeypatch.setattr("support.can_fork", lambda _environment: True)


def need_bytes(channel):
    extent = memory.Extent(channel.lines, channel.tones).with_arrays(channel.arrays())
    return memory.solver_need_bytes(extent, Config().setup())


@pytest.mark.parametrize("snapshot", [True, False])
@pytest.mark.parametrize(("name", "named"), [("h_echo", "h_echo"), ("noise_up", "a noise covariance")])
def test_an_array_that_there_is_no_room_for_is_refused(monkeypatch, snapshot, name, named):
    plain, intake = binder(), Intake(lambda _: Config().setup(), Config().daemon)
    monkeypatch.setattr(memory, "_tightest_limit", lambda: (1.1 * need_bytes(plain), "the limit"))
    array = with_alien_noise(binder(echo_db=40)).arrays()[name]
    if snapshot:
        update = Update(1, True, plain.arrays() | {name: array})
    else:
        intake.apply(Update.of(plain, 1))
        update = Update(2, False, {"tone": plain.tone[:1], name: array[:1]})
    with pytest.raises(InputError, match=f"with {named} .*needs about"):
        intake.apply(update)
    assert intake.revision.updates == (not snapshot)


def test_the_channel_being_replaced_counts(monkeypatch):
    large, intake = binder((30,) * 8, every=2), Intake(lambda _: Config().setup(), Config().daemon)
    monkeypatch.setattr(memory, "_tightest_limit", lambda: (1.1 * need_bytes(large), "the limit"))
    intake.apply(Update.of(large, 1))
    with pytest.raises(InputError, match="the one that it replaces"):
        intake.apply(Update.of(large, 2))
    with pytest.raises(InputError, match="beside this update"):
        intake.apply(
            Update(
                2,
                False,
                {
                    name: array if array.ndim < 3 else array.astype(complex)
                    for name, array in large.arrays().items()
                },
            )
        )
    intake.apply(Update.of(binder(), 3))
    assert intake.shape == (binder().tones, 4)


def test_a_snapshot_too_large_for_memory_is_refused_and_the_channel_stays():
    large = binder((30,) * 24, every=2)
    with running() as (daemon, client):
        client.snapshot(binder())
        settle(client)
        limit_bytes = int(daemon.megabytes("VmSize") * 2**20) + need_bytes(large) // 2
        resource.prlimit(daemon.process.pid, resource.RLIMIT_AS, (limit_bytes, limit_bytes))
        client.snapshot(large)
        with pytest.raises(InputError, match=r"24 lines .* memory, but RLIMIT_AS leaves"):
            client.flush()
        client.update(active=[True] * 4)
        assert_feasible(binder(), settle(client)[1])


@pytest.mark.parametrize(
    ("group", "files", "room_bytes"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/b/memory.current": "1"}, 8192),
        (
            "0::/a/b",
            {"a/memory.max": "900", "a/memory.current": "500", "a/memory.stat": "active_file 7"},
            407,
        ),
        ("4:memory:/a", {"memory/a/memory.limit_in_bytes": "90", "memory/a/memory.usage_in_bytes": "50"}, 40),
    ],
)
def test_the_tightest_limit_counts(tmp_path, monkeypatch, group, files, room_bytes):
    for name, text in (files | {"self/cgroup": group, "meminfo": "MemAvailable: 8 kB"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available_bytes() == room_bytes


def test_a_solver_that_runs_out_of_memory_is_a_fault_and_its_channel_is_not_saved(with_plugins):
    with running(solver={"mode": "starved"}, daemon={"state_interval_s": 0.05}) as (daemon, client):
        for _ in range(2):
            client.snapshot(binder())
            assert_feasible(binder(), settle(client)[1])
            eventually((path := daemon.folder / "state/state.npz").exists)
            client.snapshot(binder((30,) * 3))
            with pytest.raises(DaemonError, match="ran out of memory"):
                settle(client)
            with pytest.raises(DaemonError, match=r"no allocation for the present channel.* memory"):
                client.export()
        assert "ran out of memory" in fdxd("wait", "--config", daemon.config_path, status=1).stderr
        daemon.process.terminate()
        assert daemon.process.wait() == 0 and load_state(path).checkpoint.channel.lines == 4


def test_state_that_kills_each_start_is_set_aside(with_plugins, tmp_path):
    with running() as (daemon, client):
        client.snapshot(binder((30,) * 3))
        settle(client)
        daemon.process.terminate()
        daemon.process.wait()
        daemon.write_config({"solver": {"mode": "killer"}})
        for _ in range(MAX_DEATHS):
            doomed = fork_server.Forked(["run", "--config", str(daemon.config_path)], tmp_path / "log")
            assert doomed.wait(300) == 9
        daemon.start()
        assert client.status()["state"] == "waiting" and "died after each of 3 starts" in daemon.log()
        assert load_state(daemon.folder / "state/state.set-aside.1.npz").checkpoint.channel.lines == 3


def test_a_setting_that_kills_with_each_snapshot_is_set_aside(with_plugins):
    with running() as (daemon, client):
        assert client.set(mode="killer")["durable"]
        for _ in range(MAX_DEATHS + 2):  # the first run did not start from the saved setting
            with raw_socket(zmq.XPUB, daemon.config.daemon.updates) as publisher:
                publisher.send_multipart([b"update", *Update.of(binder((30,) * 3), 1).frames()])
                assert daemon.process.wait(30) == 9
            daemon.start()
        assert client.status()["overrides"] == {}
        assert "killer" in (daemon.folder / "state/overrides.set-aside.1.json").read_text()


def test_kills_from_outside_cost_no_state():
    with running() as (daemon, client):
        client.snapshot(binder())
        client.flush()
        eventually((daemon.folder / "state/state.npz").exists)
        for _ in range(MAX_DEATHS + 1):
            daemon.kill()
            daemon.start()
            assert client.status()["restored"] and settle(client)[0]["status"] == "converged"


def test_power_cuts_do_not_count_against_the_state(tmp_path):
    Probation(path := tmp_path / "state.starts").begin()
    assert Probation(path).deaths == 1
    path.write_text("an-earlier-boot 3")
    assert Probation(path).deaths == 0


def test_the_recorder_outlives_any_error(tmp_path, monkeypatch):
    monkeypatch.setattr("fdxd.daemon.store.writer._RETRY_S", 0)
    recorder, frames = Recorder(tmp_path / "day.mcap", 10**7, "run", dict), Update.of(binder(), 1).frames()
    recorder.note_settings({})
    with capture_logs() as logged:
        recorder.record([np.zeros(1)], True)  # msgpack raises a TypeError for it
        eventually(lambda: any("TypeError" in entry.get("error", "") for entry in logged))
        recorder.record(frames, True)
        recorder.close()
    assert [update.seq for update in recorded_updates(tmp_path / "day.mcap")] == [1]
