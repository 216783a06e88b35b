"""Chooses the next piece of work for a state, and shares the time when updates leave no pause."""

from enum import Enum, auto

from fdxd.loop.deciding.answers import Answer
from fdxd.loop.deciding.machine import News, Stage, State

_HEAD_START = 8  # iterations after a cold start in which there is nothing yet to improve on
_MOST_OWED_S = 0.1  # or a long flood would be followed by a long time without settling


class Work(Enum):
    ANSWER = auto()  # put in force an allocation that is feasible after the news
    ITERATE = auto()  # one iteration on the tones whose rate still moves, or one slice of it
    IMPROVE = auto()  # one slice of a trial of orders or of the search
    REST = auto()


_WITHOUT_THOSE_THAT_WAIT = (Answer.REPEAT, Answer.TRIM, Answer.STEP_CHANGED)
_WORK_OF = {
    Stage.SWEEPING: Work.ITERATE,
    Stage.SETTLING: Work.ITERATE,
    Stage.IMPROVING: Work.IMPROVE,
    Stage.RESTING: Work.REST,
    Stage.STOPPED: Work.REST,
}


class Scheduler:
    """Answers come first, and then the stage's own work. Improving gets a share of the time besides.

    Where answers follow each other without a pause, they iterate too. Time counts only once updates have cut
    work short, so that a single solve repeats exactly.
    """

    def __init__(self) -> None:
        self.is_step_overdue = False  # as in `Facts`
        self._last = Work.REST  # the piece of work that was done last
        self._owed_s: float | None = None  # time owed to improving; None while time does not count

    def next(self, state: State, may_improve: bool) -> Work:
        """`may_improve` says whether improving could use a turn now."""
        is_owed = may_improve and self._owed_s is not None and self._owed_s > 0
        if state.unanswered:
            # An answer waits for one slice at most, and only for news that leaves the mode as it is.
            may_wait = self._last is Work.ANSWER and state.unanswered is News.VALUES
            return Work.IMPROVE if is_owed and may_wait else Work.ANSWER
        work = _WORK_OF[state.stage]
        return Work.IMPROVE if is_owed and work is Work.ITERATE else work

    def iterates_after(self, answer: Answer, state: State) -> bool:
        """Note an answer. Returns whether to iterate before it goes out, lest a flood starve the solver."""
        was_overdue = self.is_step_overdue
        self.is_step_overdue = state.is_iterating and answer in _WITHOUT_THOSE_THAT_WAIT
        return was_overdue and self.is_step_overdue

    def note_news(self) -> None:
        """Let time count, if the news has cut some work short."""
        if self._last is not Work.REST and self._owed_s is None:
            self._owed_s = 0.0

    def note_rest(self) -> None:
        self.is_step_overdue = False
        self._last = Work.REST
        self._owed_s = None

    def book(self, work: Work, took_s: float, improve_share: float | None, mode_steps: int) -> None:
        """Note a piece of work. `improve_share` is None if there is nothing to improve."""
        self._last = work
        self.is_step_overdue &= work is not Work.ITERATE
        if self._owed_s is None:
            return
        if improve_share is None:
            self._owed_s = 0.0
        elif work is Work.IMPROVE:
            deepest_debt_s = min(self._owed_s, -took_s)
            self._owed_s = max(self._owed_s - took_s, deepest_debt_s)
        elif mode_steps > _HEAD_START:
            earned_s = took_s * improve_share / (1 - improve_share)
            self._owed_s = min(self._owed_s + earned_s, _MOST_OWED_S)
