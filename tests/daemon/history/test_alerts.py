"""The Prometheus alert rules."""

import re
import shutil
import subprocess

import pytest

from fdxd.daemon.history.metrics import _StatusCollector
from support import ROOT

RULES, CASES = ROOT / "config/fdxd-alerts.yml", ROOT / "tests/daemon/history/alert_cases.yml"
PROMTOOL = shutil.which("promtool") or shutil.which(ROOT / "build/promtool")


@pytest.mark.skipif(not PROMTOOL, reason="needs promtool: make build/promtool")
def test_each_alert_fires_when_it_should():
    result = subprocess.run([PROMTOOL, "test", "rules", CASES], capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


def test_each_rule_has_a_case_and_reads_a_metric_that_exists():
    rules, families = RULES.read_text(), _StatusCollector(dict).describe()
    served = {family.name + "_total" * (family.type == "counter") for family in families}
    assert set() < set(re.findall(r"fdxd_\w+", rules)) <= served
    assert set(re.findall(r"alert: (\w+)", rules)) == set(re.findall(r"alertname: (\w+)", CASES.read_text()))
