"""Which piece of work comes next, and how the time is shared."""

import pytest

from fdxd.loop.machine import News, Stage, State, Writing
from fdxd.loop.turns import Turns, Work


def flooded(share, answer_s, slice_s):
    """The work that is chosen while there is always an update waiting."""
    turns, chosen = Turns(), []
    for _ in range(2000):
        turns.note_news()
        work = turns.next(State(Stage.SETTLING, Writing.CLIMBING, News.VALUES), may_improve=True)
        turns.book(work, answer_s if work is Work.ANSWER else slice_s, share, mode_steps=100)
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
    turns, state = Turns(), State(Stage.SWEEPING, Writing.CLIMBING)
    turns.note_news()
    turns.book(Work.SETTLE, 10.0, 0.5, mode_steps=100)
    assert turns.next(state, may_improve=True) is Work.SETTLE
    turns.note_news()
    turns.book(Work.SETTLE, 10.0, 0.5, mode_steps=100)
    assert turns.next(state, may_improve=True) is Work.IMPROVE
    assert turns.next(state._replace(unanswered=News.AIMS), may_improve=True) is Work.ANSWER
