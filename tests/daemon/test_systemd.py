"""The unit file, the notifications and the kernel cache."""

import shutil
import socket
import subprocess
import time

import pytest

from fdxd.kernels.jit import cache_folder
from support import ROOT, binder, install_plugin, running

HANGING = """
import time
from fdxd.dsb.pd_dsb import PdDsb

class Plugin(PdDsb):
    def step(self):
        time.sleep(600)
"""


def test_the_watchdog_is_fed_until_the_solver_hangs(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address := str(tmp_path / "n"))
        manager.settimeout(30)

        def heard_until(word, times=1):
            heard = []
            while sum(word in message for message in heard) < times:
                heard.append(manager.recv(4096).decode())
            return heard

        environment = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "2000000"}
        with running(environment | install_plugin(tmp_path, "hang", HANGING)) as (daemon, client):
            assert "EXTEND_TIMEOUT_USEC" in heard_until("READY=1")[0]
            heard_until("WATCHDOG=1", times=2)
            client.set(mode="hang")
            client.snapshot(binder())
            client.flush()
            time.sleep(0.5)
            heard_until("4 lines", times=2)
            assert "WATCHDOG=1" not in heard_until("STATUS=", times=2)
            client.reload()
            assert "RELOADING=1" in heard_until("READY=1")
            daemon.process.terminate()
            heard_until("STOPPING=1")
            assert daemon.process.wait(30) == 0


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_the_unit_is_valid_and_confined():
    for arguments in (["verify"], ["security", "--offline=true", "--threshold=20"]):
        done = subprocess.run(
            ["systemd-analyze", *arguments, ROOT / "systemd/fdxd.service"], capture_output=True
        )
        assert done.returncode == 0 and b"fdxd.service" not in done.stderr


def test_an_upgrade_gets_a_new_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FDXD_CACHE_DIR", str(tmp_path / "cache"))
    folders = []
    for source in ("a = 1", "a = 2", "a = 1"):
        (tmp_path / "callee.py").write_text(source)
        folders.append(cache_folder.__wrapped__(tmp_path))
    assert folders[0] == folders[2] != folders[1] and folders[0].parent == tmp_path / "cache"
