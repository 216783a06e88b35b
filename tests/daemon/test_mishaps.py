"""What an ordinary day does to a daemon from outside: files swept away, an early stop, a burst of clients."""

import resource
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest
import zmq

from daemon_support import serving
from fdxd.daemon.store.crashes import Crashes
from fdxd.daemon.store.state_store import StateStore
from fdxd.wire.endpoints import ipc_path
from fdxd_tools.private_daemon import PrivateDaemon
from support import binder, eventually, fdxd_process, raw_socket, settle, tables


@pytest.mark.parametrize("pattern", ["*.lock", "*[sl]", "*"])
def test_swept_socket_and_lock_files_come_back(tmp_path, pattern):
    folder = tmp_path / "run"
    endpoints = {name: f"ipc://{folder / name}" for name in ("updates", "allocations", "control")}
    with (
        serving(daemon=endpoints, solver={"search": False}) as (daemon, client),
        raw_socket(zmq.SUB, endpoints["allocations"], b"summary") as old_subscriber,
    ):
        client.snapshot(binder())
        settle(client)
        files = set(folder.iterdir())
        for _ in range(2):
            if pattern == "*":
                folder.rename(tmp_path / "swept")
                shutil.rmtree(tmp_path / "swept")
            for path in folder.glob(pattern):
                path.unlink()
            eventually(lambda: all(path.exists() for path in files))
        assert "already using it" in fdxd_process("run", "--config", daemon.config_path).stderr
        while old_subscriber.poll(100):
            old_subscriber.recv_multipart()
        with daemon.client() as newcomer:
            newcomer.snapshot(binder((30, 40)))
            assert len(settle(newcomer)[0]["rate_up_bps"]) == client.status()["lines"] == 2
        assert old_subscriber.recv_multipart()[0] == b"summary"


def test_a_file_in_a_sockets_place_is_left_alone():
    with serving() as (daemon, _):
        path = ipc_path(daemon.config.daemon.updates)
        (daemon.folder / "notes").write_text("mine")
        (daemon.folder / "notes").replace(path)
        eventually(lambda: "socket file lost" in daemon.log())
        assert path.read_text() == "mine"
        path.unlink()
        eventually(path.is_socket)


def test_a_swept_state_folder_is_locked_again():
    with serving(daemon={"state_interval_s": 0.05}, solver={"search": False}) as (daemon, client):
        folder = daemon.folder / "state"
        folder.rename(daemon.folder / "swept")
        client.snapshot(binder())
        eventually((folder / "state.npz").exists)
        with ExitStack() as stack:
            assert StateStore(stack, str(folder)).folder is None


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_while_the_kernels_compile_is_obeyed_and_is_no_crash(tmp_path, number):
    daemon = PrivateDaemon(tables(), {"FDXD_CACHE_DIR": str(tmp_path)})
    process = daemon._launch(["run", "--config", str(daemon.config_path)])
    try:
        eventually(lambda: any(path.is_file() for path in tmp_path.glob("*/*")))
        process.send_signal(number)
        assert process.wait(30) == 0
    finally:
        process.kill()
    assert "ready" not in daemon.log()
    assert Crashes(daemon.folder / "state/crashes.json").recent_s() == []
    daemon.__exit__()


class LimitedDaemon(PrivateDaemon):
    def __init__(self, open_files):
        super().__init__(tables())
        self.open_files = open_files

    def _launch(self, arguments):
        command = ["prlimit", f"--nofile={self.open_files}", sys.executable, "-m", "fdxd_tools", *arguments]
        with self._log_path.open("ab") as log:
            return subprocess.Popen(command, stderr=log)


def test_a_low_limit_on_open_files_is_warned_of():
    with LimitedDaemon(4096) as daemon:
        assert "too few open files" in daemon.log() and "16384" in daemon.log()


@pytest.mark.slow
@pytest.mark.skipif(resource.getrlimit(resource.RLIMIT_NOFILE)[1] < 16384, reason="needs 16384 open files")
def test_the_limit_that_is_asked_for_survives_a_burst():
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with LimitedDaemon(16384) as daemon, daemon.client() as client:
        for _ in range(4):
            with ExitStack() as burst:
                for _ in range(12000):
                    peer = burst.enter_context(socket.socket(socket.AF_UNIX))
                    peer.connect(str(ipc_path(daemon.config.daemon.allocations)))
        assert client.status()["ok"] and "too few open files" not in daemon.log()
