"""The one function that chooses how news is answered."""

from enum import Enum, auto
from typing import NamedTuple

from fdxd.loop.deciding.machine import News, State, Writing


class Answer(Enum):
    """A way to put in force an allocation that is feasible after the news."""

    REPEAT = auto()  # what is in force, as it is
    TRIM = auto()  # measure the changed tones, renew their feedback, and take off the bits that are lost
    STEP_CHANGED = auto()  # step the mode on the changed tones alone
    STEP_UNSETTLED = auto()  # and on those that wait for a step, which may be all
    WARM_START = auto()  # step a new mode, which takes over what is in force
    COLD_START = auto()  # step a new mode from its own start


class Facts(NamedTuple):
    """What the choice depends on, beside the state."""

    has_mode: bool  # there is one, and it can follow this news
    are_few: bool  # the tones that have changed, so that a step on them alone is worth while
    is_averaged: bool  # only an estimator has renewed them, which seldom takes a margin away
    may_trim: bool  # it is false once that has been found to lose too much
    is_sweep_long: bool  # all tones are being iterated on, and no answer should wait for that
    is_step_overdue: bool  # the last answer gave the tones that wait no step, nor has any work since


def choose_answer(state: State, facts: Facts) -> Answer:
    """Choose the quickest answer that loses little."""
    news = state.unanswered
    if not facts.has_mode:
        return Answer.WARM_START if news in (News.PLAN, News.SETUP, News.LINES) else Answer.COLD_START
    if news is News.UNCHANGED:
        return Answer.REPEAT
    if facts.may_trim and state.writing is not Writing.JOINING:  # its floors need a step on all tones
        if news is News.PLAN and state.writing is Writing.REPLANNING:
            return Answer.TRIM
        if news is News.VALUES and (facts.is_averaged or not facts.are_few):
            return Answer.TRIM
    if facts.are_few and (facts.is_sweep_long or not facts.is_step_overdue):
        return Answer.STEP_CHANGED
    return Answer.STEP_UNSETTLED
