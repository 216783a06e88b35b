"""The kernels compiled for lesser CPUs than this one."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT

pytestmark = pytest.mark.slow

TARGETS = {"generic": "", "haswell": "+avx2,+fma"}


@pytest.mark.parametrize("cpu", TARGETS)
def test_the_kernels_equal_their_twins(cpu):
    if cpu == "haswell" and (
        platform.machine() != "x86_64" or "avx2" not in Path("/proc/cpuinfo").read_text()
    ):
        pytest.skip("this CPU cannot run AVX2")
    environment = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": TARGETS[cpu]}
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "kernels/test_kernels.py",
        "kernels/test_spectra.py",
        "problem/test_gate.py",
    ]
    done = subprocess.run(command, cwd=ROOT / "tests", env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
