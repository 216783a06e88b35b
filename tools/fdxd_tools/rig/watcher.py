"""A subscriber that audits every allocation of a daemon."""

import copy
import threading
import time
from collections import Counter
from contextlib import closing
from typing import Any

import zmq

from fdxd.config import Config
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd_tools.reference.audit import audit
from fdxd_tools.rig.subscription import Subscription

_HISTORY = 1000  # updates whose channel is kept


class Watcher(threading.Thread):
    """Audits what a `Subscription` to this topic receives, through every restart."""

    def __init__(self, endpoint: str, config: Config, topic: str = "tables", slow: bool = False) -> None:
        super().__init__(daemon=True)
        self.counts: Counter[str] = Counter()
        self.violations: Counter[str] = Counter()
        self.stopping = False
        self.waited_s = 0.0
        self.latest: tuple[dict[str, Any], Allocation] | None = None  # that was audited
        self._expected_seq = self._caught_up_seq = 0
        self._channels: dict[int, tuple[Channel, Channel | None]] = {}
        self._restored: dict[str, Channel | None] = {}  # by `run_id`, the channel that a start took from disk
        self._loaded = self._overloaded = 0
        self._endpoint, self._config, self._topic, self._slow = endpoint, config, topic, slow

    def expect(self, update_seq: int, channel: Channel, true: Channel | None) -> None:
        """The daemon's channel as of this update, and if that is an estimate the true one.

        Waits while the audit is far behind, as on a busy machine: the allocations in its queue would outlive
        their channels, and be taken for stale.
        """
        began_s = time.monotonic()
        while self._expected_seq - self._caught_up_seq > _HISTORY // 2:
            if not self.is_alive():
                raise RuntimeError("the audit has stopped")
            time.sleep(0.01)
        self.waited_s += time.monotonic() - began_s
        self._channels[update_seq] = channel, true
        self._channels.pop(update_seq - _HISTORY, None)
        self._expected_seq = update_seq

    def expect_restored(self, run_id: str, channel: Channel | None) -> None:
        """What this run made of its saved state."""
        self._restored[run_id] = channel

    def _restored_channel(self, run_id: str) -> Channel | None:
        """Its first allocations can come before the soak has asked for it."""
        while run_id not in self._restored and not self.stopping:
            time.sleep(0.01)
        return self._restored.get(run_id)

    @property
    def overloaded_share(self) -> float:
        """On the true channels, over all the loaded tones of all allocations."""
        return self._overloaded / max(self._loaded, 1)

    def run(self) -> None:
        last: dict[str, int] = {}
        with (
            zmq.Context() as context,
            closing(Subscription(context, self._endpoint, self._topic, self._slow)) as subscription,
        ):
            while (ready := self._poll(subscription)) or not self.stopping:
                if not ready or (received := subscription.receive()) is None:
                    continue
                header, allocation = received
                before = last.get(header["run_id"], 0)
                last[header["run_id"]] = header["seq"]
                if step := header["seq"] - before:
                    self.counts["not received"] += step - 1
                    self.counts["not received, before it had reconnected"] += 0 if before else step - 1
                    self._audit(header, allocation)

    def _poll(self, subscription: Subscription) -> bool:
        """Whether an allocation came soon. Notes the update at which none was waiting."""
        expected_seq = self._expected_seq
        if not subscription.poll(0):
            self._caught_up_seq = expected_seq
        return subscription.poll(300)

    def _audit(self, header: dict[str, Any], allocation: Allocation) -> None:
        channel, true = self._channels.get(header["update_seq"], (None, None))
        profile, solver = self._config.profile, self._config.solver
        if header["restored"] and profile.smoothing:
            channel = self._restored_channel(header["run_id"])
        faults = ["its update_seq is not a recent one"]
        if channel is not None:
            faults = audit(channel, profile, solver.transceiver, allocation, solver).faults
        if true is not None:
            found = audit(true, profile, solver.transceiver, allocation, is_true=True)
            self._loaded += int(found.loaded.sum())
            self._overloaded += int(found.overloaded.sum())
        self.latest = header, copy.deepcopy(allocation)  # the subscription writes into its own
        self.violations.update(faults)
        self.counts["audited"] += 1
        self.counts["restored"] += header["restored"]
        self.counts["faults"] += header["fault"] is not None
        self.counts["infeasible"] += bool(faults)
