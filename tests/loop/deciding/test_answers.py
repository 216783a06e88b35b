"""The choice of an answer, as a table."""

from itertools import product

import pytest

from fdxd.loop.deciding.answers import Answer, Facts, choose_answer
from fdxd.loop.deciding.machine import News, Stage, State, Writing

# The news, the way of writing, the facts that are true, and the answer.
TABLE = """
UNCHANGED   HOLDING     has_mode may_trim                              REPEAT
UNCHANGED   JOINING     has_mode may_trim is_step_overdue              REPEAT
UNCHANGED   CLIMBING    may_trim                                       COLD_START
VALUES      HOLDING     has_mode may_trim                              TRIM
VALUES      CLIMBING    has_mode may_trim is_sweep_long                TRIM
VALUES      HOLDING     has_mode may_trim are_few is_averaged          TRIM
VALUES      HOLDING     has_mode                                       STEP_UNSETTLED
VALUES      JOINING     has_mode may_trim                              STEP_UNSETTLED
VALUES      HOLDING     has_mode may_trim are_few                      STEP_CHANGED
VALUES      HOLDING     has_mode are_few is_averaged                   STEP_CHANGED
VALUES      HOLDING     has_mode may_trim are_few is_step_overdue      STEP_UNSETTLED
VALUES      CLIMBING    has_mode are_few is_step_overdue is_sweep_long STEP_CHANGED
VALUES      CLIMBING    may_trim are_few                               COLD_START
PLAN        REPLANNING  has_mode may_trim                              TRIM
PLAN        REPLANNING  has_mode                                       STEP_UNSETTLED
PLAN        CLIMBING    has_mode may_trim                              STEP_UNSETTLED
PLAN        CLIMBING    may_trim                                       WARM_START
SETUP       CLIMBING    has_mode may_trim is_averaged                  STEP_UNSETTLED
SETUP       STARTING    may_trim                                       WARM_START
NEWCOMERS   JOINING     has_mode may_trim                              STEP_UNSETTLED
NEWCOMERS   JOINING     may_trim                                       COLD_START
EVERYTHING  STARTING    may_trim                                       COLD_START
"""


@pytest.mark.parametrize("row", TABLE.strip().splitlines(), ids=lambda row: "-".join(row.split()))
def test_a_row_of_the_table(row):
    news, writing, *true, answer = row.split()
    assert set(true) <= set(Facts._fields)
    facts = Facts._make(name in true for name in Facts._fields)
    assert choose_answer(State(Stage.SETTLING, Writing[writing], News[news]), facts) is Answer[answer]


def test_nothing_is_repeated_after_a_change_and_nothing_is_trimmed_twice():
    every_facts = map(Facts._make, product((False, True), repeat=len(Facts._fields)))
    for news, writing, facts in product(list(News)[1:], Writing, every_facts):
        answer = choose_answer(State(Stage.SETTLING, writing, news), facts)
        assert answer is not Answer.REPEAT or news is News.UNCHANGED
        assert answer is not Answer.TRIM or (facts.may_trim and news in (News.VALUES, News.PLAN))
        assert (answer in (Answer.WARM_START, Answer.COLD_START)) != facts.has_mode
