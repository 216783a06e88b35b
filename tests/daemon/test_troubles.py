"""Each trouble: how it begins, that every way of asking tells of it, and that it ends with its cause."""

import socket
import time
import urllib.request

import numpy as np
import pytest

from daemon_support import serving
from fdxd import InputError
from fdxd.daemon import freshness, tally
from fdxd.daemon.sequences import Sequences
from fdxd.daemon.service import _status_line
from fdxd.daemon.store import crashes
from fdxd.daemon.store.crashes import Crashes
from fdxd.wire.update import Update
from support import ForkedDaemon, altered, binder, eventually, fdxd, running, settle, tables

BINDER = binder()
SOLVER = {"objective": "fair", "search": False}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def kinds(client):
    return [(trouble["kind"], trouble.get("line")) for trouble in client.status()["troubles"]]


@pytest.fixture
def served():
    with serving(solver=SOLVER, daemon={"metrics_port": free_port(), "state_interval_s": 0.05}) as both:
        assert kinds(both[1]) == [("waiting", None)]
        both[1].snapshot(BINDER)
        settle(both[1])
        assert kinds(both[1]) == []
        yield both


def assert_told(daemon, client, kind, line=None):
    eventually(lambda: (kind, line) in kinds(client))
    status = client.status()
    text = next(each["text"] for each in status["troubles"] if each["kind"] == kind)
    assert text in fdxd("health", "--config", daemon.config_path, status=1).stdout
    assert text in fdxd("status", "--config", daemon.config_path).stdout and text in _status_line(status)
    metrics = urllib.request.urlopen(f"http://127.0.0.1:{daemon.config.daemon.metrics_port}").read().decode()
    assert f'fdxd_trouble{{kind="{kind}"}} 0' not in metrics and 'fdxd_trouble{kind="waiting"} 0' in metrics


def test_a_silent_line_is_trouble_unless_it_is_meant_to_be(served):
    daemon, client = served
    kept = np.where(np.arange(4) == 2, 1e-6, 1).astype("f")
    client.snapshot(altered(BINDER, h_up=BINDER.h_up * kept, h_down=BINDER.h_down * kept[:, None]))
    settle(client)
    assert_told(daemon, client, "silent", 2)
    eventually(lambda: ("silent", 2) in [(each["kind"], each.get("line")) for each in client.history()[0]])
    client.set_line(2, weights_up=0)
    assert "silent downstream;" in client.status()["troubles"][0]["text"]
    client.set_line(2, max_rate_down_bps=0)
    assert kinds(client) == []
    client.set(weights_up=None, max_rate_down_bps=None)
    below_all_tones = {"lines": [2], "mask_dbm_hz": [[0, -60], [1e3, -60]]}
    given = tables(solver=SOLVER, profile={"group": [below_all_tones]})
    daemon.write_config(given | {"daemon": {"metrics_port": daemon.config.daemon.metrics_port}})
    client.reload()
    settle(client)
    assert kinds(client) == []


def test_a_refused_file_is_trouble_until_one_is_taken(served):
    daemon, client = served
    good = daemon.config_path.read_text()
    daemon.config_path.write_text(good.replace("objective", "objectve"))
    with pytest.raises(InputError):
        client.reload()
    assert_told(daemon, client, "config")
    daemon.config_path.write_text(good)
    client.reload()
    assert kinds(client) == []


def test_a_rejected_snapshot_is_trouble_until_one_is_taken_and_no_gap(served):
    daemon, client = served
    client.send(Update(client.seq + 1, True, BINDER.arrays() | {"noise_down": -BINDER.noise_down}))
    client.update(active=[True] * 4)
    with pytest.raises(InputError):
        client.flush()
    assert_told(daemon, client, "rejected")
    client.snapshot(BINDER)
    settle(client)
    assert kinds(client) == [] and client.status()["gaps"] == 0


def test_a_folder_that_cannot_be_written_is_trouble(served, tmp_path):
    daemon, client = served
    eventually(
        lambda: {"state.npz", "history.log"} <= {path.name for path in (daemon.folder / "state").iterdir()}
    )
    (daemon.folder / "state").rename(daemon.folder / "gone")
    (daemon.folder / "state").write_text("in the way")
    client.update(active=[True] * 4)
    assert_told(daemon, client, "disk")
    (daemon.folder / "state").unlink()
    eventually(lambda: kinds(client) == [])


