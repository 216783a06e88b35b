"""What the daemon does with each update, result and command.

Results come from the solver's thread, and all else from the main one. Both hold `turn` while they call,
except for `receive`, so that updates never wait for an allocation to be sent.
"""

import threading
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import structlog

from fdxd.config import Config
from fdxd.daemon.history.history import History
from fdxd.daemon.history.status_watch import StatusWatch
from fdxd.daemon.host.logs import cause_of, configure_logs
from fdxd.daemon.host.systemd import notify
from fdxd.daemon.intake import Intake
from fdxd.daemon.live_config import LiveConfig, assignments
from fdxd.daemon.net.control import Command
from fdxd.daemon.net.messages import Message
from fdxd.daemon.net.outlet import Outlet
from fdxd.daemon.net.wakeup import Wakeup
from fdxd.daemon.profile_watch import ProfileWatch
from fdxd.daemon.receipts import Receipts
from fdxd.daemon.store.recorder import Recorder
from fdxd.daemon.store.state import State
from fdxd.daemon.store.state_store import StateStore
from fdxd.daemon.worker import Failure, Outcome, Worker
from fdxd.loop.loop import Loop
from fdxd.loop.revision import Revision
from fdxd.model.allocation import Allocation
from fdxd.model.errors import InputError, import_extra
from fdxd.model.live import LiveChannel
from fdxd.wire.codec import Arrays, Frames, Header, brief
from fdxd.wire.update import TOPIC, Label, Update

if TYPE_CHECKING:
    from fdxd.daemon.history.metrics import Metrics

log = structlog.get_logger()

_PER_LINE_KEYS = (
    "rate_up_bps",
    "rate_down_bps",
    "power_up_w",
    "power_down_w",
    "margin_up_db",
    "margin_down_db",
    "unmet",
)
_ANSWER_PATIENCE_S = 2.0  # how long the reply to `set` waits for an answer that is under way
_DISK_PATIENCE_S = 3.0  # and for the disk
_EXPORT_PATIENCE_S = 3.0  # how long updates wait while `export` does
_DISK_POLL_S = 0.001


