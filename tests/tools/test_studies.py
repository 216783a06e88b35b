import numpy as np
import pytest

from fdxd_tools.studies.common import Case
from fdxd_tools.studies.regions import OURS, region
from fdxd_tools.synthetic.binder import SCENARIOS
from support import fdxd

pytestmark = pytest.mark.slow


def test_the_paper_in_its_quick_setting(tmp_path):
    printed = fdxd("paper", "--quick", "--out", tmp_path).stdout
    assert printed.count("## ") == 5 and "nan" not in printed
    assert (tmp_path / "paper.md").read_text().strip() == printed.strip()
    assert [path.read_bytes()[1:4] for path in tmp_path.glob("fig*.png")] == [b"PNG"] * 4


def test_the_gains(tmp_path):
    printed = fdxd("study", "gains", "--quick", "--out", tmp_path).stdout
    assert "| equal weights | +" in printed and printed.count("| fair | ") == 2


def test_the_race(tmp_path):
    assert "| co-asb |" in fdxd("study", "race", "--quick", "--out", tmp_path).stdout
    assert (tmp_path / "modes.png").exists()


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_rate_region_contains_that_of_tdd(scenario):
    up, down = np.transpose(list(region(Case.of(SCENARIOS[scenario], 128), OURS)))
    assert (up + down)[1:-1].min() > 100
    assert (np.diff(up) < 0).all() and (np.diff(down) > 0).all()


def test_tracking_drives_a_daemon_to_its_last_report(tmp_path):
    printed = fdxd("study", "tracking", "--quick", "--out", tmp_path).stdout
    (row,) = (line.split("|") for line in printed.splitlines() if line.startswith("| pd-dsb"))
    assert 50 < float(row[5].strip(" %")) < 105
    assert (tmp_path / "tracking.png").read_bytes()[1:4] == b"PNG"


def test_the_data_path(tmp_path):
    printed = fdxd("study", "data-path", "--quick", "--out", tmp_path).stdout
    assert printed.count("| nonlinear |") == printed.count("| counted, with dither |") == 3
    assert "nan" not in printed and "predicts 0.41%" in printed
    assert printed.count(": first answer |") == printed.count(": left as it was |") == 2


def test_the_plans(tmp_path):
    row = fdxd("study", "plans", "--quick", "--out", tmp_path).stdout.splitlines()[4].split("|")
    assert row[1].strip() == "every 0.25 s" and float(row[3]) > 0


def test_the_findings(tmp_path):
    assert fdxd("study", "findings", "--quick", "--out", tmp_path).stdout.count("| 0 of 2 | 0 of 8 |") == 3
