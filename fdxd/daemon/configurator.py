"""Changes the configuration of a running daemon: `set` and `reload`."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import structlog

from fdxd.daemon.history.history import History
from fdxd.daemon.host.logs import configure_logs
from fdxd.daemon.host.systemd import notify
from fdxd.daemon.intake import Intake
from fdxd.daemon.live_config import LiveConfig, assignments
from fdxd.daemon.profile_watch import ProfileWatch
from fdxd.daemon.publisher import Publisher
from fdxd.daemon.store.override_store import OverrideStore
from fdxd.daemon.store.recorder import Recorder
from fdxd.daemon.worker import Worker
from fdxd.model.errors import InputError
from fdxd.model.settings import require_line
from fdxd.wire.codec import Header

log = structlog.get_logger()

_ANSWER_PATIENCE_S = 2.0  # how long the reply to `set` waits for an answer that is under way
_DISK_PATIENCE_S = 3.0  # and for the disk
_DISK_POLL_S = 0.001


@dataclass(eq=False)
class Configurator:
    """Owns the configuration in force. Runs on the main thread, with the lock."""

    config: LiveConfig  # in force
    lock: threading.Condition  # given up while a reply waits
    intake: Intake  # takes each new plan
    worker: Worker  # says which revision the solver is working on
    publisher: Publisher  # says which it has answered
    override_store: OverrideStore  # makes a `set` durable
    history: History  # hears of each change
    profile_watch: ProfileWatch  # warns of a reloaded file's doubtful settings
    receive_updates: Callable[[], None]  # called while a reply waits for the disk
    recorder: Recorder | None  # hears of the settings in force
    override_changes: int = 0  # how often the overrides have changed since the start
    refusal: str | None = None  # why the file was refused, until a reload succeeds

    @property
    def changed_keys(self) -> dict[str, Any]:
        """The keys that `set` has changed, with their values for the present lines."""
        return self.config.changed_keys(self.intake.lines)

    def set(self, table: Any, line: Any = None) -> Header:
        """Change these `[solver]` keys, all or none, for one line or for all, and return the reply."""
        if line is None:
            self._adopt(self.config.with_set(table))
            log.info("set", **table)
        else:
            self._adopt(self.config.with_set_for(self._checked_line(line), table))
            log.info("set", line=line, **table)
        self.history.note("set", assignments(table), line)
        self.await_disk(lambda: self.override_store.writer.is_busy, _DISK_PATIENCE_S)
        reply = {"overrides": self.changed_keys, "durable": True}
        cause = self.override_store.why_not_durable()
        if cause:
            log.warning("set not durable", error=cause)
            reply["durable"] = False
            reply["warning"] = f"the change is in force, but a crash would undo it: {cause}"
        return reply

    def _checked_line(self, line: Any) -> int:
        """A line that has left the channel keeps its settings, so they can still be changed."""
        if type(line) is int and self.config.names_line(line):
            return line
        if not self.intake.lines:
            raise InputError("a line's settings need a channel with that line, and there is none yet")
        return require_line(line, self.intake.lines)

    def reload(self) -> Header:
        """Read the file again, and return the reply. If it raises `InputError`, nothing has changed."""
        notify("RELOADING=1")
        try:
            self._adopt(self.config.reloaded())
        except InputError as error:
            log.error("reload refused", error=str(error))
            self.history.note("reload", f"refused: {error}")
            if self.config.file.path is not None:
                self.refusal = str(error)
            raise
        finally:
            notify("READY=1")
        self.refusal = None
        configure_logs(self.config.file.daemon)
        self.profile_watch.check(self.intake.setup, self.intake.channel(), repeat=True)
        log.info("reloaded")
        self.history.note("reload", "the configuration file was read again")
        return {"overrides": self.changed_keys}

    def _adopt(self, config: LiveConfig) -> None:
        self.intake.set_setup(config.setup)
        if config.overrides != self.config.overrides:
            self.override_changes += 1
        self.config = config
        if self.recorder:
            self.recorder.note_settings(config.recorded())
        self.override_store.keep(config.overrides)
        # After the reply, nothing from the old settings should go out; but an answer under way must,
        # or a stream of settings would keep an unsafe allocation in force.
        self.lock.wait_for(lambda: not self._is_answering_old_settings(), _ANSWER_PATIENCE_S)

    def _is_answering_old_settings(self) -> bool:
        revision = self.worker.revision
        return revision.setups != self.intake.revision.setups and not self.publisher.has_dealt_with(revision)

    def await_disk(self, is_busy: Callable[[], bool], patience_s: float) -> None:
        """Wait for a write. Updates and their answers go on meanwhile."""
        until_s = time.monotonic() + patience_s
        while is_busy() and time.monotonic() < until_s:
            self.receive_updates()
            self.lock.wait(_DISK_POLL_S)
