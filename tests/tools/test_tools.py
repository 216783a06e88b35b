"""simulate, solve, replay and demo."""

import subprocess
import sys

import numpy as np
import pytest

from fdxd import Allocation, Channel, Profile
from fdxd.wire.playlist import Entry
from fdxd_tools.commands import pacing
from fdxd_tools.synthetic.binder import SCENARIOS
from support import assert_feasible, binder, fdxd, fdxd_process, recorded_updates, running


def test_help_does_not_import_numba():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "fdxd_tools", "--help"], capture_output=True, text=True
    )
    assert "solve" in done.stdout and "click" in done.stderr and "numba" not in done.stderr


def test_simulate_then_solve(tmp_path):
    fdxd("simulate", "--lengths", "20,45,90", "--cable", "cat5", "--every", 50, "--out", tmp_path / "c.npz")
    assert "converged" in fdxd("solve", tmp_path / "c.npz", "--out", tmp_path / "a.npz").stdout
    channel = Channel.from_arrays(np.load(tmp_path / "c.npz"))
    assert_feasible(channel, Allocation.from_arrays(np.load(tmp_path / "a.npz")), Profile())


def test_binders_are_seeded_passive_and_lossier_with_length():
    channel = binder((20, 100), fext_db=-20)
    assert np.array_equal(channel.h_next, binder((20, 100), fext_db=-20).h_next)
    assert not np.array_equal(channel.h_next, binder((20, 100), fext_db=-20, seed=1).h_next)
    assert np.linalg.norm(binder((5,) * 8, fext_db=30).h_down, 2, axis=(1, 2)).max() < 1 + 1e-6
    loss_db = -20 * np.log10(abs(np.einsum("knn->kn", channel.h_down)))
    assert loss_db[:, 1] == pytest.approx(5 * loss_db[:, 0], rel=0.01) and (np.diff(loss_db[:, 1]) > 0).all()


def test_closer_nts_have_more_next():
    near, far = (
        abs(SCENARIOS[name].channel(np.array([3000])).h_next) for name in ("building-short", "building-long")
    )
    assert near.shape == (1, 10, 10) and near.sum() > 1.3 * far.sum()


def test_a_simulated_recording_has_every_kind_of_event(tmp_path):
    fdxd("simulate", "--every", 64, "--out", tmp_path / "r.mcap")
    first, *rest = recorded_updates(tmp_path / "r.mcap")
    assert first.snapshot and {name for update in rest for name in update.arrays} >= {"h_down", "noise_down"}
    assert [sum(update.active) for update in rest if update.active] == [9, 10]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--lengths", "30,x"], "--lengths"),
        (["--lengths", "1"], "includes the drop"),
        (["--lengths", "30", "--scenario", "building-long"], "not both"),
    ],
)
def test_simulate_refuses_bad_options(tmp_path, arguments, message):
    assert message in fdxd("simulate", *arguments, "--out", tmp_path / "c.npz", status=2).stderr
    assert not list(tmp_path.iterdir())


def test_replay_keeps_the_recorded_pace(monkeypatch):
    waits = []
    monkeypatch.setattr(
        pacing, "time", type("Clock", (), {"monotonic": lambda: sum(waits), "sleep": waits.append})
    )
    list(pacing.paced([Entry(seconds * 10**9, "update", {}, {}) for seconds in (50, 52, 40, 46)], speed=2))
    assert waits == [1, 0, 3]


def test_replay_sends_a_channel_file_and_says_when_nobody_listens(tmp_path):
    np.savez(tmp_path / "c.npz", **binder().arrays())
    with running() as (daemon, client):
        fdxd("replay", tmp_path / "c.npz", "--config", daemon.config_path)
        assert client.status()["lines"] == 4
        daemon.kill()
        assert (
            "no daemon" in fdxd("replay", tmp_path / "c.npz", "--config", daemon.config_path, status=1).stderr
        )


def test_the_demo_ends_by_itself():
    done = fdxd_process("demo", "--seconds", 2)
    assert done.returncode == 0 and "a pair is moved" in done.stdout and "reaction" in done.stdout
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_the_benchmark_measures_a_real_daemon():
    printed = fdxd("bench", "--sizes", "2x600", "--modes", "iwf", "--seconds", 0).stdout
    assert "2x600 iwf" in " ".join(printed.split()) and "GFLOP/s" in printed and "under load" in printed
    assert printed.index("a DPU's stream, iwf") < printed.index("keeps up") < printed.index("twin")
    assert (
        "would not finish"
        in fdxd("bench", "--sizes", "10x20", "--modes", "osb", "--seconds", 0, status=2).stderr
    )
    assert "48 lines" in fdxd("bench", "--sizes", "49x10", status=2).stderr
