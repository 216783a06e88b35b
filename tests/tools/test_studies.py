"""Each study, mostly in its quick setting, against what the manual claims of it."""

import re

import numpy as np
import pytest

from fdxd_tools.studies import faults, noise
from fdxd_tools.studies.common import Case, Scale
from fdxd_tools.studies.regions import OURS, region
from fdxd_tools.synthetic.binder import SCENARIOS
from support import fdxd

pytestmark = pytest.mark.slow


def study(name, folder):
    return fdxd("study", name, "--quick", "--out", folder).stdout


def rows(printed, start):
    """The numbers in each table row that begins with this text, after that text."""
    lines = [
        line.removeprefix(f"| {start}") for line in printed.splitlines() if line.startswith(f"| {start}")
    ]
    assert lines, printed
    return np.array([[float(number) for number in re.findall(r"-?\d+\.?\d*", line)] for line in lines])


def test_the_paper_in_its_quick_setting(tmp_path):
    printed = fdxd("paper", "--quick", "--out", tmp_path).stdout
    assert printed.count("## ") == 5 and "nan" not in printed
    assert (tmp_path / "paper.md").read_text().strip() == printed.strip()
    assert [path.read_bytes()[1:4] for path in tmp_path.glob("fig*.png")] == [b"PNG"] * 4
    osb, dual, primal = (rows(printed, f"{mode} |")[0, -1] for mode in ("osb", "dd-dsb", "pd-dsb"))
    assert osb < primal == pytest.approx(dual, rel=1e-3)
    assert rows(printed, "PD balanced")[0, 1] <= 10 < rows(printed, "DD alternating")[0, 1]
    assert 60 < rows(printed, "long separation, 10 users")[0, 2] < 68


def test_the_gains(tmp_path):
    printed, _ = study("gains", tmp_path).split("on the binder of")
    for service, least_percent in {
        "equal weights |": [0.1, 2.5, 1.8, 98],
        "upstream weight 0.5": [7, 30, 6, 99],
        "fair": [1, 20, 4, 97.5],
    }.items():
        assert (rows(printed, service)[0, [0, 3, 6, 9]] >= least_percent).all()


def test_the_race(tmp_path):
    printed = study("race", tmp_path)
    at_rest = {mode: rows(printed, f"near and far | {mode}")[0, 2] for mode in ("zf", "co-asb", "pd-dsb")}
    assert 100 == at_rest["zf"] < 103 < at_rest["co-asb"] < at_rest["pd-dsb"]
    assert (tmp_path / "modes.png").exists()


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_rate_region_contains_that_of_tdd(scenario):
    up, down = np.transpose(list(region(Case.of(SCENARIOS[scenario], 128), OURS)))
    assert (up + down)[1:-1].min() > 100
    assert (np.diff(up) < 0).all() and (np.diff(down) > 0).all()


def test_tracking_keeps_the_resting_rate(tmp_path):
    percents = rows(study("tracking", tmp_path), "pd-dsb")[0, 1:4]
    assert percents == pytest.approx([100] * 3, abs=0.5)
    assert (tmp_path / "tracking.png").read_bytes()[1:4] == b"PNG"


def test_the_data_path(tmp_path):
    printed = study("data-path", tmp_path)
    assert printed.count("| nonlinear |") == printed.count("| counted, with dither |") == 3
    assert "nan" not in printed and "predicts 0.41%" in printed
    for event in ("9 | paths turn", "17 | a pair is moved"):
        assert rows(printed, f"{event}: left as it was")[0, 4] > 5
        assert rows(printed, f"{event}: first answer")[0, :5].max() < 0.41
    for event in ("a line trains and joins", "another gets a plan of 100 Mbit/s", "the first leaves"):
        _, wrong_if_told, symbols, wrong_if_not, _ = rows(printed, event)[0]
        assert wrong_if_told == 0 and wrong_if_not > 0.1 * symbols


def test_the_plans(tmp_path):
    _, tables_rewritten, others_gain_percent, back_percent = rows(study("plans", tmp_path), "at rest")[0]
    assert tables_rewritten > 0 and others_gain_percent > 0 and back_percent >= 97


def test_the_findings(tmp_path):
    assert study("findings", tmp_path).count("| 0 of 2 | 0 of 8 |") == 3


def test_all_faults_of_the_receivers_at_once(tmp_path, monkeypatch):
    name = "jitter, impulses, bad tones and a rotating comb at once"
    monkeypatch.setattr(faults, "_CASES", {"none": faults._CASES["none"], name: faults._CASES[name]})
    monkeypatch.setattr(faults, "_WAYS", {"with the remedies": True})
    rate_percent, overloaded_percent = rows(faults.faults(Scale(tmp_path, quick=False)), name)[0]
    assert rate_percent > 97.5 and overloaded_percent <= 0.01


def test_all_faults_of_the_noise_at_once(tmp_path, monkeypatch):
    name = "all three at once"
    monkeypatch.setattr(noise, "_CASES", {name: noise._CASES[name]})
    plain, remedied = rows(noise.noise(Scale(tmp_path, quick=False)), name).reshape(2, 3)
    assert plain[1] > 15 and remedied[1] <= 0.01
    assert remedied[0] > 0.9 * plain[0] and remedied[2] < 2