def test_three_deaths_in_an_hour_are_trouble():
    with running() as (daemon, client):
        for _ in range(3):
            assert ("crashing", None) not in kinds(client)
            daemon.kill()
            daemon.start()
        assert ("crashing", None) in kinds(client)


@pytest.mark.parametrize("key", ["metrics_port", "control"])
def test_a_start_that_is_refused_is_no_crash(key):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        daemon = ForkedDaemon(
            tables(daemon={key: port if key == "metrics_port" else f"tcp://127.0.0.1:{port}"})
        )
        for _ in range(3):
            assert daemon._launch(["run", "--config", str(daemon.config_path)]).wait() == 1
    with daemon, daemon.client() as client:
        assert kinds(client) == [("waiting", None)]


def test_updates_that_keep_being_rejected_are_trouble_while_others_pass(served, monkeypatch):
    daemon, client = served
    noise = BINDER.noise_down.copy()
    noise[7, 1] = np.nan

    def report():
        client.update({"tone": BINDER.tone, "noise_down": noise})
        client.update({"tone": BINDER.tone, "h_up": BINDER.h_up})
        with pytest.raises(InputError):
            client.flush()

    report()
    assert kinds(client) == []
    time.sleep(1.1)
    report()
    assert_told(daemon, client, "rejected")
    assert "noise_down" in client.status()["troubles"][0]["text"]
    monkeypatch.setattr(tally, "_ENDED_S", 0.0)
    assert kinds(client) == []


def test_a_crash_counts_for_an_hour_of_this_boot(tmp_path, monkeypatch):
    path = tmp_path / "crashes.json"

    def started():
        run = Crashes(path)
        run.note_start()
        return run

    started().note_clean_stop()
    assert [len(started().recent_s()) for _ in range(3)] == [0, 1, 2]
    run = started()
    later_s = crashes.since_boot_s() + 3601
    monkeypatch.setattr(crashes, "since_boot_s", lambda: later_s)
    assert run.recent_s() == [] and len(Crashes(path).recent_s()) == 1
    monkeypatch.setattr(crashes, "boot_id", lambda: "another")
    assert Crashes(path).recent_s() == []
    path.write_bytes(b"\xff{")
    assert Crashes(path).recent_s() == []


def test_only_a_clock_that_has_kept_going_tells_an_age():
    def age_s(saved_at, boot=freshness.boot_id()):  # noqa: B008
        return time.monotonic() - freshness.from_unix_time([saved_at, time.time() - 9], boot)

    assert age_s(time.time() - 60) == pytest.approx([60, 9], abs=5) == age_s(time.time() - 60, "")
    assert np.isinf([age_s(time.time() + 60), age_s(time.time() - 60, "another boot")]).all()
    assert np.isinf(age_s(freshness.to_unix_time(-np.inf))).tolist() == [True, False]


def test_a_channel_from_another_boot_is_stale_until_it_is_reported(monkeypatch):
    with serving(solver=SOLVER, daemon={"stale_after_s": 600}) as (daemon, client):
        client.snapshot(BINDER)
        settle(client)
        daemon.stop()
        monkeypatch.setattr(freshness, "boot_id", lambda: "another")
        daemon.start()
        settle(client)
        assert "cannot tell its age" in fdxd("health", "--config", daemon.config_path, status=1).stdout
        assert "of unknown age" in fdxd("status", "--config", daemon.config_path).stdout
        said = fdxd("line", 0, "--config", daemon.config_path).stdout.splitlines()
        assert [text.partition(":")[0] for text in said[1:3]] == ["stale", "restored"]
        client.update({name: getattr(BINDER, name) for name in ("tone", "h_up", "h_down")})
        settle(client)
        assert kinds(client) == []


@pytest.mark.parametrize(
    ("sent", "gaps", "missed"),
    [
        ("5 6! 7", 0, 0),
        ("5 6! 7! 8", 0, 0),
        ("5 6! 6 7", 0, 0),  # sent again
        ("5 999! 6", 0, 0),
        ("5 1S! 2", 0, 0),
        ("5 6! 9", 1, 2),
        ("5 8! 9", 1, 3),
        ("5 6! 3", 1, 0),
    ],
)
def test_a_rejected_update_leaves_no_gap_and_hides_none(sent, gaps, missed):
    """A ! is a rejection, and an S a snapshot."""
    sequences = Sequences({})
    for word in sent.split():
        note = sequences.note_rejected if "!" in word else sequences.note_applied
        note("dpu", int(word.rstrip("S!")), "S" in word)
    assert (sequences.gaps, sequences.missed) == (gaps, missed)
