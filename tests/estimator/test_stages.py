"""Estimates as real receivers make them, through all of the estimator's stages. Nothing is solved here."""

from dataclasses import replace
from itertools import islice

import msgspec
import numpy as np
import pytest

from fdxd import Averager, Channel, InputError, Profile
from fdxd.estimator import stages
from fdxd.model.checks import WAYS
from fdxd_tools.synthetic.binder import Binder
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.receivers import Receivers
from fdxd_tools.synthetic.stream import Stream
from support import altered, binder, estimated

TONE = np.arange(1000, 1801, dtype=np.int32)
BINDER = Binder((30, 60, 120), fext_db=8)
TRUE, WIRED = BINDER.channel(TONE), replace(BINDER, stubs=1, late_echo_ns=200).channel(TONE)
ALL = Profile(averaging=32, smoothing=True, align_phases=True)
MATRICES = ("h_up", "h_down")


def db(ratio):
    return 10 * np.log10(ratio)


def errors(channel, true):
    """Each row's mean squared error, (direction, tone, receiver), after each NT's own phase on each tone."""
    rows = []
    for name, axis in zip(MATRICES, (1, 2), strict=True):
        h, exact = getattr(channel, name), getattr(true, name)
        weight = 1 / getattr(channel, name.replace("h_", "error_"))[:, :, None]
        turn = np.exp(1j * np.angle((weight * h * exact.conj()).sum(axis=axis, keepdims=True)))
        rows.append((abs(h - turn * exact) ** 2).mean(axis=2))
    return np.array(rows)


class Dpu:
    def __init__(self, true=TRUE, profile=ALL, count=1, **faults):
        self.true, self.stated = true, np.array([Estimator(64, -40).variance(true, way) for way in WAYS])
        self.moments = Receivers(**faults).moments(Stream(Estimator(64, -40)).moments(true))
        first = next(self.moments).update
        self.live = stages.live_channel(first.channel(), profile, first.tone_step)
        self.report(count - 1)

    def report(self, count=1):
        for moment in islice(self.moments, count):
            stages.patch(self.live, moment.update.arrays, None, moment.update.tone_step)
        return self

    def send(self, true, seed=99):
        fresh = estimated(true, 64, -40, seed).arrays()
        self.live.patch({name: fresh[name] for name in ("tone", *MATRICES, "error_up", "error_down")})
        self.true = true
        return self

    @property
    def counted(self):
        channel = self.live.current()
        return np.array([channel.error_up, channel.error_down])

    def gain_db(self):
        """By how much the counted variance is below one estimate's. It must cover the real error."""
        over = errors(self.live.current(), self.true) / self.counted
        assert over.mean() < 1.5 and np.mean(over > 10) < 0.003
        return -db(np.median(self.counted / self.stated))


@pytest.mark.parametrize(("true", "least_db"), [(TRUE, 11), (WIRED, 8)])
def test_one_estimate_is_worth_ten_and_averaging_adds_to_that(true, least_db):
    dpu = Dpu(true)
    assert dpu.gain_db() > least_db
    assert dpu.report(15).gain_db() > least_db + 8
    assert dpu.live.take_flaws() == (0, 0)


def scrambled(true, paths=1):
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random(true.h_up.shape) * paths)
    return altered(true, h_up=(true.h_up * turns).astype("F"), h_down=(true.h_down * turns).astype("F"))


def only(true, rows):
    return Channel.from_arrays({name: array[rows] for name, array in true.arrays().items()})


