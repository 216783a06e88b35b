"""The stream of whole estimates: its generator, its recording, and the tools that take it."""

import json
from itertools import islice

import numpy as np
import pytest

from fdxd import Channel, read_recording
from fdxd.config import Config
from fdxd.model.live import LiveChannel
from fdxd_tools.studies.common import Scale
from fdxd_tools.studies.faults import faults
from fdxd_tools.studies.learning import learning
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.stream import Stream
from support import ROOT, binder, fdxd, fdxd_process, replayed_rates

TRUE = binder(every=8)
SMALL = "--stream", "--lengths", "30,50,80", "--every", 32


def moments(count, **motion):
    return list(islice(Stream(Estimator(64, -40), **motion).moments(TRUE), count))


def scaled_errors(arrays, true):
    return np.array(
        [
            (arrays[f"h_{way}"] - getattr(true, f"h_{way}")) / np.sqrt(arrays[f"error_{way}"])[:, :, None]
            for way in ("up", "down")
        ]
    )


@pytest.mark.parametrize("motion", [{}, {"drift_deg_s": 5, "disturbed_at_s": 2}])
def test_errors_are_fresh_gaussian_and_as_stated(motion):
    stream = moments(16, **motion)
    errors = np.array([scaled_errors(each.update.arrays, each.true) for each in stream])
    np.testing.assert_allclose((abs(errors) ** 2).mean(axis=(2, 3, 4)), 1, atol=0.05)
    assert (abs(errors) ** 4).mean() == pytest.approx(2, abs=0.05)
    assert (abs(errors.mean(axis=(0, 1))) ** 2).mean() == pytest.approx(1 / 32, rel=0.05)
    assert stream[-1].update.arrays["h_up"].dtype == np.complex64


def test_a_drift_turns_the_paths_steadily():
    _, second, third = (
        np.angle(each.true.h_down / TRUE.h_down, deg=True) for each in moments(3, drift_deg_s=2)
    )
    np.testing.assert_allclose(third, 2 * second, atol=1e-3)
    assert 0.5 < second.std() / (2 * 0.384) < 1.5


def test_a_disturbance_comes_once_and_hits_one_line_both_ways():
    stream = moments(5, disturbed_at_s=2 * 0.384)
    assert [each.is_disturbance for each in stream] == [False, False, True, False, False]
    assert stream[1].true is TRUE and (after := stream[4].true) is stream[2].true
    assert (after.h_down != TRUE.h_down).any(axis=0).sum() == 2 * TRUE.lines - 1
    assert np.array_equal(after.h_up, after.h_down.mT)


@pytest.mark.parametrize("motion", [(), ("--drift", 1), ("--disturb-at", 1)])
def test_the_recording_and_its_truth_keep_step(tmp_path, monkeypatch, motion):
    monkeypatch.chdir(tmp_path)
    for name in ("t.mcap", "t.npz"):
        fdxd(
            "simulate", *SMALL, *motion, "--probes", 50, "--seconds", 3, "--out", "e.mcap", "--true-out", name
        )
    sent, truth = (list(read_recording(tmp_path / name)) for name in ("e.mcap", "t.mcap"))
    for recording in (sent, truth):
        times = [(each.time_ns, each.header["seq"], each.header["snapshot"]) for each in recording]
        assert times == [(index * 300_000_000, index + 1, not index) for index in range(11)]
    live = LiveChannel(Channel.from_arrays(truth[0].arrays))
    for estimate, true in zip(sent[1:], truth[1:], strict=True):
        live.patch(true.arrays, true.header.get("active"))
        errors = scaled_errors(estimate.arrays, live.current())
        assert (abs(errors) ** 2).mean() == pytest.approx(1, abs=0.1)
    assert np.array_equal(np.load("t.npz")["h_up"], live.current().h_up)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--drift", 1], "need --stream"),
        (["--disturb-at", 1], "need --stream"),
        (["--stream", "--rate", 4], "takes no --rate"),
        (["--stream", "--out", "e.npz"], ".mcap for a stream"),
        (["--stream", "--error-floor-db", -40], "needs --probes"),
        (["--stream", "--drift", "nan"], "drift"),
        (["--stream", "--disturb-at", 11], "after the last estimate"),
    ],
)
def test_bad_options_write_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert message in fdxd("simulate", "--every", 64, "--out", "e.mcap", *arguments, status=2).stderr
    assert not list(tmp_path.iterdir())


def test_the_rates_that_are_plotted_climb_only_with_averaging(tmp_path):
    fdxd("simulate", *SMALL, "--fext-db", 10, "--seconds", 3, "--out", path := tmp_path / "e.mcap")
    gains = []
    for averaging in (1, 32):
        config = Config.from_tables({"profile": {"averaging": averaging, "margin_db": 6}})
        totals = replayed_rates(path, config)[1].sum(axis=(1, 2))
        gains.append(totals[-1] / totals[0])
    assert gains[0] == pytest.approx(1, abs=0.02) and gains[1] > 1.05


@pytest.mark.slow
def test_the_shipped_configuration_passes_a_soak():
    estimates = "--probes", 64, "--error-floor-db", -40, "--config", ROOT / "config/fdxd.toml"
    report = json.loads(fdxd_process("soak", "--minutes", 0.05, "--kills", 0, *estimates).stdout)
    assert report["allocations"]["audited"] and report["violations"] == {}
    assert report["overloaded share on the true channel"] < 0.01


@pytest.mark.slow
def test_the_study(tmp_path):
    rows = {
        row[1].strip(): row[2:]
        for line in learning(Scale(tmp_path, quick=True)).splitlines()
        if len(row := line.split("|")) > 2
    }
    averaged, _, plain = (float(cell.split()[0]) for cell in rows["8"][:3])
    assert averaged > 1.15 * plain and "9, a pair is moved" in rows
    assert (tmp_path / "averaging.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.slow
def test_the_study_of_faults(tmp_path):
    (row,) = (line for line in faults(Scale(tmp_path, quick=True)).splitlines() if "fourth" in line)
    alone, remedied = (float(cell.split("%")[0]) for cell in row.split("|")[2:4])
    assert alone < 30 and remedied > 93


@pytest.mark.slow
def test_a_soak_with_the_faults_of_real_receivers(tmp_path):
    config = tmp_path / "fdxd.toml"
    config.write_text("[profile]\nmargin_db = 6\naveraging = 32\nsmoothing = true\nalign_phases = true\n")
    estimates = "--probes", 64, "--error-floor-db", -40, "--config", config
    report = json.loads(fdxd_process("soak", "--minutes", 0.1, "--kills", 1, *estimates).stdout)
    assert report["allocations"]["audited"] and report["violations"] == {}
    assert report["overloaded share on the true channel"] < 0.01
