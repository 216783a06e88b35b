"""Estimates as real receivers make them, through the whole estimator. Nothing is solved here."""

from dataclasses import replace
from itertools import islice

import msgspec
import numpy as np
import pytest

from fdxd import Averager, Channel, InputError, Profile
from fdxd.estimator import estimator
from fdxd.estimator.both_ways import Flaws
from fdxd.estimator.known_channel import KnownChannel, as_solved
from fdxd.model.checks import WAYS
from fdxd_tools.synthetic.binder import Binder
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.receivers import Receivers
from fdxd_tools.synthetic.stream import Stream
from support import altered, binder, estimated, trusted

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
        self.live = KnownChannel(first.channel(), profile, first.tone_step)
        self.flaws = self.live.first_flaws
        self.report(count - 1)

    def patch(self, arrays, active=None, tone_step=1):
        self.applied = self.live.patch(arrays, active, tone_step)
        self.flaws = Flaws(*np.add(self.flaws, self.applied.flaws))

    def take_flaws(self):
        flaws, self.flaws = self.flaws, Flaws()
        return flaws

    def report(self, count=1):
        for moment in islice(self.moments, count):
            self.patch(moment.update.arrays, None, moment.update.tone_step)
        return self

    def send(self, true, seed=99):
        fresh = estimated(true, 64, -40, seed).arrays()
        self.patch({name: fresh[name] for name in ("tone", *MATRICES, "error_up", "error_down")})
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
    assert dpu.take_flaws() == (0, 0)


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
    smooth, plain = (Dpu(true, Profile(averaging=32, smoothing=on), count=12) for on in (True, False))
    # Either may lag its mean until that has 0.6 of the variance.
    assert (smooth.counted <= plain.counted / 0.6).mean() > 0.995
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
    once = as_solved(estimated(TRUE, 64, -40), ALL)
    assert once.smoothed and as_solved(once, ALL) is once
    assert np.array_equal(Averager(once, ALL).channel().h_up, once.h_up)
    twice = as_solved(replace(once, smoothed=False), ALL)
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
    dpu.patch({name: fresh[name] for name in ("tone", *MATRICES)})
    assert dpu.gain_db() > before_db - 0.5 and dpu.take_flaws().impulses == 2
    assert dpu.report(2).gain_db() > before_db and dpu.take_flaws().impulses == 0


@pytest.mark.parametrize("size", [0.03, 0.5])
def test_a_real_change_is_believed_at_once_and_a_rough_one_when_it_is_seen_again(size):
    turns = 1 + size * np.exp(2j * np.arange(9).reshape(3, 3))
    moved = altered(TRUE, h_up=TRUE.h_up * turns, h_down=TRUE.h_down * turns)
    dpu = Dpu(count=12).send(moved)
    assert dpu.gain_db() > 8 and dpu.take_flaws().impulses == 0
    rough = scrambled(moved, paths=1 - np.eye(3))
    assert dpu.send(rough, 100).send(rough, 101).gain_db() > -1


@pytest.mark.parametrize("count", [1, 12])
def test_bad_tones_count_their_whole_error_and_spoil_no_others(count):
    dpu, clean = Dpu(count=count, bad_tones=5), Dpu(count=count)
    is_worse = (dpu.counted > 100 * clean.counted).any(axis=(0, 2))
    assert is_worse.sum() == 5 and dpu.gain_db() > clean.gain_db() - 1
    assert dpu.take_flaws().bad_tones == 2 * 5 * count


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
    dpu.patch({"tone": TONE[400:412], "h_down": fresh.h_down[400:412]})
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


def test_the_mean_outlasts_another_step_a_restart_and_a_reload():
    dpu = Dpu(tone_step=4, count=8)
    before_db = dpu.gain_db()
    assert dpu.send(TRUE).gain_db() > before_db - 1 and dpu.report(3).gain_db() > before_db - 1
    dpu.live = KnownChannel(dpu.live.as_stated(), ALL, learnt=dpu.live.learnt())
    assert dpu.report().gain_db() > 3
    for profile in (Profile(smoothing=True), ALL, Profile(averaging=4), ALL):
        dpu.live = dpu.live.under(profile)
        assert dpu.gain_db() > -1


