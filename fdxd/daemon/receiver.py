"""Takes each message from the `updates` socket to the intake, and accounts for it."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace

from fdxd.daemon.events import Events
from fdxd.daemon.history.history import History
from fdxd.daemon.host.logs import cause_of
from fdxd.daemon.intake import Intake
from fdxd.daemon.net.inlet import CurveInlet, DirectInlet
from fdxd.daemon.net.messages import Message
from fdxd.daemon.net.rewrites import Rewrites
from fdxd.daemon.receipts import Receipts
from fdxd.daemon.store.probation import Probation
from fdxd.daemon.store.recorder import Recorder
from fdxd.daemon.tally import Tally
from fdxd.estimator.noise.stage import InForce
from fdxd.model.combs import within_channel
from fdxd.model.errors import InputError
from fdxd.wire.codec import Frames, Header, brief, unpack_map
from fdxd.wire.update import TOPIC, Label, Update

_BURST_S = 0.002  # a flood of updates leaves this often to publish and to answer


@dataclass(eq=False)
class Receiver:
    """Runs on the main thread without the lock, so that updates never wait for an allocation to be sent."""

    inlet: CurveInlet | DirectInlet  # gives the messages
    intake: Intake  # applies them
    tally: Tally  # counts them
    receipts: Receipts  # counts them for their publishers
    recorder: Recorder | None  # keeps those that were applied, if `daemon.record` is set
    events: Events  # hears of rejections and gaps
    history: History  # hears of snapshots
    probation: Probation  # hears of a snapshot before it can do harm
    run_id: str  # names this start of the daemon
    rewrites: Rewrites  # has the tables that SNRs are measured under

    def receive_waiting(self) -> None:
        """Take the messages that have arrived, for at most a burst's time."""
        until_s = time.monotonic() + _BURST_S
        while time.monotonic() < until_s:
            messages = self.inlet.read()
            if messages is None:
                return
            for message in messages:
                self.receive(message)

    def receive(self, message: Message) -> None:
        frames = message.frames[1:]
        try:
            if message.refusal:
                raise InputError(message.refusal)
            topic = message.frames[0]
            if topic != TOPIC:
                raise InputError(f"the topic must be update, not {brief(bytes(topic[:40]))}")
            update = Update.from_frames(frames)
            if update.snapshot:
                self.probation.note_snapshot()
            applied = self.intake.apply(update, self._in_force(update))
        except Exception as error:  # no message may stop the daemon
            self._reject(frames, cause_of(error))
            return
        gap = self.tally.note_applied(update, applied.flaws)
        self.receipts.note(Label(update.seq, update.source, update.receipt))
        if self.recorder:
            known = self.intake.situation.known
            if known and update.has_snrs:
                # A replay has other tables, so it needs what the SNRs showed under these.
                arrays = {**within_channel(update.arrays, known.tone, update.tone_step), **applied.lacking}
                frames = replace(update, arrays=arrays, run_id=update.run_id or self.run_id).frames()
            self.recorder.record(frames, update.snapshot and not update.resume)
        if update.snapshot and self.intake.shape:
            tones, lines = self.intake.shape
            self.history.note("snapshot", f"{lines} lines, {tones} tones")
        if gap:
            self.events.announce("gap", gap)

    def _in_force(self, update: Update) -> InForce | None:
        """Find the tables that the update's SNRs were measured under, if they are this run's."""
        if update.tables_seq is None or update.run_id not in ("", self.run_id):
            return None
        tables = self.rewrites.tables  # first, so that a rewrite meanwhile only passes over more tones
        if tables is None or update.tables_seq > self.rewrites.seq:
            raise InputError(
                f"tables_seq is {update.tables_seq}, but the latest allocation is {self.rewrites.seq}"
            )
        return InForce(tables, self.rewrites.after(update.tables_seq))

    def _reject(self, frames: Frames, cause: str) -> None:
        header: Header = {}
        with suppress(InputError, IndexError):  # it may tell whose update it was, whatever else is wrong
            header = unpack_map(frames[0], "header")
        label = Label.of(header)
        self.tally.note_rejected(label, header.get("snapshot") is True, cause)
        self.receipts.note(label, cause)
        self.events.announce("rejected", cause)
