"""The solver's thread."""

import gc
import threading
import time
from contextlib import AbstractContextManager, suppress
from typing import NamedTuple, Protocol

from fdxd.daemon.bell import Bell
from fdxd.daemon.intake import Intake, Job
from fdxd.loop.loop import Loop, Published

_GIVEN_WAY_S = (0.0012, 0.005)  # the least and the most


class Outcome(NamedTuple):
    published: Published
    job: Job
    took_s: float


class OutOfMemory(NamedTuple):
    """The solver has let go of all it held, and rests until the next change."""

    revision: int


class Audience(Protocol):
    """Takes the solver's outcomes. Its methods are called with `turn` held."""

    @property
    def turn(self) -> AbstractContextManager[object]: ...
    def deliver(self, outcome: Outcome | OutOfMemory) -> None: ...
    def catch_up(self) -> None: ...


class Worker(threading.Thread):
    """Iterates while there is something to gain, and sleeps otherwise.

    It delivers each outcome itself: waking the main thread would add a tenth to an answer.
    """

    def __init__(self, intake: Intake, loop: Loop, audience: Audience, bell: Bell) -> None:
        super().__init__(name="fdxd-solver", daemon=True)
        self._intake, self._loop, self._audience, self._bell = intake, loop, audience, bell
        self.failure: BaseException | None = None  # outside the mode; it ends the thread, and rings the bell
        self._revision = 0
        loop.progress = self._note_progress
        self._stopping = self._asleep = self._progressed = False

    def has_progressed(self) -> bool:
        """Whether the solver is resting, or has got somewhere since this was last asked."""
        progressed, self._progressed = self._progressed, False
        return progressed or self._asleep

    def stop(self) -> None:
        """Nothing is delivered once this returns."""
        with self._audience.turn, self._intake.changed:
            self._stopping = True
            self._intake.changed.notify()

    def _note_progress(self, _share: float) -> None:
        self._progressed = True

    def _interrupted(self) -> bool:
        return self._stopping or self._intake.revision != self._revision

    def _hand_over(self, outcome: Outcome | OutOfMemory) -> None:
        with self._audience.turn:
            if not self._stopping:
                self._audience.deliver(outcome)

    def run(self) -> None:
        try:
            while not self._stopping:
                with suppress(MemoryError):
                    return self._solve()
                self._loop = Loop()
                self._loop.progress = self._note_progress
                gc.collect()  # the old loop and its generators hold each other
                self._hand_over(OutOfMemory(self._revision))
        except BaseException as error:
            self.failure = error
            self._bell.ring()

    def _take(self, unanswered: Job | None) -> Job:
        job, channel, changes = self._intake.take(self._loop.needs_whole_channel)
        self._revision = job.revision
        self._loop.change(channel, job.plan, changes)
        return job._replace(waiting_since_s=unanswered.waiting_since_s) if unanswered else job

    def _give_way(self, seconds: float) -> None:
        """Leave the cores to an answer on its way out, unless the next update is already here."""
        with self._intake.changed:
            self._intake.changed.wait_for(self._interrupted, seconds)

    def _catch_up(self) -> None:
        """Copy the changed tones into the whole binder's arrays, which the answer did not wait for."""
        with self._audience.turn:
            self._audience.catch_up()
        if self._loop.resting and not self._interrupted():
            self._loop.catch_up()
            self._intake.catch_up()

    def _solve(self) -> None:
        job = unanswered = None
        while True:
            with self._intake.changed:
                self._asleep = True
                self._intake.changed.wait_for(lambda: self._interrupted() or not self._loop.resting)
                self._asleep = False
            if self._stopping:
                return
            began_s = time.monotonic()
            if self._interrupted():
                job = unanswered = self._take(unanswered)
            published, self._progressed = self._loop.advance(), True
            if published is not None and job is not None:
                self._hand_over(Outcome(published, job, took_s := time.monotonic() - began_s))
                if unanswered and not self._loop.resting:
                    self._give_way(min(max(_GIVEN_WAY_S[0], took_s / 4), _GIVEN_WAY_S[1]))
                published = unanswered = None
                self._catch_up()
