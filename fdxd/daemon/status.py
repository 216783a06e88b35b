"""Gathers the status from the daemon's parts. The command, the topic and the metrics all show this one."""

from dataclasses import dataclass

from fdxd.daemon.configurator import Configurator
from fdxd.daemon.intake import Intake, Situation
from fdxd.daemon.line_limits import line_limits
from fdxd.daemon.net.outlet import Outlet
from fdxd.daemon.publisher import Publisher
from fdxd.daemon.receipts import Receipts
from fdxd.daemon.store.recorder import Recorder
from fdxd.daemon.tally import Tally
from fdxd.daemon.troubles import Troubles
from fdxd.wire.codec import Header

_SOLVER_KEYS = ("mode", "transceiver", "weights_up", "weights_down")
_NO_CHANNEL: Header = {
    "lines": 0,
    "tones": 0,
    "active": [],
    "training": [],
    "limits": {},
    "channel_age_s": None,
    "matrices_age_s": None,
    "noise_age_s": None,
    "stale": False,
    "stale_lines": [],
    "scatter_up_db": [],
    "scatter_down_db": [],
    "shortfall_up_db": [],
    "shortfall_down_db": [],
}
_NO_RECORDING = dict.fromkeys(("recording_s", "recording_bytes_per_s"))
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
    """Only reads. The metrics' thread calls it without the lock."""

    intake: Intake  # for the channel
    tally: Tally  # for the updates
    outlet: Outlet  # for the latest allocation
    publisher: Publisher  # for what is pending or has failed
    configurator: Configurator  # for the overrides
    receipts: Receipts  # for each publisher's counts
    recorder: Recorder | None  # for how far back it reaches
    troubles: Troubles  # finds what is wrong in the rest

    def report(self, receipt: object = None) -> Header:
        """With `receipt`, it lists that one alone."""
        latest = self.outlet.header
        daemon = self.configurator.config.file.daemon
        status = {
            "ok": True,
            **self._solver(latest),
            **self._settings(),
            **channel_status(self.intake.situation, daemon.stale_after_s),
            **self._updates(),
            **self.receipts.report(receipt),
            **self.intake.origin.report(daemon.replay_guard_s),
            **(self.recorder.report() if self.recorder else _NO_RECORDING),
            **{key: latest.get(key, ()) for key in _PER_LINE_KEYS},
        }
        return status | {"troubles": self.troubles.report(status)}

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
            "fair_rate_bps": latest.get("fair_rate_bps", 0.0),
            "fault": failure.cause if failure else latest.get("fault"),
            "out_of_memory": failure is not None and failure.is_out_of_memory,
            "faults": self.publisher.faults,
            "tones_rewritten": self.outlet.rewrites.count,
        }

    def _settings(self) -> Header:
        config = self.configurator.config
        return {
            "overrides": self.configurator.changed_keys,
            "overridden": {key: override.in_file for key, override in config.overrides.items()},
            "line_overrides": {key: each.by_line for key, each in config.overrides.items() if each.by_line},
        }

    def _updates(self) -> Header:
        revision = self.intake.revision
        names = {"update_seq": revision.update_seq, "update_source": revision.update_source}
        return {"restored": revision.restored, **names, **self.tally.report()}


def channel_status(situation: Situation, stale_after_s: float) -> Header:
    """Report on the channel and the setup. Nothing is stale if `stale_after_s` is 0."""
    setup, known, freshness = situation
    settings = {key: getattr(setup.settings, key) for key in _SOLVER_KEYS}
    if known is None or freshness is None:
        return settings | _NO_CHANNEL
    return settings | {
        "lines": known.lines,
        "tones": known.tones,
        "active": known.line_is_active.tolist(),
        "training": known.line_is_training.tolist(),
        "limits": line_limits(setup.profile, setup.settings, known.lines),
        **freshness.report(known.line_is_active, stale_after_s),
        "scatter_up_db": known.scatter_db("up"),
        "scatter_down_db": known.scatter_db("down"),
        "shortfall_up_db": known.shortfall_db("up"),
        "shortfall_down_db": known.shortfall_db("down"),
    }
