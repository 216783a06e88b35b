"""Whatever happens to the cache, a kernel gives its answer. Each start is a process of its own."""

import os
import subprocess
import sys

import pytest

from fdxd.kernels.jit import cache_folder

PROGRAM = """
import os, resource, shutil, sys
sys.modules["scipy"] = None  # or Numba would import it at every start
from fdxd.kernels.jit import kernel

@kernel
def double(x):
    return 2 * x

exec(os.environ["BEFORE"])
assert double(21) == 42 and double(0.25) == 0.5
print(sum(double.stats.cache_hits.values()))
"""
FULL_DISK = "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"


@pytest.fixture
def start(tmp_path):
    """Runs the program, and returns how many of its two signatures came from the cache, and its warnings."""
    (program := tmp_path / "program.py").write_text(PROGRAM)

    def run(before=""):
        roots = ("FDXD_CACHE_DIR", "CACHE_DIRECTORY", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
        environment = os.environ | dict.fromkeys(roots, str(tmp_path / "cache")) | {"BEFORE": before}
        done = subprocess.run([sys.executable, program], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return int(done.stdout), done.stderr.splitlines()

    return run


def files(tmp_path):
    return sorted((tmp_path / "cache").glob("*/*"))


def test_damaged_files_are_compiled_again_and_replaced(start, tmp_path):
    assert start() == (0, [])
    cut_off, flipped = files(tmp_path)
    cut_off.write_bytes(b"")
    content = bytearray(flipped.read_bytes())
    content[content.index(b"\x7fELF") + 100] ^= 1  # still a sound pickle, with other machine code in it
    flipped.write_bytes(content)
    hits, (warning,) = start()
    assert hits == 0 and "kernel cache damaged" in warning
    assert start() == (2, [])


def test_a_full_disk_costs_a_warning_and_leaves_nothing_behind(start, tmp_path):
    hits, (warning,) = start(FULL_DISK)
    assert hits == 0 and "kernels not cached" in warning and str(tmp_path / "cache") in warning
    assert files(tmp_path) == []


def test_a_cache_deleted_while_running_is_made_again(start):
    assert start("double(1); shutil.rmtree(os.environ['FDXD_CACHE_DIR'])") == (0, [])
    assert start() == (1, [])


def test_with_nowhere_to_write_the_daemon_warns_in_its_own_format(start, tmp_path):
    (tmp_path / "cache").touch()
    as_daemon = "from fdxd import config; from fdxd.daemon.host import logs"
    _, (warning,) = start(f"{as_daemon}; logs.configure_logs(config.DaemonSettings(log_format='json'))")
    assert warning.startswith("{") and f"cannot write in {tmp_path / 'cache'}" in warning


def test_an_upgrade_gets_a_new_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FDXD_CACHE_DIR", str(tmp_path / "cache"))
    folders = []
    for source in ("a = 1", "a = 2", "a = 1"):
        (tmp_path / "callee.py").write_text(source)
        folders.append(cache_folder.__wrapped__(tmp_path))
    assert folders[0] == folders[2] != folders[1] and folders[0].parent == tmp_path / "cache"
