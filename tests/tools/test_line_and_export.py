"""`fdxd line` and `fdxd export`."""

import json

import numpy as np
import pytest

from fdxd_tools.readers import read_channel
from support import binder, estimated, fdxd, running, settle

ACTIVE = [True, False, True, True]


def line_json(*arguments):
    return json.loads(fdxd("line", *arguments, "--json").stdout, parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def daemon():
    with running(profile={"averaging": 4}, solver={"tolerance": 1e-2, "objective": "fair"}) as (
        daemon,
        client,
    ):
        client.snapshot(estimated(binder()))
        client.update(estimated(binder(), seed=1).arrays(), ACTIVE)
        client.set(max_rate_down_bps=1e6, transceiver="linear")
        settle(client)
        yield daemon


@pytest.fixture
def pair(daemon, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = "--channel", "c.npz", "--allocation", "a.npz"
    assert not fdxd("export", *files, "--settings", "s.toml", "--config", daemon.config_path).stderr
    return files


def test_the_other_commands_take_an_export(daemon, pair, tmp_path):
    settings = "--config", "s.toml"
    assert "not used" not in fdxd("audit", "c.npz", "a.npz", *settings).stderr
    fdxd("plot", "a.npz", "--channel", "c.npz", *settings)
    fdxd("convert", "c.npz", "--out", "again.npz", *settings)
    with daemon.client() as client:
        live, kept = client.channel()[1], read_channel(tmp_path / "again.npz")
    assert kept.active.tolist() == ACTIVE and np.array_equal(kept.error_down, live.error_down)
    for line, limit in enumerate(["plan", "inactive"]):
        said = line_json(line, "--config", daemon.config_path)
        assert said["limit_down"] == limit and said == line_json(line, *pair, *settings)


def test_an_inactive_line_in_a_file_is_not_taken_for_a_silent_one(pair):
    settings = "--config", "s.toml"
    assert json.loads(fdxd("audit", "c.npz", "a.npz", "--json", *settings).stdout)["silent"] == []
    assert "inactive" in fdxd("solve", "c.npz", *settings).stdout
    first = fdxd("compare", "c.npz", *settings).stdout.splitlines()[2]
    up, down, fair_mean = map(float, first.split()[2:5])
    assert fair_mean == pytest.approx(np.sqrt(up * down) / sum(ACTIVE), rel=0.1)


def test_export_says_when_the_file_is_not_what_is_in_force(daemon, pair):
    warning = fdxd("export", *pair, "--config", daemon.config_path).stderr
    assert "solver.transceiver, solver.max_rate_down_bps" in warning and "--settings" in warning


def test_export_spares_its_configuration(daemon, pair):
    config = "--config", daemon.config_path
    for files in ([*pair, "--settings", daemon.config_path], ["--channel", "c.npz", "--allocation", "c.npz"]):
        assert "different files" in fdxd("export", *files, *config, status=2).stderr


def test_a_line_in_words_as_csv_and_as_a_picture(daemon, tmp_path):
    config = "--config", daemon.config_path
    said = fdxd("line", 2, "--out", tmp_path / "line.png", *config).stdout
    assert "downstream: 1.0 Mbit/s, held back most by: plan" in said and "max_rate_down_bps" in said
    assert (tmp_path / "line.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "line.csv").write_text(fdxd("line", 2, "--csv", *config).stdout)
    read, true = read_channel(tmp_path / "line.csv"), binder()
    assert np.allclose(read.noise_down[:, 0], true.noise_down[:, 2], rtol=0.01, atol=0)
    assert np.allclose(abs(read.h_up[:, 0, 0]), abs(true.h_up[:, 2, 2]), rtol=0.1)


def test_line_names_what_is_wrong(pair):
    np.savez("other.npz", **binder((30, 40)).arrays())
    np.savez("nan.npz", **{**np.load("a.npz"), "psd_up": np.load("a.npz")["psd_up"] * np.nan})
    for arguments, named in [
        ([4, *pair], "0 to 3"),
        ([0, "--channel", "c.npz"], "go together"),
        ([0, *pair, "--json", "--csv"], "not both"),
        ([0, *pair, "--out", "a.txt"], ".png"),
        ([0, "--channel", "a.npz", "--allocation", "c.npz"], "not an allocation"),
        ([0, "--channel", "other.npz", "--allocation", "a.npz"], "other tones or lines"),
        ([0, "--channel", "c.npz", "--allocation", "nan.npz"], "psd_up"),
    ]:
        assert named in fdxd("line", *arguments, status=2).stderr
    np.savez("noisier.npz", **binder(noise_dbm_hz=-80).arrays())
    assert "not feasible" in fdxd("line", 0, "--channel", "noisier.npz", "--allocation", "a.npz").stderr


def test_another_array_named_active_is_left_alone(tmp_path):
    np.savez(tmp_path / "c.npz", **binder().arrays(), active=np.arange(4))
    assert "not used: active" in fdxd("convert", tmp_path / "c.npz", "--out", tmp_path / "out.npz").stderr


@pytest.mark.parametrize(("way", "other"), [("up", "down"), ("down", "up")])
@pytest.mark.parametrize("has_noise", [True, False])
def test_what_a_modem_did_not_measure_is_not_made_up(tmp_path, way, other, has_noise):
    gap = range(900, 950)
    rows = [f"{tone},," if tone in gap else f"{tone},-9,{'-140' * has_noise}" for tone in range(870, 1000)]
    (tmp_path / "line.csv").write_text("\n".join([f"tone,hlog_{way},qln_{way}", *rows]))
    fdxd("solve", tmp_path / "line.csv", "--out", tmp_path / "a.npz")
    fdxd("convert", tmp_path / "line.csv", "--out", tmp_path / "line.npz")
    for name in ["line.csv", "line.npz"] if has_noise else ["line.csv"]:
        command = "line", 0, "--channel", tmp_path / name, "--allocation", tmp_path / "a.npz"
        said = json.loads(fdxd(*command, "--json").stdout)
        assert said[f"limit_{other}"] == "unmeasured" != said[f"limit_{way}"]
        assert set(said[f"qln_{other}"]) == {None}
        assert said[f"qln_{way}"] == [
            -140 if has_noise and tone not in gap else None for tone in said["tone"]
        ]
        assert f"{other}stream: 0.0 Mbit/s, unmeasured" in fdxd(*command).stdout
