"""The main thread: waits on the sockets, the worker, signals and the clock."""

import math
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import structlog
import zmq

from fdxd.config import Config
from fdxd.daemon.controller import Controller
from fdxd.daemon.host.logs import configure_logs
from fdxd.daemon.host.systemd import flush_notifications, notify, watchdog_s
from fdxd.daemon.host.tuning import keep_freed_memory, prepare_for_first_update
from fdxd.daemon.host.warm_up import warm_up
from fdxd.daemon.net.admission import raise_descriptor_limit
from fdxd.daemon.net.control import answer
from fdxd.daemon.net.inlet import DirectInlet
from fdxd.daemon.net.messages import receive
from fdxd.daemon.net.outlet import Outlet
from fdxd.daemon.net.sockets import Sockets
from fdxd.daemon.net.wakeup import Wakeup
from fdxd.daemon.scatter_watch import ScatterWatch
from fdxd.model.errors import InputError
from fdxd.wire.codec import Header

log = structlog.get_logger()

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_STATUS_INTERVAL_S = 1.0
_SHORTEST_TICK_S = 0.05
_COMPILATION_S = 900
_TROUBLES_SHOWN = 3
_WORKER_PATIENCE_S = 2.0  # how long a stop waits for the solver's thread
_SYSTEMD_PATIENCE_S = 1.0  # and for systemd to take the last notifications


def _signal_pipe() -> int:
    """A descriptor from which the numbers of the signals that arrive can be read."""
    readable, writable = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    signal.set_wakeup_fd(writable)
    for number in (*_STOP_SIGNALS, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    return readable


@contextmanager
def _leaving_on_a_stop(*last_steps: Callable[[], None]) -> Iterator[None]:
    """End the process at once on a stop in this block. The compiler could swallow an exception."""

    def leave(*_: object) -> None:
        for step in last_steps:
            step()
        os._exit(0)

    handlers = {number: signal.signal(number, leave) for number in _STOP_SIGNALS}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)


def _status_line(status: Header) -> str:
    """For `systemctl status`."""
    texts = [trouble["text"] for trouble in status["troubles"]]
    line = "{state}: {mode}, {lines} lines, {tones} tones".format_map(status)
    if len(texts) > _TROUBLES_SHOWN:
        texts[_TROUBLES_SHOWN:] = [f"`fdxd health` has {len(texts) - _TROUBLES_SHOWN} more"]
    return f"{line}. Trouble: {' | '.join(texts)}" if texts else line


