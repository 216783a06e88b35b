"""What the loop does next, and on which tones."""

from enum import Enum, auto

from fdxd.kernels.layout import Indices
from fdxd.loop.convergence import Convergence
from fdxd.loop.live_problem import Change
from fdxd.loop.tone_record import ToneRecord

_HEAD_START = 8  # iterations after a cold start in which there is nothing yet to improve on
_MOST_OWED_S = 0.1  # or a long flood would be followed by a long time without settling


class Work(Enum):
    ANSWER = auto()  # publish an allocation that is feasible after a change
    SETTLE = auto()  # iterate on the tones whose rate still moves, and publish once the step is whole
    IMPROVE = auto()  # one slice of a trial of orders or of the search; nothing is published
    CONCLUDE = auto()  # publish that nothing is left to do
    REST = auto()


class Agenda:
    """Answers come first. Other work keeps its share by taking turns with them, one slice at a time."""

    def __init__(self, record: ToneRecord) -> None:
        self.record = record
        self.unanswered: Change | None = None
        self.sweep: Convergence | None = None  # while iterations on all tones are due
        self.improvable = False  # whether a trial of orders or the search may have something to do
        self._last = Work.REST
        self.answered_alone = False  # the last answer gave the unsettled tones no turn, nor has any since
        self._owed_s: float | None = None  # to improving; None unless updates cut work short

    @property
    def unsettled(self) -> bool:
        return self.sweep is not None or self.record.has_unsettled

    def next(self, is_mid_step: bool = False) -> Work:
        """Improving waits for a step that is under way, which would overwrite its finds."""
        is_owed = self.improvable and (self._owed_s or 0) > 0 and not is_mid_step
        if self.unanswered is not None:
            has_turn = is_owed and self._last is Work.ANSWER and self.unanswered is Change.VALUES
            return Work.IMPROVE if has_turn else Work.ANSWER
        if self._last is Work.REST:
            return Work.REST
        if self.unsettled and not is_owed:
            return Work.SETTLE
        return Work.IMPROVE if self.improvable else Work.CONCLUDE

    def note(self, change: Change) -> None:
        if self._last is not Work.REST and self._owed_s is None:
            self._owed_s = 0.0
        self.unanswered = max(change, self.unanswered or change)

    def next_tones(self) -> Indices | None:
        """The tones of the next iteration; None is all.

        Unsafe tones are answered alone, but never twice running while others wait to be settled.
        """
        tones = unsafe = self.record.unsafe.nonzero()[0]
        if not len(unsafe) or self.answered_alone:
            tones = self.record.next_batch() if self.sweep is None else unsafe[:0]
        are_few = self.record.are_few(tones)
        self.answered_alone = are_few and len(tones) == len(unsafe)
        return tones if are_few else None

    def book(self, work: Work, took_s: float, improve_share: float, mode_steps: int) -> None:
        """Note the work done. Time counts only under updates, so that a single solve repeats exactly."""
        self._last = work
        if work is Work.REST:
            self._owed_s, self.answered_alone = None, False
        if self._owed_s is None:
            return
        if not self.improvable:
            self._owed_s = 0.0
        elif work is Work.IMPROVE:
            self._owed_s = max(self._owed_s - took_s, min(self._owed_s, -took_s))
        elif mode_steps > _HEAD_START:
            self._owed_s = min(self._owed_s + took_s * improve_share / (1 - improve_share), _MOST_OWED_S)
