import csv
import json
import shutil
from contextlib import closing

import numpy as np
import pytest

from daemon_support import serving
from fdxd import InputError, read_recording
from fdxd.wire.recording import RecordingFile
from support import ROOT, binder, estimated, eventually, fdxd, settle

TRUE = binder()
PROFILE = {"averaging": 32, "margin_db": 6, "min_margin_db": 5}
NO_SEARCH = {"search": False}
ESTIMATES = 24


def said(*arguments):
    return json.loads(fdxd(*arguments, "--json").stdout)


def send_estimates(client, seeds):
    for seed in seeds:
        arrays = estimated(TRUE, seed=seed).arrays()
        client.update({name: arrays[name] for name in ("tone", "h_up", "h_down", "error_up", "error_down")})
        client.flush()


def in_order(folder):
    return sorted(folder.glob("*.mcap"), key=lambda path: int(path.stem.partition(".")[2] or 0))


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Its files, the last allocation's header, and the channel that was solved."""
    folder = tmp_path_factory.mktemp("night")
    daemon_keys = {"record": str(folder / "day.mcap"), "record_max_mb": 1}
    with serving(profile=PROFILE, solver=NO_SEARCH, daemon=daemon_keys) as (daemon, client):
        client.snapshot(estimated(TRUE))
        send_estimates(client, range(1, 8))
        client.set_line(0, max_rate_down_bps=1e6)
        send_estimates(client, range(8, ESTIMATES))
        header, channel = settle(client)[0], client.channel()[1]
        daemon.stop()
    assert len(in_order(folder)) >= 3
    return in_order(folder), header, channel


def test_inspect_gives_the_settings_and_what_was_published(night):
    files, header, _ = night
    found = said("inspect", *files)
    assert (found["lines"], found["tones"]) == (TRUE.lines, TRUE.tones)
    assert found["rate_down_bps"] == pytest.approx(header["rate_down_bps"])
    assert "max_rate_down_bps" in fdxd("inspect", *files).stdout


@pytest.mark.parametrize("first", [0, -2, -1])
def test_from_any_file_on_a_replay_learns_what_the_daemon_did(night, tmp_path, first):
    files, header, channel = night
    found = said("replay", *reversed(files[first:]), "--offline", "--channel", tmp_path / "c.npz")
    assert found["rate_down_bps"][0] <= 1e6
    assert found["fair_rate_bps"] == pytest.approx(header["fair_rate_bps"], rel=0.1)  # holding has a memory
    with np.load(tmp_path / "c.npz") as replayed:
        # The mean is handed on at turns, which a checkpoint begins again. One estimate would be 20 times off.
        assert np.mean((abs(replayed["h_up"] - channel.h_up) ** 2).mean(axis=2) / channel.error_up) < 1
        assert np.mean(replayed["error_down"] / channel.error_down) == pytest.approx(1, abs=0.3)


def test_a_replay_repeats_bit_for_bit(night, tmp_path):
    for name in "ab":
        outputs = "--out", tmp_path / f"{name}.csv", "--allocation", tmp_path / f"{name}.npz"
        updates = said("replay", *night[0], "--offline", *outputs)["updates"]
    with np.load(tmp_path / "a.npz") as first, np.load(tmp_path / "b.npz") as second:
        assert all(np.array_equal(first[name], second[name]) for name in first)
    rows = (tmp_path / "a.csv").read_text()
    assert rows == (tmp_path / "b.csv").read_text()
    assert len(list(csv.DictReader(rows.splitlines()))) == updates


def test_another_file_leaves_what_was_set_and_set_takes_it_back(night, tmp_path):
    (config := tmp_path / "other.toml").write_text("[solver]\nsearch = false\n")
    replay = "replay", night[0][-1], "--offline", "--config", config
    assert said(*replay)["rate_down_bps"][0] <= 1e6
    assert said(*replay, "--set", "max_rate_down_bps=")["rate_down_bps"][0] > 2e6


