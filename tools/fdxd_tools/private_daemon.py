"""A real daemon in a process and a folder of its own, for the demo, benchmarks and tests."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import tomli_w

from fdxd.config import Config
from fdxd.wire.client import Client, DaemonError

_STARTUP_S = 600  # a first compilation on a slow CPU


class PrivateDaemon:
    def __init__(
        self, tables: Mapping[str, Any] | None = None, environment: Mapping[str, str] | None = None
    ) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="fdxd-")
        self.folder = Path(self._scratch.name)
        self.config_path, self._log_path = self.folder / "fdxd.toml", self.folder / "log"
        inherited = {key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"}
        self._environment = inherited | dict(environment or {})
        self._process: subprocess.Popen[bytes] | None = None
        self.write_config(tables or {})

    def write_config(self, tables: Mapping[str, Any]) -> None:
        own = {name: f"ipc://{self.folder / name}" for name in ("updates", "allocations", "control")}
        own["state_dir"] = str(self.folder / "state")
        self.config_path.write_text(tomli_w.dumps({**tables, "daemon": own | tables.get("daemon", {})}))
        self.config = Config.load(self.config_path)

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self.kill()
        self._scratch.cleanup()

    @property
    def process(self) -> subprocess.Popen[bytes]:
        assert self._process is not None
        return self._process

    def _launch(self, arguments: list[str]) -> subprocess.Popen[bytes]:
        """The `fdxd` command with these arguments, writing to the log."""
        command = [sys.executable, "-m", "fdxd_tools", *arguments]
        with self._log_path.open("ab") as log:
            return subprocess.Popen(command, stderr=log, env=self._environment)

    def start(self) -> None:
        """Returns once the daemon answers."""
        self._process = self._launch(["run", "--config", str(self.config_path)])
        deadline = time.monotonic() + _STARTUP_S
        while self._process.poll() is None and time.monotonic() < deadline:
            with suppress(DaemonError), self.client() as client:
                client.status()
                return
            time.sleep(0.02)
        raise DaemonError(f"the daemon did not start:\n{self.log()}")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def client(self) -> Client:
        return self.config.client(timeout_s=30)

    def log(self) -> str:
        return self._log_path.read_text()

    def megabytes(self, field: str = "VmRSS") -> float:
        """Resident memory now, or with `VmHWM` at its peak."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) / 1024

    def cpu_s(self) -> float:
        """Of all its threads so far."""
        tasks = Path(f"/proc/{self.process.pid}/task").iterdir()
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9
