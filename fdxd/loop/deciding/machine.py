"""The loop's state, and the one function that changes it. docs/architecture.md has the diagram."""

from enum import Enum, IntEnum, auto
from typing import NamedTuple


class News(IntEnum):
    """How much of the problem has changed. Each includes those before it."""

    NONE = 0
    UNCHANGED = auto()  # an update has come, and has left the channel as it was
    VALUES = auto()  # of the channel, on some tones or all
    PLAN = auto()  # weights or rate limits: what is in force needs only to keep the new maximums
    SETUP = auto()  # other settings or limits, which the mode follows
    LINES = auto()  # lines have left, or have begun or ended their training, or tones have other minimums
    NEWCOMERS = auto()  # lines or tones have a weight that had none
    EVERYTHING = auto()  # nothing carries over


class Event(Enum):
    """What a piece of work reports."""

    ANSWERED = auto()  # the allocation in force is feasible for all the news
    NOT_TRIMMED = auto()  # what is in force cannot be kept, even with fewer bits
    TONES_MOVED = auto()  # some tones are due a few iterations
    OPTIMUM_MOVED = auto()  # a new mode, new weights or orders, or a new channel on most tones
    CALM = auto()  # no tone is due an iteration any more
    CONVERGED = auto()  # the rate of all tones has stopped moving, and so have the weights
    NOTHING_TO_IMPROVE = auto()  # the search and the trials of orders have ended
    LEVELLED = auto()  # the rate is so near its best that holding tones costs next to nothing
    ARRIVED = auto()  # what the mode has made of a new plan has been written
    RESUMED = auto()  # the tables of an earlier run are in force again
    BAND_GONE = auto()  # the profile has no band of margin, so no tone can be held
    JOINED = auto()  # newcomers have been held back for long enough
    STORM_PASSED = auto()  # a line's channel has become far better than it was
    OUT_OF_ITERATIONS = auto()  # `max_iterations` have gone by since the last news
    FAILED = auto()  # the mode raised, and a safe allocation has been put in force


class Stage(Enum):
    """How far solving has got."""

    SWEEPING = auto()  # all tones are iterated on until they converge
    SETTLING = auto()  # the tones that have moved get a few iterations
    IMPROVING = auto()  # the search and the trials of orders look for a better optimum
    RESTING = auto()  # nothing is left to do
    STOPPED = auto()  # something is, but it waits for the next news


class Writing(Enum):
    """Which of a mode's steps go in force."""

    STARTING = auto()  # nothing is in force yet
    CLIMBING = auto()  # each, unless what is there is safe and better
    JOINING = auto()  # likewise, but only as far as the users who were there first keep most of their rate
    HOLDING = auto()  # only the tones that need it
    REPLANNING = auto()  # only unsafe tones, until the mode has converged on a new plan or other lines


class State(NamedTuple):
    stage: Stage = Stage.STOPPED  # how far solving has got
    writing: Writing = Writing.STARTING  # which steps go in force
    unanswered: News = News.NONE  # what the allocation in force does not allow for yet

    @property
    def is_idle(self) -> bool:
        return self.stage in (Stage.RESTING, Stage.STOPPED) and not self.unanswered

    @property
    def is_iterating(self) -> bool:
        return self.stage in (Stage.SWEEPING, Stage.SETTLING)


_WOKEN = {Stage.RESTING: Stage.IMPROVING, Stage.STOPPED: Stage.SWEEPING}


def _writing_after(news: News, writing: Writing) -> Writing:
    if news <= News.VALUES or writing is Writing.STARTING:
        return writing
    if news in (News.PLAN, News.LINES, News.NEWCOMERS) and writing in (Writing.HOLDING, Writing.REPLANNING):
        return Writing.REPLANNING
    return Writing.JOINING if news is News.NEWCOMERS else Writing.CLIMBING


def next_state(state: State, event: Event | News) -> State:
    """The state after an event. One that does not concern this state leaves it as it is."""
    stage, writing, unanswered = state
    match event:
        case News() | Event.STORM_PASSED:
            unanswered = max(unanswered, event if isinstance(event, News) else News.EVERYTHING)
            if unanswered > News.UNCHANGED or stage is Stage.STOPPED:
                stage = _WOKEN.get(stage, stage)
            writing = _writing_after(unanswered, writing)
        case Event.ANSWERED:
            unanswered = News.NONE
            if writing is Writing.STARTING:
                writing = Writing.CLIMBING
        case Event.NOT_TRIMMED if unanswered is News.PLAN:
            return next_state(state, News.SETUP)
        case Event.TONES_MOVED if stage is Stage.IMPROVING:
            stage = Stage.SETTLING
        case Event.OPTIMUM_MOVED if stage not in _WOKEN:
            stage = Stage.SWEEPING
        case Event.CALM if stage is Stage.SETTLING:
            stage = Stage.IMPROVING
        case Event.CONVERGED if stage is Stage.SWEEPING:
            stage = Stage.IMPROVING
        case Event.NOTHING_TO_IMPROVE if stage is Stage.IMPROVING and not unanswered:
            stage = Stage.RESTING
        case Event.OUT_OF_ITERATIONS if not state.is_idle and not unanswered:
            stage = Stage.STOPPED
        case Event.LEVELLED if writing is Writing.CLIMBING and unanswered <= News.VALUES:
            writing = Writing.HOLDING
        case Event.ARRIVED if writing is Writing.REPLANNING and unanswered <= News.VALUES:
            writing = Writing.HOLDING
        case Event.BAND_GONE if writing in (Writing.HOLDING, Writing.REPLANNING):
            writing = Writing.CLIMBING
        case Event.RESUMED if writing is Writing.STARTING:
            writing = Writing.REPLANNING
        case Event.JOINED if writing is Writing.JOINING:
            writing = Writing.CLIMBING
        case Event.FAILED:
            return State(Stage.STOPPED, Writing.CLIMBING, News.NONE)
    return State(stage, writing, unanswered)


class Machine:
    """Holds the state. Others can read it and report events, and nothing more."""

    def __init__(self) -> None:
        self._state = State()  # written by `report` alone

    @property
    def state(self) -> State:
        return self._state

    def report(self, event: Event | News) -> None:
        self._state = next_state(self._state, event)
