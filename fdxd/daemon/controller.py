"""Makes the daemon's parts, and says which of them knows which. It decides nothing itself.

    inlet -> Receiver -> Intake -> Worker -> Publisher -> outlet      an update and its answer
    control socket -> Commands -> Status, Configurator, History       a request
    clock -> Persistence -> StateStore                                the saved state

The `Worker` and the `Publisher` run on the solver's thread, and all else on the main one. Both threads hold
`lock` while they use a part, except for the `Receiver` and the `Intake`, which has a lock of its own.
"""

import threading
import uuid
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from fdxd.config import Config
from fdxd.daemon.commands import Commands
from fdxd.daemon.configurator import Configurator
from fdxd.daemon.events import Events
from fdxd.daemon.history.history import History
from fdxd.daemon.history.status_watch import StatusWatch
from fdxd.daemon.intake import Intake
from fdxd.daemon.live_config import LiveConfig
from fdxd.daemon.net.inlet import CurveInlet, DirectInlet
from fdxd.daemon.net.outlet import Outlet
from fdxd.daemon.net.wakeup import Wakeup
from fdxd.daemon.persistence import Persistence, restore
from fdxd.daemon.profile_watch import ProfileWatch
from fdxd.daemon.publisher import Publisher
from fdxd.daemon.receipts import Receipts
from fdxd.daemon.receiver import Receiver
from fdxd.daemon.status import Status
from fdxd.daemon.store.incidents import Incidents
from fdxd.daemon.store.recorder import Recorder
from fdxd.daemon.store.state import State, packed
from fdxd.daemon.store.state_store import StateStore
from fdxd.daemon.tally import Tally
from fdxd.daemon.troubles import Troubles
from fdxd.daemon.worker import Worker
from fdxd.loop.loop import Loop
from fdxd.model.errors import import_extra


def _recorder(
    stack: ExitStack, config: LiveConfig, run_id: str, intake: Intake, tally: Tally
) -> Recorder | None:
    settings = config.file.daemon
    if not settings.record:
        return None

    def state() -> dict[str, Any]:
        return packed(State({}, intake.checkpoint(tally.counters())))

    recorder = Recorder(Path(settings.record), int(settings.record_max_mb * 1e6), run_id, state)
    stack.callback(recorder.close)
    recorder.note_settings(config.recorded())
    return recorder


class Controller:
    """The parts that the service calls."""

    def __init__(
        self,
        stack: ExitStack,
        config: Config,
        inlet: CurveInlet | DirectInlet,
        outlet: Outlet,
        wakeup: Wakeup,
    ) -> None:
        self.lock = threading.Condition()  # the lock that the two threads share
        first_setup = config.setup()  # until `restore` has added the saved settings
        self.intake = Intake(lambda _: first_setup, config.daemon)  # owns the channel and the setup

        store = StateStore(stack, config.daemon.state_dir)
        live_config, restored_allocation, counters = restore(store, self.intake, LiveConfig(config))
        tally = Tally(counters)
        receipts = Receipts(counters)
        self.probation = store.probation  # counts the deaths from this state
        self.crashes = store.crashes  # counts all deaths of the last hour

        self.history = History(store.folder)  # keeps events and rates
        events = Events(self.lock, outlet, self.history)
        self.status_watch = StatusWatch(self.history, events.announce)  # finds events in the status
        profile_watch = ProfileWatch()
        profile_watch.check(self.intake.setup, self.intake.channel())

        run_id = uuid.uuid4().hex
        recorder = _recorder(stack, live_config, run_id, self.intake, tally)
        self.recorder = recorder  # if `record` is set
        self.incidents = None  # saves the recording when it matters, if `incidents` is set
        if recorder:
            self.history.listener = partial(recorder.note, "event")
        if recorder and config.daemon.incidents:
            self.incidents = Incidents(Path(config.daemon.incidents), recorder)
        self.receiver = Receiver(  # takes updates
            inlet=inlet,
            intake=self.intake,
            tally=tally,
            receipts=receipts,
            recorder=recorder,
            events=events,
            history=self.history,
            probation=self.probation,
            run_id=run_id,
            rewrites=outlet.rewrites,
        )
        publisher = Publisher(
            run_id=run_id,
            lock=self.lock,
            intake=self.intake,
            outlet=outlet,
            wakeup=wakeup,
            events=events,
            probation=self.probation,
            profile_watch=profile_watch,
            recorder=recorder,
            restored_allocation=restored_allocation,
        )
        self.worker = Worker(self.intake, Loop(restored_allocation), publisher, wakeup)  # the solver's thread
        self.configurator = Configurator(  # owns the configuration in force
            config=live_config,
            lock=self.lock,
            intake=self.intake,
            worker=self.worker,
            publisher=publisher,
            override_store=store.overrides,
            history=self.history,
            profile_watch=profile_watch,
            receive_updates=self.receiver.receive_waiting,
            recorder=recorder,
        )
        self.persistence = Persistence(  # decides when to save
            store=store,
            intake=self.intake,
            tally=tally,
            outlet=outlet,
            publisher=publisher,
            configurator=self.configurator,
        )
        writers = [
            each.writer for each in (store, store.overrides, self.history, recorder, self.incidents) if each
        ]
        self.status = Status(  # reports on all of them
            intake=self.intake,
            outlet=outlet,
            publisher=publisher,
            configurator=self.configurator,
            tally=tally,
            receipts=receipts,
            recorder=recorder,
            troubles=Troubles(self.intake, tally, self.configurator, writers, self.crashes),
        )
        self.commands = Commands(  # what the control socket answers, by name
            lock=self.lock,
            intake=self.intake,
            outlet=outlet,
            publisher=publisher,
            configurator=self.configurator,
            status=self.status,
            history=self.history,
            incidents=self.incidents,
        ).by_name()
        if config.daemon.metrics_port:
            metrics = import_extra("fdxd.daemon.history.metrics", "metrics")
            publisher.metrics = metrics.Metrics(stack, config.daemon, self.status.report)
