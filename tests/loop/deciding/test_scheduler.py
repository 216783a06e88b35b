"""Which piece of work comes next, and how the time is shared."""

import pytest

from fdxd.loop.deciding.answers import Answer
from fdxd.loop.deciding.machine import News, Stage, State, Writing
from fdxd.loop.deciding.scheduler import Scheduler, Work


def flooded(share, answer_s, slice_s):
    """The work that is chosen while there is always an update waiting."""
    scheduler, chosen = Scheduler(), []
    for _ in range(2000):
        scheduler.note_news()
        work = scheduler.next(State(Stage.SETTLING, Writing.CLIMBING, News.VALUES), may_improve=True)
        scheduler.book(work, answer_s if work is Work.ANSWER else slice_s, share, mode_steps=100)
        chosen.append(work)
    return chosen


@pytest.mark.parametrize("share", [0.1, 0.25, 0.5])
def test_improving_gets_its_share_of_the_time(share):
    chosen = flooded(share, 1e-3, 1e-3)
    assert chosen.count(Work.IMPROVE) / len(chosen) == pytest.approx(share, abs=0.01)


def test_an_answer_waits_for_one_slice_of_improving_at_most():
    assert flooded(0.9, 0.2, 1e-3)[-100:] in (
        [Work.ANSWER, Work.IMPROVE] * 50,
        [Work.IMPROVE, Work.ANSWER] * 50,
    )


def test_without_updates_time_does_not_count():
    scheduler, state = Scheduler(), State(Stage.SWEEPING, Writing.CLIMBING)
    scheduler.note_news()
    scheduler.book(Work.ITERATE, 10.0, 0.5, mode_steps=100)
    assert scheduler.next(state, may_improve=True) is Work.ITERATE
    scheduler.note_news()
    scheduler.book(Work.ITERATE, 10.0, 0.5, mode_steps=100)
    assert scheduler.next(state, may_improve=True) is Work.IMPROVE
    assert scheduler.next(state._replace(unanswered=News.SETUP), may_improve=True) is Work.ANSWER


def test_where_one_answer_follows_another_the_second_iterates_too():
    scheduler, waiting = Scheduler(), State(Stage.SETTLING, Writing.HOLDING)
    assert [scheduler.iterates_after(Answer.TRIM, waiting) for _ in range(3)] == [False, True, True]
    scheduler.book(Work.ITERATE, 1e-3, None, mode_steps=100)
    assert not scheduler.iterates_after(Answer.REPEAT, waiting)
    assert not scheduler.iterates_after(Answer.STEP_UNSETTLED, waiting) and not scheduler.is_step_overdue


def test_no_step_is_overdue_where_no_tone_waits():
    scheduler = Scheduler()
    scheduler.iterates_after(Answer.TRIM, State(Stage.IMPROVING, Writing.HOLDING))
    assert not scheduler.iterates_after(Answer.TRIM, State(Stage.SETTLING, Writing.HOLDING))
