"""What each release has stored still opens whole. Never write the files in formats/ again.

Those in a release's folder are from one run of it: two synthetic lines on 25 tones, with estimates of every
second tone. It was killed once, took five updates and two changes by `set`, and was then stopped.
"""

import json
import shutil

import numpy as np
import pytest
import tomli_w

from daemon_support import serving
from fdxd.daemon.store import crashes
from fdxd.daemon.store.state import load_state
from support import ROOT, fdxd, recorded_updates, settle

STORED = ROOT / "tests/formats/0.4.0"
PROFILE = {"averaging": 32, "smoothing": True, "margin_db": 6, "min_margin_db": 5}
POWERS = {"power_up_dbm": 4, "power_down_dbm": 4}
SOLVER = {"search": False, "whole_bits": True}


def resumed_from(folder):
    return serving(profile=PROFILE | POWERS, solver=SOLVER, daemon={"state_dir": str(folder)})


@pytest.mark.parametrize(("release", "down_bps"), [("0.4.0", [9.5e6, 9.6e6]), ("0.5.0", [13.5e6, 11.3e6])])
def test_the_state(tmp_path, release, down_bps):
    """The mean in a state of 0.4.0 counts as one estimate, as it did there."""
    shutil.copy(STORED.with_name(release) / "state.npz", tmp_path)
    checkpoint = load_state(tmp_path / "state.npz").checkpoint
    assert np.array_equal(checkpoint.channel.h_down, np.load(tmp_path / "state.npz")["channel.h_down"])
    assert checkpoint.learnt["up"].is_known[:, 0].tolist() == [tone % 2 == 0 for tone in range(25)]
    with resumed_from(tmp_path) as (_, client):
        header, _ = settle(client)
    assert header["restored"] and header["update_seq"] == 5
    assert header["rate_down_bps"] == pytest.approx(down_bps, rel=0.05)


def test_the_overrides_and_the_history(tmp_path):
    for name in ("overrides.json", "history.log"):
        shutil.copy(STORED / name, tmp_path)
    with resumed_from(tmp_path) as (_, client):
        status, (events, rates) = client.status(), client.history()
    assert status["overrides"]["weights_down"] == 2
    assert status["line_overrides"] == {"max_rate_up_bps": [[1, 5e6]]}
    assert [event["kind"] for event in events[:5]] == ["start", "start", "snapshot", "set", "set"]
    assert rates["least_down_bps"][0] == pytest.approx([13.7e6, 13.3e6], rel=0.1)


def test_the_crashes(monkeypatch):
    stored = json.loads((STORED / "crashes.json").read_text())
    monkeypatch.setattr(crashes, "boot_id", lambda: stored["boot_id"])
    monkeypatch.setattr(crashes, "since_boot_s", lambda: 3000.0)
    assert crashes.Crashes(STORED / "crashes.json").recent_s() == [2635.595045131]


def test_the_recording():
    updates = recorded_updates(STORED / "day.mcap")
    assert [(update.seq, update.tone_step) for update in updates] == [(seq, 2) for seq in range(1, 6)]
    assert updates[0].snapshot and updates[-1].arrays["h_up"].shape == (13, 2, 2)


def test_the_exported_channel_and_tables(tmp_path):
    (tmp_path / "fdxd.toml").write_text(tomli_w.dumps({"profile": PROFILE, "solver": SOLVER}))
    files = STORED / "channel.npz", STORED / "allocation.npz"
    said = json.loads(fdxd("audit", *files, "--config", tmp_path / "fdxd.toml", "--json").stdout)
    assert said["faults"] == [] and not said["feedback_assumed"] and said["loaded_down"] == [25, 25]