@pytest.mark.parametrize("tone_step", [1, 4])
def test_a_restart_without_the_solved_channel_keeps_the_certainty(tone_step):
    dpu = Dpu(tone_step=tone_step, count=24)
    before, before_db = dpu.live.current(), dpu.gain_db()
    learnt = dpu.live.learnt(with_solved=False)
    assert all(each.solved is None for each in learnt.values())
    dpu.live = KnownChannel(dpu.live.as_stated(), ALL, learnt=learnt)
    assert dpu.gain_db() == pytest.approx(before_db, abs=1)
    moved = np.mean(abs(dpu.live.current().h_up - before.h_up) ** 2, axis=2)
    assert np.mean(moved / before.error_up) < 0.5
    assert dpu.report().gain_db() == pytest.approx(before_db, abs=1)


@pytest.mark.parametrize("profile", [Profile(averaging=32), Profile()])
@pytest.mark.parametrize("tone_step", [1, 8])
def test_a_reload_without_smoothing_forgets_no_error(profile, tone_step):
    dpu = Dpu(WIRED, tone_step=tone_step)
    for seed in range(12):  # the errors are 12 dB larger than stated
        fresh = only(estimated(WIRED, 4, -28, seed), slice(None, None, tone_step)).arrays()
        dpu.patch({name: fresh[name] for name in ("tone", *MATRICES)}, None, tone_step)
    dpu.live = dpu.live.under(profile)
    dpu.gain_db()


def test_each_direction_may_have_a_step_of_its_own():
    dpu = Dpu()
    for seed in range(16):
        fresh = estimated(TRUE, 64, -40, seed)
        dpu.patch({"tone": TONE, "h_up": fresh.h_up})
        dpu.patch({"tone": TONE[::4], "h_down": fresh.h_down[::4]}, None, 4)
    assert dpu.gain_db() > 17 and (np.median(dpu.counted / dpu.stated, axis=(1, 2)) < 0.03).all()


def test_the_gap_of_a_comb_carries_nothing_until_an_estimate_fills_it():
    known = KnownChannel(only(estimated(TRUE, 64, -40), np.r_[0:300:4, 500:801:4]), ALL, 4)
    assert np.flatnonzero(~known.is_spoken_for("down")).tolist() == list(range(300, 497))
    assert not known.current().h_down[300:497].any()
    known.patch(only(estimated(TRUE, 64, -40, 1), slice(None, None, 4)).arrays(), None, 4)
    filled = known.current()
    assert known.is_spoken_for("down").all() and filled.error_down.max() < 1e-4
    assert (errors(filled, TRUE)[1] / filled.error_down)[300:497].mean() < 1.5


def test_a_rotating_comb_may_reach_a_step_past_the_last_tone():
    dpu = Dpu(tone_step=4)
    longer = estimated(BINDER.channel(np.arange(1000, 1810, dtype=np.int32)), 64, -40, 1)
    for end in (802, 805):
        dpu.patch(only(longer, slice((end - 1) % 4, end, 4)).arrays(), None, 4)
        assert dpu.applied.positions == slice(0, TRUE.tones)
        dpu.gain_db()
    with pytest.raises(InputError, match="tone 1805 is not in the last snapshot"):
        dpu.patch(only(longer, slice(1, 806, 4)).arrays(), None, 4)


