"""Sends out what the solver delivers, and knows which revision that answers."""

import threading
import time
from typing import TYPE_CHECKING

import structlog

from fdxd.daemon.events import Events
from fdxd.daemon.intake import Intake
from fdxd.daemon.net.outlet import Outlet
from fdxd.daemon.net.wakeup import Wakeup
from fdxd.daemon.profile_watch import ProfileWatch
from fdxd.daemon.store.probation import Probation
from fdxd.daemon.store.recorder import Recorder
from fdxd.daemon.worker import Failure, Success
from fdxd.loop.revision import Revision
from fdxd.model.allocation import Allocation
from fdxd.problem.frozen_tables import FrozenTables
from fdxd.wire.codec import Header

if TYPE_CHECKING:
    from fdxd.daemon.history.metrics import Metrics

log = structlog.get_logger()

# Sending so much takes both cores. With the solver at work too, the next answer would be queued behind it.
_LARGE_MESSAGE_BYTES = 32 * 2**20


class Publisher:
    """The worker's audience. `deliver` runs on the solver's thread, with the lock."""

    def __init__(
        self,
        *,
        run_id: str,
        lock: threading.Condition,
        intake: Intake,
        outlet: Outlet,
        wakeup: Wakeup,
        events: Events,
        probation: Probation,
        profile_watch: ProfileWatch,
        recorder: Recorder | None,
        restored_allocation: Allocation | None,
    ) -> None:
        self.lock = lock  # notified at each delivery
        self.run_id = run_id  # names this start of the daemon
        self.seq = 0  # of the latest allocation, counted from 1
        self.faults = 0  # failures of the mode or the solver since the start
        self.answered = Revision()  # that the latest allocation was gated on
        self.metrics: Metrics | None = None  # times each allocation, if `daemon.metrics_port` is set
        self._failure: Failure | None = None  # the last one since the latest allocation
        self._restored_allocation = restored_allocation  # an earlier run's, until this one has its own
        self._intake = intake  # says which revision is the present one
        self._outlet = outlet  # sends each allocation, and keeps the latest
        self._wakeup = wakeup  # has the main thread save the state
        self._events = events  # hears of faults
        self._probation = probation  # ends when the solver rests
        self._recorder = recorder  # keeps each header
        self._profile_watch = profile_watch  # holds the settings against each snapshot

    @property
    def is_pending(self) -> bool:
        """Whether the channel or the settings have changed since the latest allocation."""
        return self._intake.revision != self.answered

    @property
    def present_failure(self) -> Failure | None:
        """Why the solver could make no allocation for the channel and the settings as they are."""
        failure = self._failure
        if failure is not None and failure.revision == self._intake.revision:
            return failure
        return None

    def has_dealt_with(self, revision: Revision) -> bool:
        """Whether the latest allocation, or a failure after it, is for this revision."""
        return revision == self.answered or (self._failure is not None and revision == self._failure.revision)

    def allocation_to_save(self) -> Allocation | FrozenTables | None:
        return self._outlet.tables or self._restored_allocation

    def deliver(self, result: Success | Failure) -> None:
        self.lock.notify()
        if isinstance(result, Success):
            self._publish(result)
        else:
            self._failure = result
            self._count_fault(result.cause)
        snapshot = self._intake.take_snapshot()  # only now, so that no answer waits for the check
        if snapshot:
            self._profile_watch.check(self._intake.setup, snapshot)

    def _publish(self, success: Success) -> None:
        revision, header, tables = success.published
        if revision == self.answered and revision.setups != self._intake.revision.setups:
            return  # its settings no longer hold, and it is no safer than the allocation in force
        was_settled = self._outlet.header.get("settled")
        self.seq += 1
        label = {
            "run_id": self.run_id,
            "seq": self.seq,
            "update_seq": revision.update_seq,
            "update_source": revision.update_source,
            "restored": revision.restored,
        }
        self._outlet.publish(label | header, tables)
        if self._outlet.sent_bytes > _LARGE_MESSAGE_BYTES:
            self._intake.expect(self._outlet.sent_bytes)
        if self._recorder:
            self._recorder.note("summary", self._outlet.header)
        self.answered = revision
        self._failure = None
        self._restored_allocation = None
        if self.metrics:
            self.metrics.iteration_s.observe(success.took_s)
            if success.waiting_since_s is not None:
                self.metrics.reaction_s.observe(time.monotonic() - success.waiting_since_s)
        is_at_rest = header["status"] != "running"
        if is_at_rest:
            self._probation.acquit()
        if header["fault"]:
            self._count_fault(header["fault"])
        elif is_at_rest and not was_settled:  # not after each small update
            self._announce_rest(header)

    def _count_fault(self, cause: str) -> None:
        self.faults += 1
        self._events.announce("fault", cause)

    def _announce_rest(self, header: Header) -> None:
        self._wakeup.set()  # this thread cannot save the state: the intake may change while it reads
        log.info(
            header["status"],
            iteration=header["iteration"],
            up_mbps=round(sum(header["rate_up_bps"]) / 1e6, 3),
            down_mbps=round(sum(header["rate_down_bps"]) / 1e6, 3),
        )
