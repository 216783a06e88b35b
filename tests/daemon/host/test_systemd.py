"""The unit file and the notifications. `make test-systemd` runs them under systemd itself."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from fdxd.daemon.host.systemd import notify
from support import ROOT, assert_feasible, binder, install_plugin, running, settle

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")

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


def test_notifications_wait_in_order_for_a_manager_whose_queue_is_full(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address := str(tmp_path / "n"))
        manager.settimeout(30)
        monkeypatch.setenv("NOTIFY_SOCKET", address)
        with suppress(BlockingIOError):
            while True:
                with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as other:
                    other.sendto(b"other", socket.MSG_DONTWAIT, address)
        for assignment in ("READY=1", *(f"STATUS={n}" for n in range(100)), "STOPPING=1"):
            notify(assignment)
        heard = [message for message in iter(lambda: manager.recv(99), b"STOPPING=1") if message != b"other"]
    assert heard == [b"READY=1", b"STATUS=99"]


@needs_systemd
def test_the_unit_is_valid_and_confined():
    for arguments in (["verify"], ["security", "--offline=true", "--threshold=20"]):
        done = subprocess.run(
            ["systemd-analyze", *arguments, ROOT / "systemd/fdxd.service"], capture_output=True
        )
        assert done.returncode == 0 and b"fdxd.service" not in done.stderr


@pytest.fixture
def confined(tmp_path):
    """The environment in which Python starts under the unit's system call filter."""
    (tmp_path / "sitecustomize.py").write_text("import unit_filter; unit_filter.confine()")
    return {"PYTHONPATH": f"{tmp_path}:{ROOT / 'tests'}"}


@needs_systemd
def test_the_filter_stops_a_call_that_the_unit_denies(confined):
    done = subprocess.run([sys.executable, "-c", "import os; os.nice(1)"], env=os.environ | confined)
    assert done.returncode == -signal.SIGSYS


@needs_systemd
def test_the_daemon_makes_no_call_that_the_unit_denies(confined, tmp_path):
    """If the daemon dies here without a word, `strace -f` shows the call."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings = {"metrics_port": port, "record": str(tmp_path / "day.mcap")}
    with running(confined, daemon=settings, solver={"threads": 2}) as (daemon, client):
        assert "Seccomp:\t2" in Path(f"/proc/{daemon.process.pid}/status").read_text()
        client.snapshot(channel := binder())
        assert_feasible(channel, settle(client)[1])
        client.set(max_iterations=2)
        client.snapshot(binder([50] * 10, every=1))  # large enough for the helper threads
        assert not settle(client)[0]["fault"]
        client.reload()
        daemon.process.terminate()
        assert daemon.process.wait(30) == 0


def test_the_unit_waits_for_the_network():
    lines = (ROOT / "systemd/fdxd.service").read_text().splitlines()
    assert {"Wants=network-online.target", "After=network-online.target"} <= set(lines)
