"""What the loop does next, and on which tones."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.layout import Indices
from fdxd.loop.convergence import Convergence
from fdxd.loop.plan import Plan
from fdxd.model.channel import Channel
from fdxd.model.live import Changes

_FEW_TONES_SHARE = 1 / 3  # with more, an iteration on all of them is about as quick
_BATCH_ENTRIES = 500_000  # tones times lines squared; an answer may have to wait for one step on so many
_MOST_STEPS = 100
_HEAD_START = 8  # iterations after a cold start in which there is nothing yet to improve on


class Work(Enum):
    ANSWER = auto()  # take in the news, and publish an allocation that is feasible under it
    SETTLE = auto()  # iterate on the tones whose rate still moves, and publish
    IMPROVE = auto()  # one slice of a trial of orders or of the search; nothing is published
    CONCLUDE = auto()  # publish that nothing is left to do
    REST = auto()


class News(NamedTuple):
    """A channel and a plan that the loop has yet to take in."""

    channel: Channel
    plan: Plan
    is_whole: bool  # whether `channel` replaces the last one; if not, its values must not be read
    changes: tuple[Changes, ...]  # to be applied after that, in order

    def after(self, earlier: "News | None") -> "News":
        if earlier is None or self.is_whole:
            return self
        return News(earlier.channel, self.plan, earlier.is_whole, earlier.changes + self.changes)


class Agenda:
    def __init__(self) -> None:
        self.news: News | None = None
        self.sweep: Convergence | None = None  # while iterations on all tones are due
        self.improvable = False  # whether a trial of orders or the search may have something to do
        self._steps_due: NDArray[np.int8] = np.zeros(0, np.int8)  # for each tone
        self._marked_at: NDArray[np.int64] = np.zeros(0, np.int64)  # for each tone: its place in the queue
        self._marks = self._batch_tones = 0
        self._last = Work.REST  # of the work that published
        self._iterations = 0  # since the last cold start
        self._owed_s: float | None = None  # to improving; None unless updates cut work short

    def next(self) -> Work:
        if self.improvable and (self._owed_s or 0) > 0:
            return Work.IMPROVE  # its guaranteed share, or ceaseless updates would leave it none
        if self.news is not None:
            return Work.ANSWER  # the allocation in force may be unsafe
        if self._last is Work.REST:
            return Work.REST
        if self.unsettled:
            return Work.SETTLE
        return Work.IMPROVE if self.improvable else Work.CONCLUDE

    @property
    def unsettled(self) -> bool:
        return self.sweep is not None or self._steps_due.tobytes() != bytes(len(self._steps_due))

    def hear(self, news: News) -> None:
        if self._last is not Work.REST and self._owed_s is None:
            self._owed_s = 0.0
        self.news = news.after(self.news)

    def start_cold(self, tones: int, lines: int) -> None:
        self._steps_due, self._marked_at = np.zeros(tones, np.int8), np.zeros(tones, np.int64)
        self._batch_tones, self._iterations = _BATCH_ENTRIES // lines**2, 0

    def mark(self, tones: Indices | slice, steps: int) -> None:
        """They get so many iterations, unless they are `calm` sooner."""
        self._marks += 1
        self._steps_due[tones], self._marked_at[tones] = min(steps, _MOST_STEPS), self._marks

    def calm(self, tones: Indices | None) -> None:
        self._steps_due[slice(None) if tones is None else tones] = 0

    def are_few(self, tones: Indices) -> bool:
        return 0 < len(tones) <= _FEW_TONES_SHARE * len(self._steps_due)

    def tones_for(self, changed: Indices | None) -> Indices | None:
        """Those of the next iteration, which is for `changed` if there are any; None is all.

        Changed tones are answered alone, but never twice running while others wait to be settled.
        """
        if changed is not None and self._last is not Work.ANSWER:
            tones = changed
        elif self.sweep is None:
            tones = self._oldest_unsettled()
            tones = tones if changed is None else np.union1d(tones, changed)
        else:
            return None
        return tones if self.are_few(tones) else None

    def _oldest_unsettled(self) -> Indices:
        """Those of the oldest marks that fit in one batch, and always of one whole mark.

        When updates outrun settling, a step on all that wait would keep every answer waiting too.
        """
        tones = self._steps_due.nonzero()[0]
        if len(tones) <= self._batch_tones:
            return tones
        marked_at = self._marked_at[tones]
        first_left_out = np.partition(marked_at, self._batch_tones)[self._batch_tones]
        oldest: Indices = tones[marked_at < max(first_left_out, marked_at.min() + 1)]
        return oldest

    def count_iteration(self, tones: Indices | None, changed: Indices | None) -> None:
        alone = tones is not None and changed is not None and len(tones) == len(changed)
        self._last = Work.ANSWER if alone else Work.SETTLE
        self._iterations += 1
        where = slice(None) if tones is None else tones
        self._steps_due[where] = np.maximum(self._steps_due[where] - 1, 0)

    def rest(self) -> None:
        self._last, self._owed_s = Work.REST, None

    def book(self, work: Work, took_s: float, improve_share: float) -> None:
        """Keep the account of time. It exists only under updates, so that a single solve repeats exactly."""
        if self._owed_s is None:
            return
        if not self.improvable:
            self._owed_s = 0.0
        elif work is Work.IMPROVE:
            self._owed_s = max(self._owed_s - took_s, min(self._owed_s, -took_s))
        elif self._iterations > _HEAD_START:
            self._owed_s += took_s * improve_share / (1 - improve_share)