class Service:
    """The daemon, without what belongs to its process: `run` adds that."""

    def __init__(self, stack: ExitStack, config: Config) -> None:
        self._sockets = Sockets(stack, config.daemon)  # not yet bound
        self._wakeup = Wakeup()  # by which other threads call this one
        self._outlet = Outlet(self._sockets.allocations, self._sockets.subscribers, self._wakeup)  # sends all
        inlet = self._sockets.updates
        self._controller = Controller(stack, config, inlet, self._outlet, self._wakeup)  # does the work
        if isinstance(inlet, DirectInlet):
            inlet.expect = self._controller.intake.expect
        self._scatter_watch = ScatterWatch()  # reads each second's status
        self._status_due_s = 0.0  # when to publish the next status, on the monotonic clock
        self._is_stopping = False  # a signal has said so

    def prepare(self) -> None:
        """Load the kernels and tune the process, so that the first answer is as quick as any."""
        controller = self._controller
        controller.crashes.note_start()
        notify(f"EXTEND_TIMEOUT_USEC={_COMPILATION_S * 10**6}", "STATUS=compiling or loading the kernels")
        with controller.probation.warming_up(
            runs_saved_mode="mode" in controller.configurator.config.overrides
        ):
            warm_up(controller.intake.setup)
            controller.intake.room.budget.note_idle()
            prepare_for_first_update()

    def withdraw(self) -> None:
        """Note that this start ends before it has served, and through no fault of the daemon or its state."""
        self._controller.probation.withdraw()
        self._controller.crashes.note_clean_stop()

    def serve(self, signals: int) -> None:
        """Bind the sockets, and serve until the descriptor `signals` gives a signal other than SIGHUP."""
        try:
            self._sockets.bind()
        except OSError:
            self.withdraw()
            raise
        self._start()
        try:
            self._dispatch(
                {
                    signals: lambda: self._obey_signals(signals),
                    self._wakeup.fileno(): self._obey_wakeup,
                    self._outlet.fileno(): self._outlet.greet,
                    self._sockets.subscribers.pollable: self._sockets.subscribers.admit_waiting,
                    self._sockets.control: self._answer,
                }
            )
            self._controller.worker.stop()
            self._controller.probation.acquit()
            self._controller.crashes.note_clean_stop()
        finally:
            self._stop()

    def _start(self) -> None:
        controller = self._controller
        config = controller.configurator.config
        mode = controller.intake.setup.settings.mode
        has_channel = controller.intake.shape is not None
        controller.probation.begin_serving(
            has_saved_channel=has_channel, has_saved_settings=bool(config.overrides)
        )
        restored = ", with the saved channel" if has_channel else ""
        controller.history.note("start", f"in mode {mode}{restored}")
        controller.worker.start()
        notify("READY=1")
        log.info("ready", mode=mode, control=config.file.daemon.control)

    def _stop(self) -> None:
        controller = self._controller
        notify("STOPPING=1")
        log.info("stopping")
        controller.worker.stop()
        with controller.lock:
            controller.status_watch.check(controller.status.report())  # the last second's events
            controller.persistence.save_now()
        controller.history.close()
        controller.worker.join(_WORKER_PATIENCE_S)
        flush_notifications(_SYSTEMD_PATIENCE_S)

    def _dispatch(self, handlers: dict[Any, Callable[[], None]]) -> None:
        """Wait and call, until told to stop.

        Updates come first. The `handlers` and the clock take turns with the solver's thread.
        """
        updates = self._sockets.updates.pollable
        receiver = self._controller.receiver
        lock = self._controller.lock
        poller = zmq.Poller()
        for source in (updates, *handlers):
            poller.register(source, zmq.POLLIN)
        tick_due_s = 0.0
        while not self._is_stopping:
            wait_ms = max(math.ceil(1e3 * (tick_due_s - time.monotonic())), 0)
            ready = dict(poller.poll(wait_ms))
            if updates in ready:
                receiver.receive_waiting()
            for source, handle in handlers.items():
                if source in ready:
                    with lock:
                        handle()
            if time.monotonic() >= tick_due_s:
                with lock:
                    tick_due_s = self._tick()

    def _tick(self) -> float:
        """Do what goes by the clock, and return when to do it again."""
        controller = self._controller
        now_s = time.monotonic()
        if watchdog_s() < math.inf and controller.worker.has_progressed():
            notify("WATCHDOG=1")
        controller.persistence.save_if_due()
        controller.probation.note_time()
        if isinstance(self._sockets.updates, DirectInlet):
            self._sockets.updates.tidy()
        if now_s >= self._status_due_s:
            self._status_due_s = now_s + _STATUS_INTERVAL_S
            self._sockets.renew_swept_files()
            self._publish_status()
        period_s = min(watchdog_s() / 4, controller.configurator.config.file.daemon.state_interval_s)
        return min(self._status_due_s, now_s + max(period_s, _SHORTEST_TICK_S))

    def _publish_status(self) -> None:
        status = self._controller.status.report()
        self._outlet.send(b"status", status)
        self._scatter_watch.check(status)
        self._controller.status_watch.check(status)
        if self._controller.recorder:
            self._controller.recorder.flush_notes()
        if self._controller.incidents:
            self._controller.incidents.check(status)
        notify(f"STATUS={_status_line(status)}")

    def _obey_signals(self, signals: int) -> None:
        for number in os.read(signals, 64):
            if number == signal.SIGHUP:
                with suppress(InputError):  # it is logged
                    self._controller.configurator.reload()
            else:
                self._is_stopping = True

    def _obey_wakeup(self) -> None:
        self._wakeup.clear()
        if self._controller.worker.crash:
            raise self._controller.worker.crash
        self._outlet.greet()
        self._controller.persistence.save_if_due()

    def _answer(self) -> None:
        request = receive(self._sockets.control)
        if request:
            reply = answer(request, self._controller.commands)
            self._sockets.control.send_multipart(reply, copy=False)


def run(config: Config) -> None:
    """Be the daemon, until SIGTERM or SIGINT."""
    keep_freed_memory()
    raise_descriptor_limit()
    configure_logs(config.daemon)
    with ExitStack() as stack:
        service = Service(stack, config)
        signals = _signal_pipe()
        with _leaving_on_a_stop(service.withdraw, stack.close):
            service.prepare()
        service.serve(signals)