def in_bands(true):
    """As a VDSL2 modem reports: magnitudes alone, in steps of 0.1 dB, and nothing outside its own bands."""
    level = np.round(20 * np.log10(abs(true.h_down)), 1)
    is_down = (true.tone // 150 % 2 == 0)[:, None, None]
    return altered(true, h_up=10 ** (level / 20) * ~is_down + 0j, h_down=10 ** (level / 20) * is_down + 0j)


@pytest.mark.parametrize(
    "true",
    [
        pytest.param(scrambled(TRUE), id="rough"),
        pytest.param(binder((30, 60, 120), every=24, stubs=2), id="coarse"),
        pytest.param(only(WIRED, np.sort(np.random.default_rng(0).permutation(801)[:200])), id="uneven"),
        pytest.param(only(WIRED, np.r_[0:100, 130:133, 400:401, 500:801]), id="gaps"),
        *(pytest.param(only(TRUE, slice(count)), id=f"{count} tones") for count in (1, 2, 5)),
        pytest.param(in_bands(BINDER.channel(TONE)), id="magnitudes"),
    ],
)
def test_smoothing_is_never_worse_than_none(true):
    smooth, plain = (Dpu(true, Profile(averaging=32, smoothing=on), count=4) for on in (True, False))
    assert (smooth.counted <= plain.counted * 1.02).mean() > 0.995
    actual = [(errors(each.live.current(), true) / each.counted).mean() for each in (smooth, plain)]
    assert actual[0] < max(2 * actual[1], 1.5)


@pytest.mark.parametrize("averaging", [1, 8])
def test_a_channel_with_no_stated_error_is_taken_as_it_comes(averaging):
    spiked = TRUE.h_down.copy()
    spiked[400] *= 2
    channel = Averager(altered(TRUE, h_down=spiked), Profile(smoothing=True, averaging=averaging)).channel()
    np.testing.assert_allclose(channel.h_down, spiked, rtol=1e-5)
    assert averaging > 1 or (np.array_equal(channel.h_up, TRUE.h_up) and not channel.is_estimate)


def test_an_error_that_is_smooth_itself_stays_counted_and_a_smoothed_channel_stays_as_it_is():
    once = stages.as_solved(estimated(TRUE, 64, -40), ALL)
    assert once.smoothed and stages.as_solved(once, ALL) is once
    assert np.array_equal(Averager(once, ALL).channel().h_up, once.h_up)
    twice = stages.as_solved(replace(once, smoothed=False), ALL)
    assert np.median(twice.error_up / once.error_up) > 0.5


@pytest.mark.parametrize("smoothing", [False, True])
@pytest.mark.parametrize("faults", [{"jitter_ps": 100}, {"phase_deg": 600, "jitter_ps": 20_000}])
def test_each_nts_phase_and_delay_are_taken_out(smoothing, faults):
    def gain_db(align_phases, **faults):
        profile = Profile(averaging=32, smoothing=smoothing, align_phases=align_phases)
        return -db(np.median(Dpu(profile=profile, count=12, **faults).counted))

    assert gain_db(True, **faults) > gain_db(False) - 0.5 > gain_db(False, **faults) + 5


@pytest.mark.parametrize("where", [np.s_[:], np.s_[:, 1], np.s_[200:450]])
def test_an_impulse_gets_little_weight_and_is_counted(where):
    dpu = Dpu(count=8)
    before_db, fresh = dpu.gain_db(), estimated(TRUE, 64, -40, 99).arrays()
    for name in MATRICES:
        fresh[name][where] += 9 * (fresh[name] - getattr(TRUE, name))[where]
    dpu.live.patch({name: fresh[name] for name in ("tone", *MATRICES)})
    assert dpu.gain_db() > before_db - 0.5 and dpu.live.take_flaws().impulses == 2
    assert dpu.report(2).gain_db() > before_db and dpu.live.take_flaws().impulses == 0


@pytest.mark.parametrize("size", [0.03, 0.5])
def test_a_real_change_is_believed_at_once_and_a_rough_one_when_it_is_seen_again(size):
    turns = 1 + size * np.exp(2j * np.arange(9).reshape(3, 3))
    moved = altered(TRUE, h_up=TRUE.h_up * turns, h_down=TRUE.h_down * turns)
    dpu = Dpu(count=12).send(moved)
    assert dpu.gain_db() > 8 and dpu.live.take_flaws().impulses == 0
    rough = scrambled(moved, paths=1 - np.eye(3))
    assert dpu.send(rough, 100).send(rough, 101).gain_db() > -1


@pytest.mark.parametrize("count", [1, 12])
def test_bad_tones_count_their_whole_error_and_spoil_no_others(count):
    dpu, clean = Dpu(count=count, bad_tones=5), Dpu(count=count)
    is_worse = (dpu.counted > 100 * clean.counted).any(axis=(0, 2))
    assert is_worse.sum() == 5 and dpu.gain_db() > clean.gain_db() - 1
    assert dpu.live.take_flaws().bad_tones == 2 * 5 * count


def test_a_change_of_one_lines_crosstalk_is_followed_in_every_row():
    true = binder(tuple(range(30, 40)), every=4, fext_db=0)
    dpu = Dpu(true, msgspec.structs.replace(ALL, align_phases=False), count=24)
    h_down = true.h_down.copy()
    h_down[:, :, 6] *= 0.7 * np.exp(0.5j)
    dpu.send(altered(true, h_down=h_down))
    error = (abs(dpu.live.current().h_down - h_down) ** 2).mean(axis=2)
    assert ((error / dpu.counted[1]).mean(axis=0) < 2).all()


def test_the_step_that_a_change_of_a_few_tones_leaves_is_counted():
    dpu = Dpu(profile=msgspec.structs.replace(ALL, align_phases=False), count=24)
    h_down = TRUE.h_down.copy()
    h_down[400:412] *= 1.02
    stepped = altered(TRUE, h_down=h_down)
    fresh = estimated(stepped, 64, -40, 99)
    dpu.live.patch({"tone": TONE[400:412], "h_down": fresh.h_down[400:412]})
    error = (abs(dpu.live.current().h_down - h_down) ** 2).mean(axis=2)
    assert (error < 15 * dpu.counted[1])[380:430].all()  # a miss within its noise goes unseen


def test_a_narrow_change_that_estimates_confirm_is_taken_as_it_is():
    h_down = TRUE.h_down.copy()
    h_down[400] *= 0.5
    narrow = altered(TRUE, h_down=h_down)
    dpu = Dpu(count=4).send(narrow)
    dpu.gain_db()
    assert (dpu.send(narrow, 100).counted[1, 400] < dpu.stated[1, 400]).all()
    dpu.gain_db()


@pytest.mark.parametrize("true", [TRUE, WIRED])
@pytest.mark.parametrize("faults", [{}, {"rotating": True}, {"rotating": True, "phase_deg": 600}])
@pytest.mark.parametrize("tone_step", [2, 4, 8])
def test_a_comb_speaks_for_the_tones_between(true, faults, tone_step):
    dpu = Dpu(true, tone_step=tone_step, **faults)
    assert np.array_equal(dpu.live.current().tone, TONE)
    first_db = dpu.gain_db()
    # Every eighth tone cannot follow a stub's echoes, and averaging does not lessen what they leave.
    least_gain_db = 1 if true is WIRED and tone_step == 8 else 5
    assert first_db > -1 and dpu.report(11).gain_db() > first_db + least_gain_db


def test_between_reported_tones_noise_and_next_take_the_worse_neighbour():
    comb = only(estimated(TRUE, 64, -40), slice(0, 17, 4))
    noise, h_next = (
        comb.noise_down * [[1], [5], [2], [1], [1]],
        comb.h_next * 0 + [[[1e-3]], [[0]], [[-2e-3]], [[0]], [[0]]],
    )
    averager = Averager(altered(comb, noise_down=noise, h_next=h_next), ALL, tone_step=4)
    assert (averager.channel().noise_down[:, 0] / 1e-17).round().tolist() == [1] + [5] * 7 + [2] * 4 + [1] * 5
    assert (1e3 * averager.channel().h_next[:13, 0, 1].real).round().tolist() == [1] * 4 + [0] + [-2] * 7 + [
        0
    ]
    averager.update({"tone": TONE[[10, 14]], "noise_down": np.full((2, 3), [[3e-17], [1e-17]])}, tone_step=4)
    assert (averager.channel().noise_down[6:, 0] / 1e-17).round().tolist() == [5] * 4 + [3] * 4 + [1] * 3


def test_the_mean_follows_another_step_and_outlasts_a_restart_and_a_reload():
    dpu = Dpu(tone_step=4, count=3)
    assert dpu.send(TRUE).gain_db() > 3 and stages.comb_of(dpu.live) is None
    assert dpu.report(3).gain_db() > 5 and stages.comb_of(dpu.live).step == 4
    live = dpu.live
    dpu.live = stages.restored(live.as_stated(), ALL, live.measured_variances(), stages.comb_of(live))
    assert dpu.report().gain_db() > 5
    for profile in (Profile(smoothing=True), ALL, Profile(averaging=4), ALL):
        dpu.live = stages.under_profile(dpu.live, profile)
        assert dpu.gain_db() > -1


@pytest.mark.parametrize("profile", [Profile(averaging=32), ALL])
@pytest.mark.parametrize("tone_step", [1, 4])
def test_a_row_that_repeats_is_frozen_unless_it_is_exact(profile, tone_step):
    dpu = Dpu(profile=profile, count=4, frozen_at_s=0.5, tone_step=tone_step if profile.smoothing else 1)
    assert (dpu.live.frozen_rows("down") == [False, False, True]).all()
    assert dpu.live.frozen_rows("up").mean() < 1e-3
    exact = stages.live_channel(TRUE, profile)
    exact.patch({"tone": TONE, "h_down": TRUE.h_down})
    assert not exact.frozen_rows("down").any()


@pytest.mark.parametrize("step", [0, 9, -1, 2.0, "4", True, None])
def test_a_bad_step_is_refused_with_its_cause(step):
    with pytest.raises(InputError, match="tone_step must be a whole number from 1 to 8"):
        Averager(TRUE, ALL, step)


def test_a_step_needs_smoothing_and_a_bad_update_changes_nothing():
    with pytest.raises(InputError, match="smoothing"):
        Averager(TRUE, Profile(), 4)
    with pytest.raises(InputError, match="smoothing"):
        Averager(TRUE, Profile()).update({"tone": TONE[:2], "noise_up": TRUE.noise_up[:2]}, tone_step=4)
    for step in (1, 4):
        averager = Averager(only(estimated(TRUE), slice(None, None, step)), ALL, step)
        before, good = averager.channel(), only(estimated(TRUE, seed=1), slice(1, None, 4)).arrays()
        for name, factor in (("h_down", np.nan), ("noise_up", -1), ("tone", 9)):
            with pytest.raises(InputError, match=name):
                averager.update(good | {name: factor * good[name]}, tone_step=4)
        assert all(
            np.array_equal(array, before.arrays()[name])
            for name, array in averager.channel().arrays().items()
        )


def test_an_update_changes_only_its_own_windows_and_nothing_that_was_handed_out():
    dpu = Dpu()
    before, fresh = dpu.live.current(), estimated(TRUE, 64, -40, 99)
    kept = before.h_up.copy()
    dpu.live.take()
    dpu.live.patch({"tone": TONE[[410, 400]], "h_up": fresh.h_up[[410, 400]]})
    after, changes = dpu.live.take()
    moved = np.flatnonzero((after.h_up != kept).any(axis=(1, 2)))
    assert np.array_equal(before.h_up, kept) and changes.keys() == {"h_up", "error_up"}
    assert 400 in moved and set(moved) <= set(changes["h_up"]) and len(changes["h_up"]) < 300
