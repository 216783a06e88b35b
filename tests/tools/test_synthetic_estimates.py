"""Estimates from `fdxd simulate`, through a daemon, and in the soak and the study."""

import json
import re

import numpy as np
import pytest

from fdxd import Channel, InputError
from fdxd.daemon.store.state import load_state
from fdxd.model.live import LiveChannel
from fdxd_tools.studies.common import Scale
from fdxd_tools.studies.estimates import estimates
from support import assert_feasible, binder, estimated, fdxd, fdxd_process, recorded_updates, running, settle

OPTIONS = "--lengths", "30,50,80", "--every", 16, "--probes", 32, "--error-floor-db", -40


def assert_errors_are_as_reported(estimate, true):
    for way in ("up", "down"):
        h, variance = getattr(true, f"h_{way}"), getattr(estimate, f"error_{way}")
        squares = abs(getattr(estimate, f"h_{way}") - h) ** 2
        assert np.mean(squares / variance[:, :, None]) == pytest.approx(1, abs=0.1)
        expected = 10 ** (-(140 - 76) / 10) / 32 + 1e-4 * (abs(h) ** 2).mean(axis=2)
        np.testing.assert_allclose(variance, expected, rtol=1e-4)


def test_an_estimate_and_its_true_channel(tmp_path):
    fdxd("simulate", *OPTIONS, "--out", tmp_path / "e.npz", "--true-out", tmp_path / "t.npz")
    estimate, true = (Channel.from_arrays(np.load(tmp_path / name)) for name in ("e.npz", "t.npz"))
    assert not true.is_estimate
    assert_errors_are_as_reported(estimate, true)


def test_the_two_recordings_keep_step(tmp_path):
    fdxd("simulate", *OPTIONS, "--out", tmp_path / "e.mcap", "--true-out", tmp_path / "t.mcap")
    seqs, last = [], []
    for name in ("e.mcap", "t.mcap"):
        first, *rest = recorded_updates(tmp_path / name)
        live = LiveChannel(Channel.from_arrays(first.arrays))
        for update in rest:
            live.patch(update.arrays, update.active)
        seqs.append([update.seq for update in rest])
        last.append(live.current())
    assert seqs[0] == seqs[1] and len(seqs[0]) == 40
    assert_errors_are_as_reported(*last)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--true-out", "t.npz"], "needs an estimate"),
        (["--probes", 8, "--true-out", "e.npz"], "different files"),
        (["--probes", 8, "--true-out", "t.txt"], "--true-out"),
        (["--error-floor-db", 40], "error floor"),
        (["--error-floor-db", "nan"], "error floor"),
    ],
)
def test_bad_options_write_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert message in fdxd("simulate", *arguments, "--out", "e.npz", status=2).stderr
    assert not list(tmp_path.iterdir())


def test_a_daemon_applies_rejects_records_and_saves_errors(tmp_path):
    channel = estimated(binder())
    with running(daemon={"record": str(tmp_path / "r.mcap")}) as (daemon, client):
        client.snapshot(channel)
        client.update({"tone": channel.tone[:5], "error_up": 10 * channel.error_up[:5]})
        settle(client)
        good = {"tone": channel.tone, "error_up": 0 * channel.error_up}
        for wrong, cause in (
            (-channel.error_down, "must be 0 or more"),
            (np.nan * channel.error_down, "is not finite"),
            (channel.error_down[:, :3], "has shape"),
        ):
            client.update(good | {"error_down": wrong})
            with pytest.raises(InputError, match=f"error_down {cause}"):
                client.flush()
        daemon.process.terminate()
        daemon.process.wait()
        (path,) = (daemon.folder / "state").glob("*.npz")
        state = load_state(path)
    channel.error_up[:5] *= 10
    assert np.array_equal(state.checkpoint.channel.error_up, channel.error_up)
    assert np.array_equal(state.checkpoint.channel.error_down, channel.error_down)
    assert_feasible(channel, state.allocation)
    snapshot, patch = (update.arrays for update in recorded_updates(tmp_path / "r.mcap"))
    assert np.array_equal(snapshot["error_down"], channel.error_down)
    assert np.array_equal(patch["error_up"], channel.error_up[:5])


@pytest.mark.slow
def test_a_soak_on_estimates_with_a_mixed_binder(tmp_path):
    (config := tmp_path / "f.toml").write_text(
        "[profile]\nmargin_db = 4\n[[profile.group]]\nlines = [1]\npreset = '106a'\n"
        "[solver]\nmax_rate_up_bps = 3e8\n"
    )
    done = fdxd_process("soak", "--minutes", 0.05, "--kills", 0, *OPTIONS[4:], "--config", config)
    report = json.loads(done.stdout)
    assert report["allocations"]["audited"] and report["violations"] == {}
    assert report["overloaded share on the true channel"] < 0.01


def test_the_soak_refuses_a_mode_that_takes_no_estimate(tmp_path):
    (config := tmp_path / "f.toml").write_text("[solver]\nmode = 'dd-dsb'\n")
    assert "needs an exact channel" in fdxd("soak", "--probes", 8, "--config", config, status=2).stderr


@pytest.mark.slow
def test_the_study(tmp_path):
    (row,) = (line for line in estimates(Scale(tmp_path, quick=True)).splitlines() if "| -30 dB |" in line)
    counted, trusted, widened = np.array(re.findall(r"([\d.]+) Gbit/s, ([\d.]+)%", row), float)
    assert counted[1] <= 0.01 and trusted[1] > 50 and counted[0] > 1.25 * widened[0]
    assert (tmp_path / "estimates.png").read_bytes()[1:4] == b"PNG"
