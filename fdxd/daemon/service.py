"""The main thread: waits on the sockets, the worker, signals and the clock."""

import math
import os
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import structlog
import zmq

from fdxd.config import Config
from fdxd.daemon.controller import Controller
from fdxd.daemon.host.logs import configure_logs
from fdxd.daemon.host.systemd import flush_notifications, notify, watchdog_s
from fdxd.daemon.host.tuning import keep_freed_memory, prepare_for_first_update
from fdxd.daemon.host.warm_up import warm_up
from fdxd.daemon.net.control import answer
from fdxd.daemon.net.inlet import DirectInlet
from fdxd.daemon.net.messages import receive
from fdxd.daemon.net.outlet import Outlet
from fdxd.daemon.net.sockets import Sockets
from fdxd.daemon.net.wakeup import Wakeup
from fdxd.daemon.scatter_watch import ScatterWatch
from fdxd.model.errors import InputError

log = structlog.get_logger()

_STATUS_INTERVAL_S = 1.0
_SHORTEST_TICK_S = 0.05
_UPDATE_BURST_S = 0.002  # a flood of updates leaves this often to publish and to answer
_COMPILATION_S = 900


def _signal_pipe() -> int:
    """A descriptor from which the numbers of the signals that arrive can be read."""
    readable, writable = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    signal.set_wakeup_fd(writable)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    return readable


class _Service:
    def __init__(self, stack: ExitStack, config: Config) -> None:
        self._sockets = Sockets(stack, config.daemon)
        self._wakeup = Wakeup()
        self._outlet = Outlet(self._sockets.allocations, self._wakeup)
        self._controller = Controller(stack, config, self._outlet, self._wakeup)
        self._controller.take_updates = self._receive_updates
        if isinstance(self._sockets.updates, DirectInlet):
            self._sockets.updates.expect = self._controller.intake.expect
        self._signals = _signal_pipe()
        self._status_due_s, self._scatter_watch = 0.0, ScatterWatch()
        self._stopping = False

    def serve(self) -> None:
        controller, sockets = self._controller, self._sockets
        notify(f"EXTEND_TIMEOUT_USEC={_COMPILATION_S * 10**6}", "STATUS=compiling or loading the kernels")
        if "mode" in controller.config.overrides:  # the saved state chose it, and the warm-up runs it
            controller.probation.begin()
        warm_up(controller.intake.plan)
        controller.intake.budget.note_idle()
        prepare_for_first_update()
        controller.probation.withdraw()
        sockets.bind()
        if controller.intake.shape:
            controller.probation.begin()
        elif controller.config.overrides:
            controller.probation.begin_with_first_channel()
        else:
            controller.probation.end()
        restored = ", with the saved channel" if controller.intake.shape else ""
        controller.history.note("start", f"in mode {controller.intake.plan.settings.mode}{restored}")
        controller.worker.start()
        notify("READY=1")
        log.info(
            "ready", mode=controller.intake.plan.settings.mode, control=controller.config.file.daemon.control
        )
        try:
            self._dispatch(
                {
                    self._signals: self._obey_signals,
                    self._wakeup.fileno(): self._obey_wakeup,
                    self._outlet.fileno(): self._outlet.greet,
                    sockets.control: self._answer,
                }
            )
            controller.worker.stop()
            controller.probation.end()
        finally:
            notify("STOPPING=1")
            log.info("stopping")
            controller.worker.stop()
            with controller.turn:
                controller.save_state(now=True)
            controller.history.close()
            controller.worker.join(2)
            flush_notifications(1)

    def _dispatch(self, handlers: dict[Any, Callable[[], None]]) -> None:
        """Updates come first. The `handlers` and the clock take turns with the solver's thread."""
        poller, tick_due_s = zmq.Poller(), 0.0
        updates, turn = self._sockets.updates.pollable, self._controller.turn
        for source in (updates, *handlers):
            poller.register(source, zmq.POLLIN)
        while not self._stopping:
            ready = dict(poller.poll(max(math.ceil(1e3 * (tick_due_s - time.monotonic())), 0)))
            if updates in ready:
                self._receive_updates()
            for source, handle in handlers.items():
                if source in ready:
                    with turn:
                        handle()
            if time.monotonic() >= tick_due_s:
                with turn:
                    tick_due_s = self._tick()

    def _tick(self) -> float:
        """Do what goes by the clock, and return when to do it again."""
        controller, now_s = self._controller, time.monotonic()
        if watchdog_s() < math.inf and controller.worker.has_progressed():
            notify("WATCHDOG=1")
        controller.save_state()
        controller.probation.end_if_served()
        if now_s >= self._status_due_s:
            self._status_due_s = now_s + _STATUS_INTERVAL_S
            self._outlet.send(b"status", status := controller.status())
            self._scatter_watch.check(status)
            controller.status_watch.check(status)
            notify("STATUS={state}: {mode}, {lines} lines, {tones} tones".format_map(status))
        period_s = min(watchdog_s() / 4, controller.config.file.daemon.state_interval_s)
        return min(self._status_due_s, now_s + max(period_s, _SHORTEST_TICK_S))

    def _obey_signals(self) -> None:
        for number in os.read(self._signals, 64):
            if number != signal.SIGHUP:
                self._stopping = True
                continue
            with suppress(InputError):  # it is logged
                self._controller.reload()

    def _obey_wakeup(self) -> None:
        self._wakeup.clear()
        if failure := self._controller.worker.failure:
            raise failure
        self._outlet.greet()
        self._controller.save_state()

    def _receive_updates(self) -> None:
        until_s = time.monotonic() + _UPDATE_BURST_S
        while time.monotonic() < until_s and (messages := self._sockets.updates.read()) is not None:
            for message in messages:
                self._controller.receive(message)

    def _answer(self) -> None:
        if request := receive(self._sockets.control):
            self._sockets.control.send_multipart(answer(request, self._controller.commands()), copy=False)


def run(config: Config) -> None:
    """Until SIGTERM or SIGINT."""
    keep_freed_memory()
    configure_logs(config.daemon)
    with ExitStack() as stack:
        _Service(stack, config).serve()