@pytest.mark.parametrize("absurd", [1.7e308, 1e-320])
def test_one_absurd_noise_value_is_forgotten(absurd):
    profile = msgspec.structs.replace(ALL, probes=64, error_floor_db=-40)
    averager = Averager(trusted(estimated(TRUE, 64, -40)), profile)
    for seed in range(1, 6):
        fresh = trusted(estimated(TRUE, 64, -40, seed)).arrays()
        fresh["noise_down"] = fresh["noise_down"].copy()
        fresh["noise_down"][100, 1] = absurd if seed == 2 else fresh["noise_down"][100, 1]
        averager.update(fresh)
        channel = Channel.from_arrays(averager.channel().arrays())
    assert channel.error_down[100, 1] < Estimator(64, -40).variance(TRUE, "down")[100, 1]


@pytest.mark.parametrize(("profile", "tone_step"), [(Profile(averaging=32), 1), (ALL, 1), (ALL, 4)])
def test_a_row_that_repeats_is_frozen_unless_it_is_exact(profile, tone_step):
    for rotating in {False, tone_step > 1}:
        dpu = Dpu(profile=profile, count=8, frozen_at_s=0.5, tone_step=tone_step, rotating=rotating)
        assert dpu.applied.frozen_rows.keys() == {"down"}
        assert (dpu.applied.frozen_rows["down"] == [False, False, True]).all()
    frozen_rows = KnownChannel(TRUE, profile).patch({"tone": TONE, "h_down": TRUE.h_down}).frozen_rows
    assert not frozen_rows["down"].any()


@pytest.mark.parametrize("failing", ["judge", "Renewal"])
def test_an_update_that_runs_out_of_memory_leaves_no_trace(monkeypatch, failing):
    dpu, undisturbed = Dpu(count=4), Dpu(count=4)
    calls = iter([getattr(estimator, failing)])

    def second_runs_out(*arguments):
        for call in calls:
            return call(*arguments)
        raise MemoryError

    with monkeypatch.context() as patched, pytest.raises(MemoryError):
        patched.setattr(estimator, failing, second_runs_out)
        dpu.patch(estimated(WIRED, 64, -40, 99).arrays(), [True, False, True])
    after = dpu.report(4).live.current().arrays()
    for name, array in undisturbed.report(4).live.current().arrays().items():
        np.testing.assert_array_equal(after[name], array)


def test_on_a_still_cable_the_solved_channel_comes_to_rest():
    dpu = Dpu(count=96)
    dpu.live.take()
    assert dpu.report(32).live.take()[1] == {}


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
    dpu.patch({"tone": TONE[[410, 400]], "h_up": 0.9 * fresh.h_up[[410, 400]]})
    after, changes = dpu.live.take()
    moved = np.flatnonzero((after.h_up != kept).any(axis=(1, 2)))
    assert np.array_equal(before.h_up, kept) and changes.keys() == {"h_up", "error_up"}
    assert 400 in moved and set(moved) <= set(changes["h_up"]) and len(changes["h_up"]) < 300


@pytest.mark.parametrize("width", [len(TONE), 128])
def test_a_change_that_shows_in_one_row_and_band_is_counted_where_it_hides(width):
    dpu = Dpu(profile=msgspec.structs.replace(ALL, align_phases=False), count=32)
    # Over one estimate's variance: plain in the last band of row 0, and below chance elsewhere.
    power = np.full((len(TONE), TRUE.lines), 6 / min(width, 256))
    power[-128:, 0] = 4
    echo = np.sqrt(power * dpu.stated[1])[:, :, None] * TRUE.h_down / abs(TRUE.h_down)
    moved = altered(TRUE, h_down=(TRUE.h_down + echo).astype("F"))
    for seed in range(1 + (width < len(TONE))):  # the bands before it learn of it with their next estimate
        fresh = estimated(moved, 64, -40, 99 + seed)
        for first in range(0, len(TONE), width):
            dpu.patch({"tone": TONE[first : first + width], "h_down": fresh.h_down[first : first + width]})
    error = (abs(dpu.live.current().h_down - moved.h_down) ** 2).mean(axis=2)
    assert (error / dpu.counted[1]).mean(axis=0).max() < 3
