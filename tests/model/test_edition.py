"""Editions against plain copies."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fdxd import Allocation
from fdxd.model.edition import Edition

TONES, NAMES = 12, ("psd_up", "psd_down", "precoder", "receiver", "bits_up", "bits_down")


def drawn(rng, tone):
    def values(*shape):
        return 1.0 * (rng.random((len(tone), *shape)) < 0.03)

    return Allocation(
        tone, values(2), values(2), values(2, 2), values(2, 2), values(2), values(2), *[np.arange(2)] * 2
    )


def copied(allocation):
    return replace(allocation, **{name: getattr(allocation, name).copy() for name in NAMES})


def unlike(a, b):
    return np.flatnonzero(sum((getattr(a, n) != getattr(b, n)).reshape(TONES, -1).sum(axis=1) for n in NAMES))


@given(
    st.integers(0, 1000),
    st.lists(st.sampled_from(["patch", "patch", "whole", "publish", "lend"]), max_size=25),
)
def test_any_sequence_of_rewrites_adds_up_and_spares_what_was_lent(seed, actions):
    rng, tone = np.random.default_rng(seed), np.arange(100, 100 + TONES)
    newest = sent = Edition(drawn(rng, tone))
    expected, expected_sent, lent = copied(newest.rows()), copied(newest.rows()), []
    for action in actions:
        if action == "patch":
            positions = np.flatnonzero(rng.random(TONES) < 0.3)
            newest = Edition(rows := drawn(rng, tone[positions]), newest, positions)
            for name in NAMES:
                getattr(expected, name)[positions] = getattr(rows, name)
        elif action == "whole":
            newest = Edition(drawn(rng, tone))
            expected = copied(newest.rows())
        elif action == "publish":
            assert np.array_equal(newest.differences_from(sent), unlike(expected, expected_sent))
            newest.settle()
            sent, expected_sent = newest, copied(expected)
        else:
            lent.append((sent.whole(), expected_sent))
        assert not len(unlike(newest.rows(), expected))
    assert not any(len(unlike(*pair)) for pair in lent)
