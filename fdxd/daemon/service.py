"""The main thread: updates in, allocations out, and answers on the control socket."""

import os
import signal
import time
import uuid
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import structlog
import zmq

from fdxd.daemon.config import Config
from fdxd.daemon.intake import Intake
from fdxd.daemon.logs import configure_logs
from fdxd.daemon.outlet import Outlet
from fdxd.daemon.recorder import Recorder
from fdxd.daemon.sockets import Sockets
from fdxd.daemon.warm_up import warm_up
from fdxd.daemon.worker import Outcome, Worker
from fdxd.model.errors import InputError
from fdxd.solver.loop import Loop
from fdxd.wire.codec import Header, brief, encode, unpack_map
from fdxd.wire.update import TOPIC, Update

log = structlog.get_logger()

_STATUS_INTERVAL_S = 1.0
_UPDATE_BURST_S = 0.002  # a flood of updates leaves this often to publish and to answer


class Service:
    def __init__(self, stack: ExitStack, config: Config) -> None:
        self._intake = Intake(config.plan(), config.daemon)
        self._sockets = Sockets(stack, config.daemon)
        self._outlet = Outlet(self._sockets.allocations)
        self._worker = Worker(self._intake, Loop())
        self._recorder = Recorder(Path(config.daemon.record)) if config.daemon.record else None
        if self._recorder:
            stack.callback(self._recorder.close)
        self._run_id = uuid.uuid4().hex
        self._seq = self._rejected = self._answered_revision = 0
        self._last_rejection: str | None = None

    def serve(self) -> None:
        """Until SIGTERM or SIGINT."""
        signals, wake = os.pipe2(os.O_NONBLOCK)
        signal.set_wakeup_fd(wake)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: None)
        warm_up()
        self._sockets.bind()
        self._worker.start()
        log.info("ready", mode=self._intake.plan.settings.mode, run_id=self._run_id)
        handlers: dict[Any, Any] = {
            self._worker.fileno(): self._publish_outcomes,
            self._sockets.updates: self._receive_updates,
            self._sockets.allocations: self._outlet.greet,
            self._sockets.control: self._answer,
        }
        poller = zmq.Poller()
        for source in (*handlers, signals):
            poller.register(source, zmq.POLLIN)
        status_due_s = time.monotonic()
        while signals not in (
            ready := dict(poller.poll(max(0, int(1e3 * (status_due_s - time.monotonic())) + 1)))
        ):
            for source in ready:
                handlers[source]()
            if time.monotonic() >= status_due_s:
                status_due_s = time.monotonic() + _STATUS_INTERVAL_S
                self._outlet.send(b"status", self._status())
        log.info("stopping")
        self._worker.stop()
        self._worker.join(2)

    def _event(self, kind: str, error: str) -> None:
        log.warning(kind, error=error)
        self._outlet.send(b"event", {"kind": kind, "error": error})

    def _receive_updates(self) -> None:
        until_s = time.monotonic() + _UPDATE_BURST_S
        while time.monotonic() < until_s:
            try:
                topic, *frames = (
                    f.buffer for f in self._sockets.updates.recv_multipart(zmq.NOBLOCK, copy=False)
                )
            except zmq.Again:
                return
            try:
                if topic != TOPIC:
                    raise InputError(f"the topic must be update, not {brief(bytes(topic[:40]))}")
                gap = self._intake.apply(Update.from_frames(frames))
            except InputError as error:
                self._rejected += 1
                self._last_rejection = str(error)
                self._event("rejected", str(error))
                continue
            if gap:
                self._event("gap", gap)
            if self._recorder:
                self._recorder.record(frames)

    def _publish_outcomes(self) -> None:
        for outcome in self._worker.outcomes():
            self._publish(outcome)

    def _publish(self, outcome: Outcome) -> None:
        result, job = outcome.result, outcome.job
        self._seq += 1
        self._answered_revision = job.revision
        header = {"run_id": self._run_id, "seq": self._seq, "update_seq": job.update_seq} | result.header()
        self._outlet.publish(header, result.allocation)
        if result.fault:
            self._event("fault", result.fault)
        elif result.status != "running":
            log.info(result.status, iteration=result.iteration, mbps=round(result.weighted_rate_bps / 1e6, 3))

    def _status(self) -> Header:
        intake, latest = self._intake, self._outlet.header or {}
        return {
            "ok": True,
            "run_id": self._run_id,
            "state": latest.get("status", "waiting"),
            "pending": intake.revision != self._answered_revision,
            "mode": intake.plan.settings.mode,
            "lines": intake.live.lines if intake.live else 0,
            "tones": intake.live.tones if intake.live else 0,
            "seq": self._seq,
            "update_seq": intake.update_seq or 0,
            "updates_applied": intake.applied,
            "updates_rejected": self._rejected,
            "last_rejection": self._last_rejection,
            "gaps": intake.gaps,
        }

    def _answer(self) -> None:
        *envelope, request = self._sockets.control.recv_multipart()
        try:
            command = unpack_map(request, "request").get("cmd")
            if command == "status":
                reply = encode(self._status())
            elif command != "allocation":
                raise InputError(f"cmd must be status or allocation, not {brief(command)}")
            elif self._outlet.header and self._outlet.allocation:
                reply = encode({"ok": True} | self._outlet.header, self._outlet.allocation.arrays())
            else:
                raise InputError("there is no allocation yet")
        except InputError as error:
            reply = encode({"ok": False, "error": str(error)})
        self._sockets.control.send_multipart([*envelope, *reply], copy=False)


def run(config: Config) -> None:
    configure_logs(config.daemon)
    with ExitStack() as stack:
        Service(stack, config).serve()
