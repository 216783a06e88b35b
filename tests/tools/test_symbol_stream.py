"""QAM symbols through a true channel, in a data path that has only a daemon's `tables` messages."""

from dataclasses import replace

import numpy as np
import pytest

from daemon_support import ThreadDaemon
from fdxd_tools.studies.prediction import predicted_error_rate
from fdxd_tools.studies.symbol_stream import errors_at, stages, stream_config
from fdxd_tools.studies.table_feed import table_feed
from fdxd_tools.studies.transmission import TRAINING_SYMBOLS, transmit
from fdxd_tools.synthetic.binder import Binder, tones_of

EVERY, SPELL, SYMBOLS = 128, 8, 512
ALLOWED = predicted_error_rate(5.0)  # the gap and the least margin


@pytest.fixture(scope="module")
def run():
    with ThreadDaemon(stream_config(EVERY)) as daemon, table_feed(daemon) as feed:
        profile = daemon.config.profile
        channel = Binder((30, 35, 50, 80), fext_db=6).channel(tones_of(profile, EVERY))
        passed = list(stages(feed, channel, profile, SPELL))
    return [(stage, errors_at(stage, profile, SYMBOLS)) for stage in passed]


def test_the_tables_in_force_keep_the_promise_of_the_gap_and_the_least_margin(run):
    in_force = [errors for stage, errors in run if "left as it was" not in stage.name]
    assert len(in_force) == 6
    for errors in in_force:
        assert 0 < errors.counted_up_unpropagated < ALLOWED and 0 < errors.counted[1] < ALLOWED
        assert errors.counted[0] < 2 * ALLOWED


def test_the_margins_on_the_true_channel_predict_the_errors(run):
    """NEXT from QAM symbols does less harm downstream than the Gaussian noise of the prediction."""
    in_force = [errors for stage, errors in run if "left as it was" not in stage.name]
    up, down = np.sum([errors.predicted for errors in in_force], axis=0)
    assert sum(errors.counted_up_unpropagated for errors in in_force) == pytest.approx(up, rel=0.25)
    assert 0.3 * down < sum(errors.counted[1] for errors in in_force) < 1.25 * down


def test_a_turn_that_only_the_feedback_feels_breaks_the_tables_of_before(run):
    by_name = {stage.name: errors for stage, errors in run}
    left, answered = by_name["paths turn: left as it was"], by_name["paths turn: first answer"]
    assert left.counted[1] > 10 * ALLOWED and left.counted[0] > 1.5 * answered.counted[0]
    assert (left.counted_up_unpropagated, left.counted[1]) == pytest.approx(left.predicted, rel=0.25)
    assert left.overloaded > 0.1 and left.overloaded_with_exact_feedback < left.overloaded / 4


def test_a_moved_pair_breaks_the_tables_of_before_both_ways(run):
    (left,) = (errors for stage, errors in run if stage.name == "a pair is moved: left as it was")
    assert min(left.counted) > 10 * ALLOWED


def test_a_detector_finds_a_gain_that_has_moved(run):
    stage = run[0][0]
    tables, feedback = stage.loaded.tables, stage.loaded.feedback
    moved = 1.05 * np.exp(0.1j)
    feedback = replace(feedback, gain_up=moved * feedback.gain_up, gain_down=moved * feedback.gain_down)
    fixed, adapted = (
        transmit(stage.true, tables, feedback, "nonlinear", SYMBOLS, dither=True, training=training)
        for training in (0, TRAINING_SYMBOLS)
    )
    assert min(fixed.errors_up, fixed.errors_down) > 20 * ALLOWED
    assert max(adapted.errors_up_unpropagated, adapted.errors_down) < ALLOWED
