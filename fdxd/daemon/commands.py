"""The commands of the control socket. A new one is a method here, and a row in `by_name`."""

import threading
from dataclasses import dataclass

import numpy as np

from fdxd.daemon.configurator import Configurator
from fdxd.daemon.history.history import History
from fdxd.daemon.intake import Intake
from fdxd.daemon.net.control import Command
from fdxd.daemon.net.outlet import Outlet
from fdxd.daemon.publisher import Publisher
from fdxd.daemon.status import Status
from fdxd.daemon.store.incidents import Incidents
from fdxd.model.checks import WAYS
from fdxd.model.errors import InputError
from fdxd.wire.codec import Arrays, Header, brief

_EXPORT_PATIENCE_S = 3.0  # how long updates wait while `export` does
_KEEP_PATIENCE_S = 8.0  # how long the reply to `keep` waits for the disk; less than a client's timeout

Reply = tuple[Header, Arrays]


@dataclass(eq=False)
class Commands:
    """Each runs on the main thread, with the lock, and refuses by raising `InputError`."""

    lock: threading.Condition  # given up while `export` waits for the solver
    intake: Intake  # has the channel
    outlet: Outlet  # has the latest allocation
    publisher: Publisher  # says whether the two belong together
    configurator: Configurator  # does `set` and `reload`
    status: Status  # answers `status`
    history: History  # answers `history`
    incidents: Incidents | None  # does `keep`

    def by_name(self) -> dict[str, Command]:
        return {
            "status": self._status,
            "allocation": self._allocation,
            "tables": self._tables,
            "channel": self._channel,
            "noise": self._noise,
            "export": self._export,
            "history": self._history,
            "keep": self._keep,
            "set": self._set,
            "reload": self._reload,
        }

    def _status(self, request: Header) -> Reply:
        return self.status.report(request.get("receipt")), {}

    def _allocation(self, _request: Header) -> Reply:
        if self.outlet.tables is None:
            raise InputError("there is no allocation yet")
        return self.outlet.header, self.outlet.tables.whole().allocation.arrays()

    def _tables(self, request: Header) -> Reply:
        """With `since`, only the tones rewritten after that allocation; all if `run_id` names another run."""
        since = request.get("since")
        run_id = request.get("run_id", self.publisher.run_id)
        if since is not None and (type(since) is not int or since < 0):
            raise InputError(f"since must be the seq of an allocation, a whole number, not {brief(since)}")
        if self.outlet.tables is None:
            raise InputError("there is no allocation yet")
        if run_id != self.publisher.run_id:
            since = None
        if since is not None and since > self.publisher.seq:
            raise InputError(
                f"since is {since}, but the latest allocation of this run is {self.publisher.seq}; "
                "after a restart, ask without since"
            )
        return self.outlet.tables_since(since)

    def _channel(self, _request: Header) -> Reply:
        channel = self.intake.channel()
        if channel is None:
            raise InputError("there is no channel yet")
        header = {
            "update_seq": self.intake.revision.update_seq,
            "active": channel.line_is_active.tolist(),
            "training": channel.line_is_training.tolist(),
            "smoothed": channel.smoothed,
        }
        return header, channel.arrays()

    def _noise(self, _request: Header) -> Reply:
        known = self.intake.situation.known
        if known is None:
            raise InputError("there is no channel yet")
        arrays: Arrays = {"tone": known.tone}
        for way in WAYS:
            books = known.noise_books(way)
            arrays |= {
                f"{part}_{way}": np.array(getattr(books, part)) for part in ("reported", "lacking", "held")
            }
        return {"update_seq": self.intake.revision.update_seq}, arrays

    def _export(self, request: Header) -> Reply:
        """The allocation, or with `tables` the tables, and the channel and settings that it was gated on.

        The channel runs ahead of the allocation, so this takes no updates until the solver has caught up.
        """
        publisher = self.publisher
        if not self.lock.wait_for(lambda: publisher.has_dealt_with(self.intake.revision), _EXPORT_PATIENCE_S):
            return {"ok": False, "busy": True, "error": "the solver has not yet answered the last change"}, {}
        failure = publisher.present_failure
        if failure and publisher.is_pending:
            raise InputError(f"there is no allocation for the present channel: {failure.cause}")
        channel_header, channel = self._channel(request)
        header, allocation = self._tables({}) if request.get("tables") is True else self._allocation(request)
        config = self.configurator.config.tables(self.intake.lines)
        settings = {"config": config, "overrides": self.configurator.changed_keys}
        return header | channel_header | settings, channel | allocation

    def _history(self, _request: Header) -> Reply:
        return self.history.reply()

    def _keep(self, _request: Header) -> Reply:
        if self.incidents is None:
            raise InputError("keep needs daemon.record and daemon.incidents")
        saved = self.incidents.save("keep")
        self.configurator.await_disk(lambda: not saved.done(), _KEEP_PATIENCE_S)
        if not saved.done():  # it will appear in there
            return {"folder": self.configurator.config.file.daemon.incidents, "saved": False}, {}
        return {"folder": str(saved.result()), "saved": True}, {}

    def _set(self, request: Header) -> Reply:
        return self.configurator.set(request.get("solver"), request.get("line")), {}

    def _reload(self, _request: Header) -> Reply:
        return self.configurator.reload(), {}
