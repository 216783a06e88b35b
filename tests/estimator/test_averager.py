"""The mean's real error is known here, so each test holds the counted variance against it."""

import numpy as np
import pytest

from fdxd import Averager, InputError
from fdxd.model.checks import MAX_VARIANCE, WAYS
from fdxd_tools.synthetic.estimate import Estimator
from support import altered, binder, complex_normal, profile, trusted

TRUE = binder(np.linspace(30, 110, 6), every=4)
STATED = Estimator(64, -40).channel(TRUE)
AVERAGING = profile(averaging=32)


class Dpu:
    def __init__(self, limits=AVERAGING, states=1.0, lasting=0.0):
        self.rng, self.states, self.lasting = np.random.default_rng(0), states, lasting
        self.true = {way: getattr(TRUE, f"h_{way}").copy() for way in WAYS}
        self.bias = {way: self.error(way) for way in WAYS}
        self.averager = Averager(altered(TRUE, **self.estimate()), limits)

    def error(self, way):
        spread = np.sqrt(getattr(STATED, f"error_{way}") / 2)[:, :, None]
        return spread * complex_normal(self.rng, *TRUE.h_up.shape)

    def estimate(self, rows=slice(None), ways=WAYS):
        arrays = {"tone": TRUE.tone[rows]}
        for way in ways:
            error = self.lasting**0.5 * self.bias[way] + (1 - self.lasting) ** 0.5 * self.error(way)
            arrays[f"h_{way}"] = (self.true[way] + error)[rows]
            if self.states:
                arrays[f"error_{way}"] = self.states * getattr(STATED, f"error_{way}")[rows]
        return arrays

    def report(self, count=1, **what):
        for _ in range(count):
            self.averager.update(self.estimate(**what))
        return self

    def counted(self, way="down"):
        """Over the variance of one estimate."""
        return getattr(self.averager.channel(), f"error_{way}") / getattr(STATED, f"error_{way}")

    def real(self, way="down"):
        error = getattr(self.averager.channel(), f"h_{way}") - self.true[way]
        return (abs(error) ** 2).mean(axis=2) / getattr(STATED, f"error_{way}")

    def assert_honest(self, rows=slice(None), slack=1.15):
        for way in WAYS:
            assert (self.real(way) / self.counted(way))[rows].mean() < slack


@pytest.mark.parametrize(("count", "most"), [(2, 0.56), (8, 0.16), (32, 0.05), (80, 0.05)])
def test_on_a_still_channel_the_variance_falls_as_one_over_the_count_down_to_the_floor(count, most):
    dpu = Dpu().report(count - 1)
    assert 0.9 / min(count, 32) < dpu.counted().mean() < most
    dpu.assert_honest()


def test_the_scatter_is_unknown_at_first_and_then_as_stated():
    dpu = Dpu()
    assert dpu.averager.scatter_up_db == [None] * TRUE.lines
    np.testing.assert_allclose(
        dpu.report(9).averager.scatter_up_db + dpu.averager.scatter_down_db, 0, atol=0.3
    )


@pytest.mark.parametrize("states", [0.03, 0])
def test_an_understated_error_is_measured_and_counted(states):
    dpu = Dpu(states=states).report(24)
    assert (
        np.allclose(dpu.averager.scatter_down_db, 15.2, atol=0.5)
        if states
        else min(dpu.averager.scatter_down_db) > 60
    )
    assert dpu.real().mean() < 0.2
    dpu.assert_honest(slack=1.3)


