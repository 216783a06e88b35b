"""The daemon on a thread of the test's process: the real service and ipc sockets, with no start-up to pay.

Where a process is the point, as with kills, signals and limits, use `support.running`.
"""

import functools
import os
import signal
import threading
from contextlib import ExitStack, contextmanager, suppress
from unittest.mock import patch

from structlog.testing import capture_logs

from fdxd.config import Config
from fdxd.daemon.host.warm_up import warm_up
from fdxd.daemon.service import Service
from fdxd.wire.client import DaemonError
from fdxd_tools.private_daemon import PrivateDaemon
from support import eventually, tables


@functools.cache
def _load_kernels():
    """Once for the process, so that no test's patience has to cover a compilation."""
    warm_up(Config().setup())


class ServiceThread:
    """Serves this configuration for the length of a `with` block, and raises what the service raised."""

    def __init__(self, config):
        self._config = config
        self._error = None
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self):
        _load_kernels()
        with ExitStack() as stack:
            self._logged = stack.enter_context(capture_logs())
            stack.enter_context(patch("fdxd.daemon.configurator.configure_logs"))  # they are the process's
            self._signals, self._signaller = os.pipe()
            stack.callback(os.close, self._signals)
            stack.callback(os.close, self._signaller)
            self._thread.start()
            stack.callback(self._stop)
            eventually(lambda: self._error or self._answers())
            assert self._error is None
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def log(self):
        return "\n".join(" ".join(map(str, entry.values())) for entry in self._logged.copy())

    def _serve(self):
        try:
            with ExitStack() as stack:
                Service(stack, self._config).serve(self._signals)
        except BaseException as error:
            self._error = error

    def _answers(self):
        if not any(entry["event"] == "ready" for entry in self._logged.copy()):
            return False
        with suppress(DaemonError), self._config.client(timeout_s=30) as client:
            return client.status()

    def _stop(self):
        os.write(self._signaller, bytes([signal.SIGTERM]))
        self._thread.join(60)
        assert not self._thread.is_alive()
        if self._error:
            raise self._error


class ThreadDaemon(PrivateDaemon):
    """With a private daemon's folder and configuration. `stop` is a clean one, as after SIGTERM."""

    def __init__(self, given):
        super().__init__(given)
        self._running = ExitStack()

    def __exit__(self, *_):
        try:
            self.stop()
        finally:
            super().__exit__()

    def start(self):
        self._service = self._running.enter_context(ServiceThread(self.config))

    def stop(self):
        self._running.close()

    def log(self):
        """Since the last start."""
        return self._service.log()


@contextmanager
def serving(**given):
    """As `support.running`, in this process."""
    with ThreadDaemon(tables(**given)) as daemon, daemon.client() as client:
        yield daemon, client


@contextmanager
def resumed(daemon):
    """Start again from what a daemon's process has left, in this process. Gives the service and a client."""
    with ServiceThread(daemon.config) as service, daemon.client() as client:
        yield service, client
