"""Starts the tests' daemons by forking one process that has already loaded the kernels.

Importing Numba and loading the kernels is most of a daemon's start. From `fdxd run` on, a forked
daemon is like any other: a process of its own, with real sockets, signals and files.
"""

import atexit
import gc
import json
import os
import signal
import subprocess
import sys
import threading
import time
from functools import cache
from pathlib import Path


class ForkServer:
    """The test's end. Only a parent can wait for a process, so the server does that too."""

    def __init__(self, environment):
        command = [sys.executable, "-P", __file__]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(command, env=environment, text=True, **pipes)
        self._lock = threading.Lock()
        atexit.register(self._process.communicate)

    def ask(self, *request):
        with self._lock:
            print(json.dumps(request), file=self._process.stdin, flush=True)
            reply = self._process.stdout.readline()
        assert reply, "the fork server has stopped"
        return json.loads(reply)


class Forked:
    """The `fdxd` command in a forked process, with as much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, log_path):
        self.args = arguments
        self.returncode = None
        self.pid = _server().ask("fork", arguments, str(log_path), str(Path.cwd()))

    def poll(self):
        if self.returncode is None:
            self.returncode = _server().ask("poll", self.pid)
        return self.returncode

    def wait(self, timeout=None):
        began_s = time.monotonic()
        while self.poll() is None:
            if timeout is not None and time.monotonic() - began_s > timeout:
                raise subprocess.TimeoutExpired(self.args, timeout)
            time.sleep(0.005)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _essentials(environment):
    """Without what pytest changes for each test, and what no daemon of a test inherits."""
    ignored = ("PYTEST_", "FDXD_CONFIG", "NOTIFY_SOCKET")
    return {key: value for key, value in environment.items() if not key.startswith(ignored)}


_ENVIRONMENT = _essentials(os.environ)


def can_fork(environment):
    """Whether the server has this environment. Python and the kernels read theirs before the fork."""
    return _essentials(environment) == _ENVIRONMENT


@cache
def _server():
    return ForkServer(_ENVIRONMENT)


def _load():
    """Import what a daemon does, load its kernels, and return the `fdxd` command."""
    import fdxd.daemon.service  # noqa: F401
    from fdxd.config import Config
    from fdxd.daemon.host.warm_up import warm_up
    from fdxd_tools.cli import main

    warm_up(Config().setup())
    gc.collect()
    gc.freeze()  # or each daemon's first collection would copy the whole heap
    return main


def _serve():
    """Answer requests until the tests end. Only a forked process returns, with its request."""
    children = set()
    for line in sys.stdin:
        verb, *details = json.loads(line)
        if verb == "fork":
            reply = os.fork()
            if reply == 0:
                return details
            children.add(reply)
        else:
            pid, status = os.waitpid(details[0], os.WNOHANG)
            children.discard(pid)
            reply = os.waitstatus_to_exitcode(status) if pid else None
        print(json.dumps(reply), flush=True)
    for pid in children:
        os.kill(pid, signal.SIGKILL)
    sys.exit()


if __name__ == "__main__":
    command = _load()
    arguments, log_path, folder = _serve()
    os.chdir(folder)
    nowhere = os.open(os.devnull, os.O_RDWR)
    log = os.open(log_path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
    for number, descriptor in enumerate((nowhere, nowhere, log)):
        os.dup2(descriptor, number)
    os.close(nowhere)
    os.close(log)
    command(arguments, prog_name="fdxd")
