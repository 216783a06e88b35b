"""Which tones are iterated on next."""

import numpy as np
import pytest

from fdxd.loop.deciding.tone_record import ALL, ToneRecord


def backlog(lines, sizes):
    """A record with an unsettled stretch of tones for each size, oldest first, and those stretches."""
    record, stretches = ToneRecord(4096, lines), np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    record.mark_safe(ALL)
    for tones in stretches:
        record.unsettle(tones, 8)
    return record, stretches


@pytest.mark.parametrize(
    ("lines", "sizes", "batches"),
    [
        (48, [200] * 15, [200] * 15),
        (48, [100, 100, 100, 900, 10], [200, 100, 900, 10]),
        (10, [200] * 5, [1000]),
    ],
)
def test_a_backlog_is_settled_oldest_first_in_batches_of_whole_updates(lines, sizes, batches):
    record, settled = backlog(lines, sizes)[0], []
    while record.has_unsettled:
        settled.append(record.next_batch())
        record.rest(settled[-1])
    assert [len(tones) for tones in settled] == batches
    assert np.array_equal(np.concatenate(settled), np.arange(sum(sizes)))


def test_a_batch_takes_the_unsafe_tones_along():
    record, stretches = backlog(48, [200] * 15)
    record.mark_unsafe(stretches[-1])
    assert np.array_equal(record.unsafe, stretches[-1])
    assert np.array_equal(record.next_batch(), np.r_[stretches[0], stretches[-1]])


def test_later_updates_do_not_put_off_a_step_on_all_tones():
    record, stretches = backlog(48, [200] * 3)
    record.unsettle(ALL, 2)
    record.unsettle(stretches[0], 8)
    assert record.next_batch() is None
