"""Kills, damaged files and disks that fail."""

import resource
import shutil

import numpy as np
import pytest

from daemon_support import resumed, serving
from fdxd import InputError
from fdxd.daemon.store import state
from fdxd.daemon.store.state import State, load_state, packed
from fdxd.model.live import LiveChannel
from fdxd.wire.files import save_arrays
from fdxd.wire.update import Update
from support import (
    ROOT,
    altered,
    assert_feasible,
    binder,
    estimated,
    eventually,
    fdxd,
    recorded_updates,
    running,
    settle,
)

CHANNEL = binder(echo_db=40)
ACTIVE = [True, True, False, True]


@pytest.fixture(scope="module")
def killed():
    """A daemon that was killed after it had saved its state, and its last header."""
    with running(daemon={"state_interval_s": 0.05}) as (daemon, client):
        client.set(weights_down=2)
        client.snapshot(CHANNEL)
        client.send(Update(2, False, active=ACTIVE, source="probe"))
        header, allocation = settle(client)
        path = daemon.folder / "state/state.npz"

        def saved():
            kept = path.exists() and load_state(path).allocation
            return kept and np.array_equal(kept.bits_up, allocation.bits_up)

        eventually(saved)
        daemon.kill()
        yield daemon, header


def test_each_command_says_that_a_killed_daemon_is_gone(killed):
    daemon, _ = killed
    config = "--config", daemon.config_path
    for command in (["status"], ["wait"], ["reload"], ["set", "threads=1"]):
        assert "no daemon is running" in fdxd(*command, *config, status=1).stderr
    assert fdxd("health", *config, status=1).stdout.startswith("unhealthy: no ")


def test_it_resumes_after_a_kill(killed):
    daemon, before = killed
    with serving(daemon={"state_dir": daemon.config.daemon.state_dir}) as (_, client):
        header, allocation = settle(client)
        assert (header["restored"], header["update_seq"]) == (True, 2)
        assert header["run_id"] != before["run_id"]
        assert header["update_source"] == "probe"
        assert header["weighted_rate_bps"] >= before["weighted_rate_bps"] * (1 - 1e-5)
        assert_feasible(altered(CHANNEL, ACTIVE), allocation)
        header, *pair = client.export()
        assert header["restored"] and pair[0].active.tolist() == ACTIVE
        assert_feasible(*pair)
        client.seq = 1
        client.update(active=[True] * 4)
        assert not settle(client)[0]["restored"] and client.status()["gaps"] == 0


def test_state_is_saved_sparingly_and_at_shutdown_and_damage_is_set_aside():
    with running(daemon={"state_interval_s": 3600}) as (daemon, client):
        client.snapshot(binder())
        eventually((path := daemon.folder / "state/state.npz").exists)
        client.update(active=[True] * 4)
        settle(client)
        assert load_state(path).checkpoint.progress.update_seq == 1
        daemon.process.terminate()
        assert daemon.process.wait(30) == 0
        assert load_state(path).checkpoint.progress.update_seq == 2

        damaged = bytearray(path.read_bytes())
        damaged[len(damaged) // 3] ^= 1
        path.write_bytes(damaged)
        with resumed(daemon) as (service, again):
            assert again.status()["state"] == "waiting" and "state set aside" in service.log()
        assert path.with_name("state.set-aside.1.npz").read_bytes() == damaged


def test_state_of_a_later_format_is_not_misread(tmp_path, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(state, "FORMAT_VERSION", 99)
        save_arrays(tmp_path / "state.npz", packed(State({})))
    with pytest.raises(InputError, match="format 99 needs a newer fdxd"):
        load_state(tmp_path / "state.npz")


def test_files_of_format_1_still_open(tmp_path):
    """The files in formats/ were written by the release that introduced the format. Never regenerate them."""
    shutil.copy(ROOT / "tests/formats/state-1.npz", tmp_path / "state.npz")
    with serving(daemon={"state_dir": str(tmp_path)}) as (_, client):
        header, _ = settle(client)
        assert (header["update_seq"], header["update_source"]) == (2, "")
        assert (client.status()["active"], client.status()["overrides"]) == (
            [True, False],
            {"weights_up": 0.5},
        )
    first, second = recorded_updates(ROOT / "tests/formats/recording-1.mcap")
    assert first.arrays["h_up"].shape == (4, 2, 2) and second.active == [True, False]


def test_recordings_rotate_within_their_limit_and_each_stands_alone(tmp_path):
    (path := tmp_path / "day.mcap").write_text("somebody's")
    channel = binder()
    with serving(daemon={"record": str(path), "record_max_mb": 0.25}) as (daemon, client):
        client.snapshot(channel)
        for step in range(2, 120):
            client.update({"tone": channel.tone, "noise_down": channel.noise_down * step})
        client.flush()
        daemon.stop()
    files = sorted(tmp_path.glob("day.*.mcap"), key=lambda file: int(file.suffixes[0][1:]))
    assert path.read_text() == "somebody's" and len(files) > 2 and files[0].name != "day.1.mcap"
    assert sum(file.stat().st_size for file in files) <= 250_000
    for file in files:
        first, *rest = recorded_updates(file)
        live = LiveChannel(altered(channel, **first.arrays))
        for update in rest:
            live.patch(update.arrays)
        assert first.snapshot and np.array_equal(
            live.current().noise_down, channel.noise_down * [first, *rest][-1].seq
        )


def test_a_full_disk_costs_a_warning(tmp_path):
    with running(daemon={"record": str(tmp_path / "day.mcap"), "state_interval_s": 0.05}) as (daemon, client):
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (10_000, 10_000))
        client.snapshot(binder())
        assert settle(client)[0]["status"] == "converged"
        eventually(lambda: "recording paused" in daemon.log() and "state not saved" in daemon.log())
        daemon.process.terminate()
        assert daemon.process.wait() == 0
        left = {path.name for path in (daemon.folder / "state").iterdir()}
        assert left <= {"history.log", "crashes.json"} and not list(tmp_path.iterdir())


def test_folders_that_cannot_be_written_cost_a_warning():
    with serving(daemon={"record": "/proc/fdxd/day.mcap", "state_dir": "/proc/fdxd"}) as (daemon, client):
        client.snapshot(binder())
        assert settle(client)[0]["status"] == "converged"
        eventually(lambda: "recording paused" in daemon.log() and "state folder unusable" in daemon.log())


def test_only_the_save_at_a_stop_holds_the_solved_channel_and_either_keeps_the_certainty():
    profile = {"averaging": 8, "smoothing": True}
    with running(profile=profile, daemon={"state_interval_s": 0.05}) as (daemon, client):
        client.snapshot(estimated(binder(), 64, -40))
        _, allocation = settle(client)
        path = daemon.folder / "state/state.npz"
        eventually(
            lambda: path.exists() and np.array_equal(load_state(path).allocation.bits_up, allocation.bits_up)
        )
        periodic = load_state(path).checkpoint.learnt["up"]
        solved = client.export()[1].h_up
        daemon.process.terminate()
        daemon.process.wait(30)
        last = load_state(path).checkpoint.learnt["up"]
    assert periodic.solved is None
    assert np.array_equal(last.solved, solved)
    assert np.array_equal(periodic.kept.variance, last.kept.variance)
