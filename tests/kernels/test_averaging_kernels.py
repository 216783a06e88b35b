from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fdxd.kernels import averaging, kalman
from fdxd_tools.reference import naive
from support import complex_normal

sizes = given(st.integers(1, 70), st.integers(1, 21), st.integers(0, 2**16))


def drawn(tones, lines, seed):
    rng = np.random.default_rng(seed)
    at = np.sort(rng.choice(tones + 9, tones, replace=False))
    mean, last = complex_normal(rng, 2, tones + 9, lines, lines).astype(np.complex64)
    estimate = complex_normal(rng, tones, lines, lines).astype(np.complex64)
    return rng, at, mean, last, estimate, rng.random((tones, lines)) < rng.choice([0.5, 1])


@sizes
def test_compare_matches_its_twin(tones, lines, seed):
    _, at, mean, last, estimate, learnt = drawn(tones, lines, seed)
    sample = averaging.empty_sample(len(mean), lines)
    averaging.keep_sample(last, np.arange(len(last)), mean, sample)
    sampled = (last[at, 0, :, None] == sample[at, 0, None, :]).any(axis=2)
    assert (sampled.sum(axis=1) == min(lines, averaging.SAMPLED)).all()
    expected = naive.compare(estimate, mean[at], last[at], learnt, sampled)
    np.testing.assert_allclose(averaging.compare(estimate, at, mean, sample, learnt), expected, rtol=1e-4)


def test_neighbouring_tones_sample_every_transmitter():
    last = np.tile(np.arange(10, dtype=np.complex64), (3, 10, 1))
    averaging.keep_sample(last, np.arange(3), last, sample := averaging.empty_sample(3, 10))
    assert set(sample.real.ravel()) == set(range(10))


@sizes
def test_blend_matches_its_twin_and_leaves_other_tones(tones, lines, seed):
    rng, at, mean, _, estimate, learnt = drawn(tones, lines, seed)
    weight, expected = np.clip(rng.uniform(-0.5, 1.5, (tones, lines)), 0, 1), mean.copy()
    expected[at] = naive.blend(estimate, mean[at], weight, learnt)
    sample, kept = (averaging.empty_sample(len(mean), lines) for _ in range(2))
    averaging.blend(estimate, at, mean, weight, learnt, sample)
    averaging.keep_sample(estimate, at, mean, kept)
    np.testing.assert_array_equal(sample, kept)
    np.testing.assert_allclose(mean, expected, atol=2e-6)


@given(st.integers(1, 600), st.integers(1, 5), st.integers(0, 2**16))
def test_the_kalman_filter_matches_its_twin(tones, lines, seed):
    rng = np.random.default_rng(seed)
    old, shape = kalman.Rows(*rng.uniform(0.1, 1, (5, tones, lines))), (tones, lines)
    is_copy, is_hit = rng.random((2, *shape)) < [[[0.2]], [[0.005]]]
    innovation = rng.exponential(rng.choice([0.5, 1.5, 4]), shape) * np.where(is_hit, 1e4, 1)
    seen = averaging.Comparison(np.where(is_copy, old.gain, 2), innovation, np.where(is_copy, 0.0, 1))
    stated, ratio = rng.uniform(0.5, 1.5, shape), rng.choice([np.nan, 0.5, 2], shape)
    active = np.append(True, rng.random(lines - 1) < 0.8)
    learnt = active & (rng.random(shape) < 0.9)

    weight, new = kalman.weigh(old, seen, stated, ratio, learnt, active, 8)
    pools = dict(zip(kalman.POOLS, kalman.CLIPS, strict=True))
    test = partial(naive.excess, pools=pools, deviations=kalman.SURPRISE)
    expected = naive.weigh(old, seen, (stated, ratio, learnt, active), 8, test)
    np.testing.assert_allclose([weight, *new[1:]], expected, rtol=1e-6)
    is_kept = weight == 0
    np.testing.assert_allclose(
        kalman.recount(old, stated, ratio, learnt, active)[is_kept], expected[-1][is_kept]
    )

    band, gathered, counts = np.arange(tones) // 100, np.zeros((2, 6, lines)), learnt & ~is_copy
    kalman.gather_ratios(old, seen, stated, learnt, band, gathered)
    in_band = band == np.arange(6)[:, None]
    np.testing.assert_allclose(gathered, in_band @ np.array([counts / (stated + old.stated), counts]))


def test_tones_outside_the_mean_are_refused():
    _, at, mean, _, estimate, learnt = drawn(4, 2, 0)
    with pytest.raises(ValueError, match="does not fit"):
        averaging.blend(
            estimate, at + len(mean), mean, np.ones((4, 2)), learnt, averaging.empty_sample(len(mean), 2)
        )