class Controller:
    def __init__(self, stack: ExitStack, config: Config, outlet: Outlet, wakeup: Wakeup) -> None:
        settings, self.turn, self._wakeup = config.daemon, threading.Condition(), wakeup
        self.config, self._outlet = LiveConfig(config), outlet
        self.intake = Intake(config.plan(), settings)
        self._run_id = uuid.uuid4().hex
        self._seq = self._faults = self._sets = 0
        self._answered = Revision()  # of the latest allocation
        self._settled_at_s = time.monotonic()
        self._recorder: Recorder | None = None
        self._metrics: Metrics | None = None
        self._store = StateStore(stack, settings.state_dir)
        self._restored_allocation = self._restore(self._store.load())
        self._store.overrides.keep(self.config.overrides)
        self.take_updates: Callable[[], None] = lambda: None  # called while a reply waits for the disk
        self.history = History(self._store.folder)
        self.status_watch = StatusWatch(self.history, self._event)
        self._profile_watch = ProfileWatch()
        self._profile_watch.check(self.intake.plan, self.intake.channel())
        self.probation = self._store.probation
        self._receipts = Receipts(progress.counters if (progress := self.intake.progress()) else {})
        self._failure: Failure | None = None  # since the latest allocation
        self._store.mark_saved(self._state_version())
        self.worker = Worker(self.intake, Loop(self._restored_allocation), self, wakeup)
        if settings.record:
            self._recorder = Recorder(Path(settings.record), int(settings.record_max_mb * 1e6))
            stack.callback(self._recorder.close)
        if settings.metrics_port:
            self._metrics = import_extra("fdxd.daemon.history.metrics", "metrics").Metrics(
                stack, settings, self.status
            )

    def _restore(self, state: State) -> Allocation | None:
        config = None
        try:
            self.intake.set_plan((config := self.config.with_overrides(state.overrides)).plan())
            self.config = config
            if state.channel is not None and state.progress is not None:
                self.intake.restore(state.channel, state.progress, state.doubts, state.reported_at)
                log.info("restored", lines=state.channel.lines, update_seq=state.progress.update_seq)
        except InputError as error:
            self._store.set_aside(f"it does not fit: {error}", with_overrides=self.config is not config)
            return None
        channel, allocation = state.channel, state.allocation
        if channel is None or allocation is None or len(allocation.order_up) != channel.lines:
            return None
        return allocation if np.array_equal(allocation.tone, channel.tone) else None

    def _state_version(self) -> object:
        return self.intake.applied, self._seq, self._sets

    def _state(self) -> State:
        allocation = self._outlet.allocation.whole() if self._outlet.allocation else self._restored_allocation
        channel, doubts = self.intake.as_stated()
        reported_at = self.intake.freshness and self.intake.freshness.reported_at()
        return State(self.config.overrides, self.intake.progress(), channel, allocation, doubts, reported_at)

    def save_state(self, now: bool = False) -> None:
        """A channel of a new size replaces the saved one only once the solver has survived it.

        While the rate is still climbing, a save waits for up to an interval: it would soon be outdated, and
        would hold one more allocation when the solver needs the most memory.
        """
        self._store.overrides.retry_if_due()
        if now:
            self._store.overrides.flush(_DISK_PATIENCE_S)
        if self._has_failed:
            return
        interval_s, outlet = self.config.file.daemon.state_interval_s, self._outlet
        if is_settled := outlet.header.get("settled", True):
            self._settled_at_s = time.monotonic()
        is_calm = is_settled or time.monotonic() - self._settled_at_s > interval_s
        if now:
            self._store.save_now(self._state_version(), self._state)
        elif is_calm and self.intake.shape == (outlet.allocation and outlet.allocation.shape):
            self._store.save_if_due(self._state_version(), self._state, interval_s)

    def _event(self, kind: str, error: str) -> None:
        log.warning(kind, error=error)
        self.history.note(kind, error)
        with self.turn:
            self._outlet.send(b"event", {"kind": kind, "error": error})

    def receive(self, message: Message) -> None:
        frames = message.frames[1:]
        try:
            if message.refusal:
                raise InputError(message.refusal)
            if (topic := message.frames[0]) != TOPIC:
                raise InputError(f"the topic must be update, not {brief(bytes(topic[:40]))}")
            update = Update.from_frames(frames)
            if update.snapshot:
                self.probation.note_snapshot()
            gap = self.intake.apply(update)
        except Exception as error:  # no message may stop the daemon
            self.intake.count_rejection(cause := cause_of(error))
            self._receipts.note_rejection(frames, cause)
            self._event("rejected", cause)
            return
        self._receipts.note(Label(update.seq, update.source, update.receipt))
        if update.snapshot and (shape := self.intake.shape):
            self.history.note("snapshot", f"{shape[1]} lines, {shape[0]} tones")
        if gap:
            self._event("gap", gap)
        if self._recorder:
            self._recorder.record(frames, lambda: frames if update.snapshot else self._as_snapshot(update))

    def _as_snapshot(self, update: Update) -> Frames:
        """The whole channel after this update, with the update's own estimates as they were sent."""
        channel = self.intake.as_stated()[0]
        assert channel is not None
        if self.intake.plan.profile.averaging > 1:
            (unaveraged := LiveChannel(channel)).patch(update.arrays, update.active)
            channel = unaveraged.current()
        return Update.of(channel, update.seq, update.source).frames()

    @property
    def _has_failed(self) -> bool:
        """Whether the solver could make no allocation for the channel and the settings as they are."""
        return self._failure is not None and self._failure.revision == self.intake.revision

    def _is_answering_old_settings(self) -> bool:
        revision = self.worker.revision
        is_answered = revision in (self._answered, self._failure and self._failure.revision)
        return not is_answered and revision.plans != self.intake.revision.plans

    def deliver(self, outcome: Outcome | Failure) -> None:
        self.turn.notify()
        if isinstance(outcome, Outcome):
            self._publish(outcome)
        else:
            self._failure, self._faults = outcome, self._faults + 1
            self._event("fault", outcome.cause)
        if snapshot := self.intake.take_snapshot():  # only now, so that no answer waits for it
            self._profile_watch.check(self.intake.plan, snapshot)

    def _publish(self, outcome: Outcome) -> None:
        (revision, header, edition), was_settled = outcome.published, self._outlet.header.get("settled")
        if revision == self._answered and revision.plans != self.intake.revision.plans:
            return  # its settings no longer hold, and it is no safer than the allocation in force
        self._seq += 1
        ours = {
            "run_id": self._run_id,
            "seq": self._seq,
            "update_seq": revision.update_seq,
            "update_source": revision.update_source,
            "restored": revision.restored,
        }
        self._outlet.publish(ours | header, edition)
        self._answered, self._failure, self._restored_allocation = revision, None, None
        if self._metrics:
            self._metrics.iteration_s.observe(outcome.took_s)
            if outcome.waiting_since_s is not None:
                self._metrics.reaction_s.observe(time.monotonic() - outcome.waiting_since_s)
        if header["status"] != "running":
            self.probation.end()
        if header["fault"]:
            self._faults += 1
            self._event("fault", header["fault"])
        elif header["status"] != "running" and not was_settled:  # not after each small update
            self._wakeup.set()  # for `save_state`, which must not read the intake while it changes
            log.info(
                header["status"],
                iteration=header["iteration"],
                up_mbps=round(sum(header["rate_up_bps"]) / 1e6, 3),
                down_mbps=round(sum(header["rate_down_bps"]) / 1e6, 3),
            )

    def status(self, receipt: object = None) -> Header:
        latest, failure = self._outlet.header, self._failure if self._has_failed else None
        channel = self.intake.report()
        return {
            "ok": True,
            "run_id": self._run_id,
            "state": latest.get("status", "waiting"),
            "pending": self.intake.revision != self._answered,
            "settled": latest.get("settled", False),
            "seq": self._seq,
            "iteration": latest.get("iteration", 0),
            "weighted_rate_bps": latest.get("weighted_rate_bps", 0.0),
            "fault": failure.cause if failure else latest.get("fault"),
            "out_of_memory": bool(failure and failure.is_out_of_memory),
            "faults": self._faults,
            "tones_rewritten": self._outlet.tones_rewritten,
            "overrides": self.config.changed_keys,
            "overridden": {key: override.in_file for key, override in self.config.overrides.items()},
            "weights_up": self.intake.plan.settings.weights_up,
            "weights_down": self.intake.plan.settings.weights_down,
            **channel,
            "stale": 0 < self.config.file.daemon.stale_after_s < (channel["matrices_age_s"] or 0),
            **self._receipts.report(receipt),
            **{key: latest.get(key, ()) for key in _PER_LINE_KEYS},
        }

    def commands(self) -> dict[str, Command]:
        return {
            "status": lambda request: (self.status(request.get("receipt")), {}),
            "allocation": self._allocation,
            "channel": self._channel,
            "export": self._export,
            "history": lambda _: self.history.reply(),
            "set": self._set,
            "reload": lambda _: self.reload(),
        }

    def _allocation(self, _request: Header) -> tuple[Header, Arrays]:
        if self._outlet.allocation is None:
            raise InputError("there is no allocation yet")
        return self._outlet.header, self._outlet.allocation.whole().arrays()

    def _channel(self, _request: Header) -> tuple[Header, Arrays]:
        if (channel := self.intake.channel()) is None:
            raise InputError("there is no channel yet")
        header = {"update_seq": self.intake.revision.update_seq, "active": channel.line_is_active.tolist()}
        return header, channel.arrays()

    def _export(self, request: Header) -> tuple[Header, Arrays]:
        """The allocation, and the channel and settings that it was gated on.

        The channel runs ahead of the allocation, so this takes no updates until the solver has caught up.
        """
        is_done = self.turn.wait_for(
            lambda: self._answered == self.intake.revision or self._has_failed, _EXPORT_PATIENCE_S
        )
        if not is_done:
            return {"ok": False, "busy": True, "error": "the solver has not yet answered the last change"}, {}
        if self._answered != self.intake.revision and self._failure:
            raise InputError(f"there is no allocation for the present channel: {self._failure.cause}")
        (about, channel), (header, allocation) = self._channel(request), self._allocation(request)
        settings = {"config": self.config.tables(), "overrides": self.config.changed_keys}
        return header | about | settings, channel | allocation

    def _adopt(self, config: LiveConfig) -> None:
        self.intake.set_plan(config.plan())
        self._sets += config.overrides != self.config.overrides
        self.config = config
        self._store.overrides.keep(config.overrides)
        # After the reply, nothing from the old settings should go out; but an answer under way must,
        # or a stream of settings would keep an unsafe allocation in force.
        self.turn.wait_for(lambda: not self._is_answering_old_settings(), _ANSWER_PATIENCE_S)

    def _await_disk(self) -> Header:
        """Wait until the overrides are saved, and return the reply that says so. Updates go on meanwhile."""
        store, until_s = self._store.overrides, time.monotonic() + _DISK_PATIENCE_S
        while store.is_writing and time.monotonic() < until_s:
            self.take_updates()
            self.turn.wait(_DISK_POLL_S)
        reply = {"overrides": self.config.changed_keys, "durable": True}
        if cause := store.why_not_durable():
            log.warning("set not durable", error=cause)
            reply |= {
                "durable": False,
                "warning": f"the change is in force, but a crash would undo it: {cause}",
            }
        return reply

    def _set(self, request: Header) -> tuple[Header, Arrays]:
        self._adopt(self.config.with_set(request.get("solver")))
        log.info("set", **request["solver"])
        self.history.note("set", assignments(request["solver"]))
        return self._await_disk(), {}

    def reload(self) -> tuple[Header, Arrays]:
        notify("RELOADING=1")
        try:
            self._adopt(self.config.reloaded())
        except InputError as error:
            log.error("reload refused", error=str(error))
            self.history.note("reload", f"refused: {error}")
            raise
        finally:
            notify("READY=1")
        configure_logs(self.config.file.daemon)
        self._profile_watch.check(self.intake.plan, self.intake.channel(), repeat=True)
        log.info("reloaded")
        self.history.note("reload", "the configuration file was read again")
        return {"overrides": self.config.changed_keys}, {}
