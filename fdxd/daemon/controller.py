"""Makes the daemon's parts, and says which of them knows which. It decides nothing itself.

    inlet -> Receiver -> Intake -> Worker -> Publisher -> outlet      an update and its answer
    control socket -> Commands -> Status, Configurator, History       a request
    clock -> Persistence -> StateStore                                the saved state

The `Worker` and the `Publisher` run on the solver's thread, and all else on the main one. Both threads hold
`lock` while they use a part, except for the `Receiver` and the `Intake`, which has a lock of its own.
"""

import threading
from contextlib import ExitStack
from pathlib import Path

from fdxd.config import Config, DaemonSettings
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
from fdxd.daemon.store.recorder import Recorder
from fdxd.daemon.store.state_store import StateStore
from fdxd.daemon.tally import Tally
from fdxd.daemon.troubles import Troubles
from fdxd.daemon.worker import Worker
from fdxd.loop.loop import Loop
from fdxd.model.errors import import_extra


def _recorder(stack: ExitStack, settings: DaemonSettings) -> Recorder | None:
    if not settings.record:
        return None
    recorder = Recorder(Path(settings.record), int(settings.record_max_mb * 1e6))
    stack.callback(recorder.close)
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
        config.setup()  # so that an error in it names the file
        self.intake = Intake(LiveConfig(config).setup, config.daemon)  # owns the channel and the setup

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

        recorder = _recorder(stack, config.daemon)
        self.receiver = Receiver(  # takes updates
            inlet=inlet,
            intake=self.intake,
            tally=tally,
            receipts=receipts,
            recorder=recorder,
            events=events,
            history=self.history,
            probation=self.probation,
        )
        publisher = Publisher(
            lock=self.lock,
            intake=self.intake,
            outlet=outlet,
            wakeup=wakeup,
            events=events,
            probation=self.probation,
            profile_watch=profile_watch,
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
        )
        self.persistence = Persistence(  # decides when to save
            store=store,
            intake=self.intake,
            tally=tally,
            outlet=outlet,
            publisher=publisher,
            configurator=self.configurator,
        )
        writers = [each.writer for each in (store, store.overrides, self.history, recorder) if each]
        self.status = Status(  # reports on all of them
            intake=self.intake,
            outlet=outlet,
            publisher=publisher,
            configurator=self.configurator,
            tally=tally,
            receipts=receipts,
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
        ).by_name()
        if config.daemon.metrics_port:
            metrics = import_extra("fdxd.daemon.history.metrics", "metrics")
            publisher.metrics = metrics.Metrics(stack, config.daemon, self.status.report)
