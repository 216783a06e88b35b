"""Whatever the estimates do, and in whatever mix, the error that is counted is the error that there is."""

import numpy as np
import pytest
from mixes import Mix

from fdxd import Averager, Channel
from fdxd.estimator.alignment import alignment
from fdxd.kernels.chance import chance_bound
from fdxd.kernels.rows import PAIRS
from fdxd.model.checks import MAX_VARIANCE, WAYS

ESTIMATES = 64
STRETCH = 16  # tones over which an error is averaged
MARGIN = 3.0  # about 5 dB: so many times the counted variance overloads nothing
MOST_UNDERCOUNTED = 0.05  # of the stretches, after any one estimate


def errors(known, sent, mix, way):
    """The true and the counted variance of the active rows, (tones, line), over that of one estimate."""
    active = known.line_is_active
    h, counted = getattr(known, f"h_{way}"), getattr(known, f"error_{way}")
    true, stated = getattr(sent.true, f"h_{way}")[: known.tones], sent.stated[way][: known.tones]
    if mix.align_phases:  # the data path follows one phase and one delay for each NT
        at = np.arange(known.tones)
        found = alignment(true * active, at, known.tone, h, (stated, counted), way == "down").found
        true = true * (found[:, :, None] if way == "down" else found[:, None, :])
    error = (abs(h - true) ** 2)[:, :, active].mean(axis=2)
    return (error / stated)[:, active], (counted / stated)[:, active]


def least_change_seen(mix):
    """Over one estimate's variance. A smaller one hides in the noise of an update, whatever is done."""
    independent_tones = min(mix.width, mix.tones) / max(*mix.steps, mix.alike)
    return 1.5 * (chance_bound(min(mix.lines, PAIRS) * independent_tones) - 1)


def undercounted_share(error, counted, mix):
    level = error / (MARGIN * counted + least_change_seen(mix))
    whole = level.shape[1] // STRETCH * STRETCH
    return np.mean(level[:, :whole].reshape(len(WAYS), -1, STRETCH, level.shape[2]).mean(axis=2) > 1)


def outcome(mix):
    """The worst share that was undercounted, when, and the true and the counted variances at the end."""
    worst, averager = (0, ""), None
    for sent in mix.stream(ESTIMATES):
        for arrays, active, tone_step in sent.updates:
            if averager:
                averager.update(arrays, active, tone_step)
            else:
                averager = Averager(Channel.from_arrays(arrays), mix.profile, tone_step)
        known = averager.channel()
        assert max(known.error_up.max(), known.error_down.max()) < MAX_VARIANCE, f"a fit failed in {mix}"
        error, counted = np.swapaxes([errors(known, sent, mix, way) for way in WAYS], 0, 1)
        if not sent.is_hidden:
            worst = max(worst, (undercounted_share(error, counted, mix), sent.story))
    return *worst, error, counted


def assert_honest(mix):
    share, story, error, counted = outcome(mix)
    assert share <= MOST_UNDERCOUNTED, f"{share:.1%} undercounted after estimate {story}, in {mix}"
    # Counting everything as error would be safe too.
    assert np.median(counted) < 4 * np.median(error) + 0.1, f"{np.median(counted):.2f} counted, in {mix}"


@pytest.mark.parametrize("seed", [*range(6), 43, 51, 126, 139, 164, 199])
def test_any_mix_of_flaws_and_changes(seed):
    assert_honest(Mix.drawn(seed))


@pytest.mark.slow
def test_hundreds_of_mixes():
    """Eight are known to fail, and no more may.

    Six undercount, all with two or three lines: a bad tone near the end of a comb of eight, or a change that
    comes with an impulse or straight after a rough one. Two have a comb of eight with impulses, and count
    far too much.
    """
    failures = []
    for seed in range(200):
        try:
            assert_honest(Mix.drawn(seed))
        except AssertionError as failure:
            failures.append(str(failure).splitlines()[0])
    print(*failures, sep="\n")
    assert len(failures) <= 8
