"""Gathers the status from the daemon's parts. The command, the topic and the metrics all show this one."""

from dataclasses import dataclass

from fdxd.daemon.configurator import Configurator
from fdxd.daemon.intake import Intake
from fdxd.daemon.net.outlet import Outlet
from fdxd.daemon.publisher import Publisher
from fdxd.daemon.receipts import Receipts
from fdxd.wire.codec import Header

_PER_LINE_KEYS = (
    "rate_up_bps",
    "rate_down_bps",
    "power_up_w",
    "power_down_w",
    "margin_up_db",
    "margin_down_db",
    "unmet",
)


@dataclass(eq=False)
class Status:
    """Only reads. The metrics' thread calls it without the turn."""

    intake: Intake  # for the channel and the updates
    outlet: Outlet  # for the latest allocation
    publisher: Publisher  # for what is pending or has failed
    configurator: Configurator  # for the overrides
    receipts: Receipts  # for each publisher's counts

    def report(self, receipt: object = None) -> Header:
        """With `receipt`, it lists that one alone."""
        latest = self.outlet.header
        return {
            "ok": True,
            **self._solver(latest),
            **self._settings(),
            **self._channel(),
            **self.receipts.report(receipt),
            **{key: latest.get(key, ()) for key in _PER_LINE_KEYS},
        }

    def _solver(self, latest: Header) -> Header:
        failure = self.publisher.present_failure
        return {
            "run_id": self.publisher.run_id,
            "state": latest.get("status", "waiting"),
            "pending": self.publisher.is_pending,
            "settled": latest.get("settled", False),
            "seq": self.publisher.seq,
            "iteration": latest.get("iteration", 0),
            "weighted_rate_bps": latest.get("weighted_rate_bps", 0.0),
            "fault": failure.cause if failure else latest.get("fault"),
            "out_of_memory": failure is not None and failure.is_out_of_memory,
            "faults": self.publisher.faults,
            "tones_rewritten": self.outlet.rewrites.count,
        }

    def _settings(self) -> Header:
        config = self.configurator.config
        settings = self.intake.plan.settings
        return {
            "overrides": config.changed_keys,
            "overridden": {key: override.in_file for key, override in config.overrides.items()},
            "weights_up": settings.weights_up,
            "weights_down": settings.weights_down,
        }

    def _channel(self) -> Header:
        return self.intake.report(self.configurator.config.file.daemon.stale_after_s)