def test_a_missing_file_and_another_run_are_named(night):
    files = night[0]
    assert "1 file is missing before" in fdxd("inspect", files[-3], files[-1]).stderr
    with pytest.warns(match="from another run"):
        entries = list(read_recording(files[-1], ROOT / "tests/formats/recording-1.mcap"))
    assert sum(entry.header.get("snapshot", False) for entry in entries) == 2


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_opens_with_every_command(version, tmp_path):
    path = ROOT / f"tests/formats/recording-{version}.mcap"
    assert said("inspect", path)["updates"] == said("replay", path, "--offline")["updates"] == 2
    assert ("holds no settings" in fdxd("replay", path, "--offline").stderr) == (version == 1)
    fdxd("plot", path, "--out", tmp_path / "rates.svg")
    assert ("as published" in (tmp_path / "rates.svg").read_text()) == (version == 2)


def test_a_trouble_and_keep_save_the_ring_and_four_stay(tmp_path):
    incidents = tmp_path / "not" / "there"
    daemon_keys = {"record": str(tmp_path / "day.mcap"), "incidents": str(incidents)}
    with serving(solver=NO_SEARCH, daemon=daemon_keys) as (daemon, client):
        with pytest.raises(InputError, match="nothing has been recorded"):
            client.keep()
        client.snapshot(TRUE)
        client.set(min_rate_down_bps=1e12)
        (folder,) = eventually(lambda: list(incidents.glob("*-unmet")))
        assert said("inspect", *folder.iterdir())["updates"] == 1
        assert client.status()["recording_s"] > 0
        for _ in range(4):
            printed = fdxd("keep", "--config", daemon.config_path).stdout
    kept = sorted(path.name for path in incidents.iterdir())
    assert [name[:4] for name in kept] == ["0002", "0003", "0004", "0005"] and kept[-1] in printed


def test_a_folder_that_takes_no_incident_is_a_trouble_and_loses_nothing(tmp_path):
    (incidents := tmp_path / "incidents").write_text("a file in its place")
    daemon_keys = {"record": str(tmp_path / "day.mcap"), "incidents": str(incidents)}
    with serving(solver=NO_SEARCH, daemon=daemon_keys) as (_, client):
        client.snapshot(TRUE)
        settle(client)
        with pytest.raises(InputError, match=f"cannot be saved in {incidents}"):
            client.keep()
        eventually(lambda: "disk" in [trouble["kind"] for trouble in client.status()["troubles"]])
        incidents.unlink()
        client.keep()
    assert said("inspect", *incidents.glob("*/*.mcap"))["updates"] == 1


def test_a_file_that_is_deleted_in_use_is_made_again(tmp_path):
    path = tmp_path / "ring" / "day.mcap"
    with serving(solver=NO_SEARCH, daemon={"record": str(path)}) as (daemon, client):
        client.snapshot(TRUE)
        settle(client)
        eventually(path.exists)
        shutil.rmtree(path.parent, ignore_errors=True)
        send_estimates(client, [1])
        daemon.stop()
    assert said("inspect", path)["updates"] == 2


def test_a_file_that_is_being_played_is_not_deleted(tmp_path):
    daemon_keys = {"record": str(tmp_path / "day.mcap"), "record_max_mb": 0.3}
    with serving(solver=NO_SEARCH, daemon=daemon_keys) as (daemon, client):
        client.snapshot(TRUE)
        send_estimates(client, range(4))
        eventually((tmp_path / "day.1.mcap").exists)
        with closing(RecordingFile(tmp_path / "day.mcap")):
            send_estimates(client, range(30))
            daemon.stop()
    assert (tmp_path / "day.mcap").exists() and not (tmp_path / "day.1.mcap").exists()


def test_a_dpu_in_service_is_safe_from_a_replay(night):
    def troubles():
        return [trouble["kind"] for trouble in client.status()["troubles"]]

    with serving(solver=NO_SEARCH, daemon={"replay_guard_s": 600}) as (daemon, client):
        replay = "replay", night[0][-1], "--speed", 0, "--config", daemon.config_path
        fdxd(*replay)
        fdxd(*replay)
        client.snapshot(TRUE)
        client.flush()
        assert "in service" in fdxd(*replay, status=1).stderr
        assert np.array_equal(client.channel()[1].h_up, TRUE.h_up)
        fdxd(*replay, "--force")
        send_estimates(client, [1])
        assert "replayed" in troubles()
        client.snapshot(TRUE)
        client.flush()
        assert "replayed" not in troubles()
