import os
import subprocess
import sys
import zipfile

from support import ROOT


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    script = "import fdxd, fdxd_plugins, fdxd_tools.cli as cli; print(fdxd, fdxd_plugins, cli)"
    script += "; cli.main(['simulate', '--every', '99', '--out', 'c.npz'])"
    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout.count(str(site)) == 3 and (tmp_path / "c.npz").exists(), done.stderr
