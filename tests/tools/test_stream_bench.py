"""The benchmark on a DPU's stream."""

import pytest

from fdxd_tools.commands.bench_stream import keeps_up
from fdxd_tools.rig.stream_bench import StreamRun


@pytest.mark.parametrize(
    ("answer_s", "interval_s", "verdict"),
    [([0.1, 0.38], 0.385, "yes"), ([0.1, 0.39], 0.385, "no: 1 late"), ([0.1, 0.38], 0.5, "unproven")],
)
def test_keeping_up_needs_every_answer_in_time_at_the_full_pace(answer_s, interval_s, verdict):
    assert keeps_up(StreamRun(answer_s, 0, [], 0, interval_s, 0, 0)) == verdict


def test_the_start_ends_when_the_rate_is_first_reached():
    run = StreamRun([], 0, [(1, 50), (2, 99), (3, 98), (4, 100)], 0, 0, 0, 0)
    assert (run.seconds_to(99), run.seconds_to(101)) == (2, None)
