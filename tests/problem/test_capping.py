"""Cutting a loading to a maximum rate, with and without a trellis code."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fdxd.model.rates import bits_for, bits_within, payload, payload_sums
from fdxd.problem.capping import most_that_fits, within_rates


def naive_payload(bits):
    return 0.75 * bits if bits <= 2 else bits - 0.5


@given(st.floats(0, 15))
def test_the_code_takes_a_quarter_of_the_first_two_bits(bits):
    assert payload(np.array(bits), True) == pytest.approx(naive_payload(bits))
    assert bits_for(payload(np.array(bits), True)) == pytest.approx(bits)


@given(st.floats(1, 1e10), st.floats(1e3, 1e5))
def test_rounding_takes_no_rate_above_its_maximum(rate_bps, per_bit_bps):
    bits = bits_within(np.array(rate_bps), np.array(per_bit_bps))
    assert rate_bps * (1 - 1e-15) <= bits * per_bit_bps <= rate_bps


@given(st.integers(0, 999), st.integers(1, 300), st.integers(1, 12), st.booleans(), st.booleans())
def test_a_cut_keeps_the_maximum_and_nearly_reaches_it(seed, tones, cap, whole, trellis):
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(-1, cap + 1, (2, 4, tones)).clip(0, cap).astype(np.float32)
    loadings = np.floor(loadings) if whole else loadings
    sums = payload_sums(loadings, trellis)
    most = sums * rng.choice([0, 0.01, 0.3, 0.9, 0.999, 2], sums.shape)
    cut = within_rates(loadings, sums, most, whole, trellis)
    left = payload_sums(cut, trellis)
    assert (left <= most).all() and (left >= np.minimum(most_that_fits(most, whole, trellis), sums)).all()
    assert (
        (cut >= 0).all()
        and (cut <= loadings).all()
        and np.array_equal(cut[sums <= most], loadings[sums <= most])
    )
    assert not whole or np.array_equal(cut, np.floor(cut))