def test_an_error_that_is_understated_in_one_band_is_counted_there():
    dpu, high = Dpu(), slice(2 * TRUE.tones // 3, None)
    for _ in range(24):
        (estimate := dpu.estimate())["error_down"][high] /= 30
        dpu.averager.update(estimate)
    dpu.assert_honest(high, slack=1.3)
    assert dpu.counted()[: TRUE.tones // 3].mean() < 0.1


@pytest.mark.parametrize("lasting", [0.3, 0.9, 1.0])
def test_an_error_that_repeats_stays_counted(lasting):
    dpu = Dpu(lasting=lasting).report(32)
    assert lasting * 0.95 < dpu.counted().mean() <= lasting + 0.1
    dpu.assert_honest()


def test_the_same_estimate_twice_is_no_new_evidence():
    once, twice = Dpu(), Dpu()
    for _ in range(12):
        once.report()
        twice.averager.update(estimate := twice.estimate())
        twice.averager.update(estimate)
    for name, values in once.averager.channel().arrays().items():
        np.testing.assert_array_equal(getattr(twice.averager.channel(), name), values)
    assert once.averager.scatter_up_db == twice.averager.scatter_up_db


@pytest.mark.parametrize("rows", [slice(None), slice(100, 140), slice(200, 201)])
@pytest.mark.parametrize("size", [10, 1e4])
def test_a_sudden_change_is_believed_at_once_and_the_other_lines_keep_what_they_learnt(rows, size):
    dpu = Dpu().report(24)
    dpu.true["down"][rows, 1] += size**0.5 * dpu.error("down")[rows, 1]
    dpu.report()
    assert dpu.real()[rows, 1].mean() < 2.5 * dpu.counted()[rows, 1].mean() < 3
    assert np.delete(dpu.counted(), 1, axis=1).mean() < 0.06


def test_a_pair_that_is_cut_again_and_again_between_rare_estimates_comes_back():
    averager = Averager(STATED, AVERAGING)
    for gain in (1e-5, 1, 0, 1, 1e-5, 1):
        averager.update({"tone": TRUE.tone, "h_down": gain * STATED.h_down})
    np.testing.assert_allclose(averager.channel().error_down, STATED.error_down, rtol=0.1)
    assert averager.scatter_down_db == [None] * TRUE.lines


def test_a_storm_and_its_end_are_not_taken_for_scatter():
    averager = Averager(STATED, AVERAGING)
    for channel in (altered(STATED, h_down=STATED.h_down * 0.1), STATED):
        averager.update({"tone": channel.tone, "h_down": channel.h_down})
    assert (averager.channel().error_down < 1.01 * STATED.error_down).all()
    np.testing.assert_allclose(averager.channel().h_down, STATED.h_down, atol=1e-2 * abs(STATED.h_down).max())


@pytest.mark.parametrize("step", [0.01, 0.05, 0.3, 3])
def test_a_drift_is_followed_to_within_a_small_share_of_one_estimates_error(step):
    """`step` is how far the channel moves between estimates, against the size of their error."""
    dpu = Dpu()
    velocity = step * dpu.error("down")
    for _ in range(64):
        dpu.true["down"] += velocity
        dpu.report()
        assert dpu.real().mean() < 2 * dpu.counted().mean() + 0.05


def test_updates_for_some_tones_in_any_order_and_for_one_direction():
    dpu, rows = Dpu(), np.random.default_rng(1).permutation(TRUE.tones)[:300]
    dpu.report(24, rows=rows, ways=["down"])
    assert dpu.counted()[rows].mean() < 0.08
    np.testing.assert_allclose(np.delete(dpu.counted(), rows, axis=0), 1)
    np.testing.assert_allclose(dpu.counted("up"), 1)
    dpu.assert_honest(rows)


def test_derived_variances_average_too_and_follow_the_noise():
    dpu = Dpu(profile(averaging=32, probes=64, error_floor_db=-40), states=0).report(31)
    before = dpu.counted().mean()
    assert before < 0.05
    dpu.assert_honest()
    dpu.averager.update({"tone": TRUE.tone, "noise_down": TRUE.noise_down * 1e4})
    assert dpu.counted().mean() > 10 * before
    dpu.averager.update({"tone": TRUE.tone, "noise_down": TRUE.noise_down})
    assert dpu.counted().mean() == pytest.approx(before)


def test_a_smaller_variance_alone_is_believed_only_until_the_scatter_is_known():
    dpu, smaller = Dpu(), {"tone": TRUE.tone, "error_down": STATED.error_down / 10}
    dpu.averager.update(smaller)
    np.testing.assert_allclose(dpu.counted(), 0.1)
    before = dpu.report(8).counted()
    dpu.averager.update(smaller)
    np.testing.assert_allclose(dpu.counted(), before)


def test_a_line_that_leaves_costs_the_others_nothing_and_its_return_begins_the_means_afresh():
    dpu, away = Dpu().report(31), np.arange(TRUE.lines) == 2
    dpu.averager.update(active=~away)
    for _ in range(12):
        estimate = dpu.estimate()
        for way in WAYS:
            estimate[f"h_{way}"][:, away] = estimate[f"h_{way}"][:, :, away] = 0
        dpu.averager.update(estimate)
    assert dpu.counted()[:, ~away].mean() < 0.05
    dpu.averager.update(active=np.ones(TRUE.lines, bool))
    for _ in range(6):
        dpu.report().assert_honest()
    assert dpu.counted().min() > 1 / 7 and dpu.counted().mean() < 1 / 4


def test_without_the_key_each_estimate_is_taken_as_it_comes():
    dpu = Dpu(profile()).report(3)
    dpu.averager.update(last := dpu.estimate())
    np.testing.assert_array_equal(dpu.averager.channel().h_up, last["h_up"])
    np.testing.assert_array_equal(dpu.averager.channel().error_up, last["error_up"])
    assert dpu.averager.scatter_up_db == [None] * TRUE.lines


def test_a_channel_that_was_handed_out_never_changes():
    dpu = Dpu().report(2)
    channel = dpu.averager.channel()
    kept = {name: values.copy() for name, values in channel.arrays().items()}
    dpu.report()
    assert all(np.array_equal(values, kept[name]) for name, values in channel.arrays().items())


@pytest.mark.parametrize("size", [0, 1e-30, 9e5])
def test_extreme_estimates_leave_a_valid_channel(size):
    averager = Averager(trusted(STATED), AVERAGING)
    for count in range(8):
        h = np.full(TRUE.h_up.shape, size * (-1) ** count) if count % 3 else TRUE.h_up
        averager.update(
            {
                "tone": TRUE.tone,
                "h_up": h,
                "error_up": np.full((TRUE.tones, TRUE.lines), size**2 * (count % 2)),
            }
        )
        assert altered(averager.channel()).error_up.min() >= 0


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "not finite"), (np.inf, "not finite"), (2e6, "above")])
def test_a_bad_value_in_single_precision_is_named_with_its_tone(value, cause):
    h = TRUE.h_down.astype(np.complex64)
    h[7, 1, 5] = value
    with pytest.raises(InputError, match=f"h_down is {cause}.* on tone {TRUE.tone[7]}"):
        Dpu().averager.update({"tone": TRUE.tone[::-1], "h_down": h[::-1].copy()})


def test_the_largest_variance_that_is_counted_is_the_largest_that_a_channel_may_have():
    largest = np.full_like(STATED.error_up, MAX_VARIANCE)
    assert (altered(STATED, error_up=largest).error_up == MAX_VARIANCE).all()
    with pytest.raises(InputError, match="error_up is too large"):
        altered(STATED, error_up=np.nextafter(largest, np.inf))
