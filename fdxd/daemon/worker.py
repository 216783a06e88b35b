"""The solver's thread."""

import gc
import math
import threading
import time
from contextlib import AbstractContextManager, suppress
from typing import NamedTuple, Protocol

from fdxd.daemon.intake import Intake
from fdxd.daemon.net.wakeup import Wakeup
from fdxd.loop.loop import Loop
from fdxd.loop.revision import Published, Revision

_GIVEN_WAY_S = (0.0012, 0.005)  # the least and the most
_MOST_EXPECTED_S = 0.5
_RETRY_PAUSES_S = (0.25, 60.0)  # the first and the longest; each is twice the last


class Outcome(NamedTuple):
    published: Published
    took_s: float
    waiting_since_s: float | None  # when the oldest update that it answers arrived, on the monotonic clock


class Failure(NamedTuple):
    """The solver could not even make a safe allocation, and has let go of all that it held."""

    revision: Revision
    cause: str
    is_out_of_memory: bool


class Audience(Protocol):
    """Takes the solver's outcomes. `deliver` is called with `turn` held."""

    @property
    def turn(self) -> AbstractContextManager[object]: ...
    def deliver(self, outcome: Outcome | Failure) -> None: ...


class Worker(threading.Thread):
    """Iterates while there is something to gain, and sleeps otherwise. After a fault it tries again.

    It delivers each outcome itself: waking the main thread would add a tenth to an answer.
    """

    def __init__(self, intake: Intake, loop: Loop, audience: Audience, wakeup: Wakeup) -> None:
        super().__init__(name="fdxd-solver", daemon=True)
        self._intake, self._audience, self._wakeup = intake, audience, wakeup
        self.failure: BaseException | None = None  # that has ended the thread, which then sets `wakeup`
        self.revision = Revision()  # that the loop has been given
        self._use(loop)
        self._waiting_since_s: float | None = None
        self._retry_at_s, self._retry_pause_s = math.inf, _RETRY_PAUSES_S[0]
        self._stopping = self._asleep = self._progressed = False

    def _use(self, loop: Loop) -> None:
        self._loop, loop.progress = loop, self._note_progress

    def has_progressed(self) -> bool:
        """Whether the solver is resting, or has got somewhere since this was last asked."""
        progressed, self._progressed = self._progressed, False
        return progressed or self._asleep

    def stop(self) -> None:
        """End the thread. Nothing is delivered once this returns."""
        with self._audience.turn, self._intake.changed:
            self._stopping = True
            self._intake.changed.notify()

    def _note_progress(self, _share: float) -> None:
        self._progressed = True

    def _is_called(self) -> bool:
        return self._stopping or self._intake.revision != self.revision

    def _wait(self, seconds: float) -> None:
        """Wait so long, unless an update, new settings or the end comes first."""
        with self._intake.changed:
            self._intake.changed.wait_for(self._is_called, seconds if seconds < math.inf else None)

    def run(self) -> None:
        try:
            while not self._stopping:
                if self._loop.resting:
                    self._asleep = True
                    self._wait(self._retry_at_s - time.monotonic())
                    self._asleep = False
                else:
                    self._give_way()
                if not self._stopping:
                    self.work_once()
        except BaseException as error:
            self.failure = error
            self._wakeup.set()

    def _give_way(self) -> None:
        """Start no slice while a large update arrives: that takes two cores, and its answer comes first."""
        until_s = time.monotonic() + _MOST_EXPECTED_S
        while (
            not self._is_called()
            and (wait_s := min(self._intake.expected_until_s, until_s) - time.monotonic()) > 0
        ):
            self._wait(wait_s)

    def work_once(self) -> None:
        """Take in what has changed, do the loop's next piece of work, and deliver what comes of it."""
        try:
            return self._advance()
        except MemoryError:
            cause, is_out_of_memory = "the solver ran out of memory", True
        except Exception as error:
            cause, is_out_of_memory = f"the solver failed: {type(error).__name__}: {error}", False
        self._use(Loop())  # the old one may be half way through a change
        gc.collect()  # it and its generators hold each other
        self._plan_retry()
        with suppress(MemoryError):  # the next try reports it
            self._deliver(Failure(self.revision, cause, is_out_of_memory))

    def _advance(self) -> None:
        began_s = time.monotonic()
        is_answer = self._is_called() or self._loop.resting  # at rest, only a retry brings us here
        if is_answer:
            with self._intake.changed:
                self.revision, self._retry_at_s = self._intake.revision, math.inf
                since_s = self._intake.hand_to(self._loop)
            self._waiting_since_s = self._waiting_since_s or since_s
        published, self._progressed = self._loop.advance(), True
        if published is None:
            return
        since_s, self._waiting_since_s = self._waiting_since_s, None
        self._deliver(Outcome(published, took_s := time.monotonic() - began_s, since_s))
        if published.header["fault"]:
            self._plan_retry()
        elif published.header["settled"]:
            self._retry_pause_s = _RETRY_PAUSES_S[0]
        if since_s is not None and not self._loop.resting:  # leave the cores to the answer on its way out
            self._wait(min(max(_GIVEN_WAY_S[0], took_s / 4), _GIVEN_WAY_S[1]))

    def _plan_retry(self) -> None:
        self._retry_at_s = time.monotonic() + self._retry_pause_s
        self._retry_pause_s = min(2 * self._retry_pause_s, _RETRY_PAUSES_S[1])

    def _deliver(self, outcome: Outcome | Failure) -> None:
        with self._audience.turn:
            if not self._stopping:
                self._audience.deliver(outcome)
