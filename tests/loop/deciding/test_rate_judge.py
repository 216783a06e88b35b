"""When a rate has stopped moving."""

import math

from fdxd.loop.deciding.rate_judge import RateJudge, Threshold


def first_still(threshold, rates):
    judge = RateJudge(threshold)
    for count, rate in enumerate(rates, 1):
        judge.note(rate)
        if judge.is_still:
            return count
    return None


def test_a_short_plateau_is_not_the_end():
    assert first_still(Threshold(1e-3), [1, 2, 2, 2, 3, 3, 3, 3]) == 8


def test_a_rate_that_swings_without_a_new_record_has_stopped_too():
    assert first_still(Threshold(1e-3), [2, 1] * 50) == 26
    assert first_still(Threshold(1e-3, stalled_iterations=math.inf), [2, 1] * 50) is None


def test_a_level_that_follows_slowly_notices_a_creeping_rate():
    creeping = [1.002**step for step in range(100)]
    assert first_still(Threshold(0.005, 12), creeping) == 13
    assert first_still(Threshold(0.005, 12, following=0.02), creeping) is None


def test_a_rate_of_zero_stands_still():
    assert first_still(Threshold(1e-3), [0.0] * 9) == 4
