"""Fixed-point coefficients against their NumPy twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import twins
from fdxd.kernels import Vectors
from fdxd.kernels.rounding import rounded
from support import complex_normal


@pytest.mark.parametrize("word_bits", [2, 8, 16, 24, 25, 32])
@pytest.mark.parametrize(("tones", "lines"), [(1, 1), (37, 5)])
def test_rounding(word_bits, tones, lines):
    rng, step = np.random.default_rng(word_bits), 2.0 ** (1 - word_bits)
    given = complex_normal(rng, tones, lines, lines) * 10.0 ** rng.integers(-6, 6, (tones, 1, lines))
    given[1::7, :, 0] = 0
    given = given.astype(np.complex64)
    vectors, shrink = rounded(Vectors.of(given), word_bits)
    expected, expected_shrink = twins.rounded(given.astype(complex), word_bits)
    parts, expected_parts = (
        a.astype(complex, order="C").view(float) for a in (vectors.matrices(tones), expected)
    )
    assert not (parts % step).any() and abs(parts).max() < 1
    # Single precision may round a near tie the other way, and has only 24 bits itself.
    assert_allclose(parts, expected_parts, atol=max(step, 3e-7), rtol=0)
    assert word_bits > 16 or np.mean(parts != expected_parts) < 0.01
    assert_allclose(shrink[:, :tones].T, expected_shrink, rtol=1e-6)


def test_what_is_rounded_is_not_rounded_again():
    once, _ = rounded(Vectors.of(complex_normal(np.random.default_rng(0), 5, 3, 3)), 8)
    again, shrink = rounded(once, 8)
    assert again is once and shrink == 1
