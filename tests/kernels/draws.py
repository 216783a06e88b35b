"""Random inputs for the kernels."""

import numpy as np
from hypothesis import strategies as st

from support import complex_normal


@st.composite
def draws(draw):
    """A generator, two sets of vectors and their loads; the tones straddle a block's edge."""
    tones, lines = draw(st.integers(1, 40)), draw(st.integers(1, 9))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    a, b = complex_normal(rng, 2, tones, lines, lines).astype(np.complex64).astype(complex)
    return rng, a, b, rng.uniform(0.1, 2, (tones, lines))


def by_tone(values, like):
    return values[..., : len(like)].mT
