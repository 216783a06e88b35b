"""The solver's thread."""

import gc
import math
import threading
import time
from contextlib import AbstractContextManager, suppress
from typing import NamedTuple, Protocol

from fdxd.daemon.host.tuning import make_room_for
from fdxd.daemon.intake import Intake
from fdxd.daemon.net.wakeup import Wakeup
from fdxd.loop.loop import Loop
from fdxd.loop.revision import Published, Revision

_GIVEN_WAY_S = (0.0012, 0.005)  # the least and the most that the solver pauses after an answer
_MOST_EXPECTED_S = 1.0  # the longest wait for an update that is on its way
_FIRST_RETRY_S = 0.25  # the pause after a fault; each is twice the last
_LONGEST_RETRY_S = 60.0


class Success(NamedTuple):
    """The solver has made a safe allocation."""

    published: Published  # the allocation, its header, and the revision that it was gated on
    took_s: float  # for the piece of work that made it
    waiting_since_s: float | None  # when the oldest update that it answers arrived, on the monotonic clock


class Failure(NamedTuple):
    """The solver could not even make a safe allocation, and has let go of all that it held."""

    revision: Revision  # that it failed on
    cause: str  # for people
    is_out_of_memory: bool  # it was a `MemoryError`


class Audience(Protocol):
    """Takes the solver's results. `deliver` is called with `lock` held."""

    @property
    def lock(self) -> AbstractContextManager[object]: ...
    def deliver(self, result: Success | Failure) -> None: ...


class Worker(threading.Thread):
    """Iterates while there is something to gain, and sleeps otherwise. After a fault it tries again.

    It delivers each result itself: waking the main thread would add a tenth to an answer.
    """

    def __init__(self, intake: Intake, loop: Loop, audience: Audience, wakeup: Wakeup) -> None:
        super().__init__(name="fdxd-solver", daemon=True)
        self.crash: BaseException | None = None  # that has ended the thread, which then sets `wakeup`
        self.revision = Revision()  # that the loop has been given
        self._intake = intake  # has the channel and the setup
        self._audience = audience  # takes the results
        self._wakeup = wakeup  # tells the main thread of a crash
        self._waiting_since_s: float | None = None  # arrival of the oldest update taken but not answered
        self._retry_at_s = math.inf  # when to try again after a fault; both are on the monotonic clock
        self._retry_pause_s = _FIRST_RETRY_S  # after the next fault
        self._stopping = False  # `stop` has been called
        self._asleep = False  # the loop rests, and the thread waits for work
        self._progressed = False  # since `has_progressed` was last asked
        self._use(loop)

    def _use(self, loop: Loop) -> None:
        self._loop = loop  # does the solving; a failure replaces it
        loop.progress = self._note_progress
        loop.make_room = make_room_for

    def has_progressed(self) -> bool:
        """Whether the solver is resting, or has got somewhere since this was last asked."""
        progressed = self._progressed
        self._progressed = False
        return progressed or self._asleep

    def stop(self) -> None:
        """End the thread. Nothing is delivered once this returns."""
        with self._audience.lock, self._intake.changed:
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
            self.crash = error
            self._wakeup.set()

    def _give_way(self) -> None:
        """Start no slice while a large message arrives or leaves: that takes two cores, and comes first."""
        until_s = time.monotonic() + _MOST_EXPECTED_S
        while not self._is_called():
            wait_s = min(self._intake.expected_until_s, until_s) - time.monotonic()
            if wait_s <= 0:
                return
            self._wait(wait_s)

    def work_once(self) -> None:
        """Take in what has changed, do the loop's next piece of work, and deliver what comes of it."""
        try:
            self._advance()
            return
        except MemoryError:
            cause = "the solver ran out of memory"
            is_out_of_memory = True
        except Exception as error:
            cause = f"the solver failed: {type(error).__name__}: {error}"
            is_out_of_memory = False
        self._use(Loop())  # the old one may be half way through a change
        gc.collect()  # it and its generators hold each other
        self._plan_retry()
        with suppress(MemoryError):  # the next try reports it
            self._deliver(Failure(self.revision, cause, is_out_of_memory))

    def _advance(self) -> None:
        began_s = time.monotonic()
        if self._is_called() or self._loop.resting:  # at rest, only a retry brings us here
            self._take_changes()
        published = self._loop.advance()
        self._progressed = True
        if published is None:
            return
        since_s = self._waiting_since_s
        self._waiting_since_s = None
        took_s = time.monotonic() - began_s
        self._deliver(Success(published, took_s, since_s))
        if published.header["fault"]:
            self._plan_retry()
        elif published.header["settled"]:
            self._retry_pause_s = _FIRST_RETRY_S
        if since_s is not None and not self._loop.resting:  # leave the cores to the answer on its way out
            least_s, most_s = _GIVEN_WAY_S
            self._wait(min(max(least_s, took_s / 4), most_s))

    def _take_changes(self) -> None:
        with self._intake.changed:
            self.revision = self._intake.revision
            self._retry_at_s = math.inf
            since_s = self._intake.hand_to(self._loop)
        if self._waiting_since_s is None:
            self._waiting_since_s = since_s

    def _plan_retry(self) -> None:
        self._retry_at_s = time.monotonic() + self._retry_pause_s
        self._retry_pause_s = min(2 * self._retry_pause_s, _LONGEST_RETRY_S)

    def _deliver(self, result: Success | Failure) -> None:
        with self._audience.lock:
            if not self._stopping:
                self._audience.deliver(result)
