"""Frozen tables against plain copies."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fdxd import Tables
from fdxd.problem.frozen_tables import FrozenTables

TONES = 12
FURTHER = ("gain_up", "gain_down", "feedback_up", "feedback_down")
NAMES = ("psd_up", "psd_down", "precoder", "receiver", "bits_up", "bits_down", *FURTHER)


def drawn(rng, tone):
    def values(*shape):
        return 1.0 * (rng.random((len(tone), *shape)) < 0.03)

    allocation = (
        tone,
        values(2),
        values(2),
        values(2, 2),
        values(2, 2),
        values(2),
        values(2),
        *[np.arange(2)] * 2,
    )
    return Tables(*allocation, values(2), values(2), values(1), values(1))


def copied(allocation):
    return replace(allocation, **{name: getattr(allocation, name).copy() for name in NAMES})


def unlike(a, b):
    return np.flatnonzero(sum((getattr(a, n) != getattr(b, n)).reshape(TONES, -1).sum(axis=1) for n in NAMES))


@given(st.integers(0, 1000), st.lists(st.sampled_from(["patch"] * 6 + ["whole", "gather"]), max_size=40))
def test_any_sequence_of_rewrites_adds_up_and_spares_all_that_was_handed_out(seed, actions):
    rng, tone = np.random.default_rng(seed), np.arange(100, 100 + TONES)
    expected = copied(first := drawn(rng, tone))
    history, handed_out = [(FrozenTables(first), expected)], []
    for action in actions:
        newest, expected = history[-1][0], copied(history[-1][1])
        positions = np.flatnonzero(rng.random(TONES) < 0.3)
        if action == "patch":
            newest = newest.rewritten(positions, rows := drawn(rng, tone[positions]))
            for name in NAMES:
                getattr(expected, name)[positions] = getattr(rows, name)
        elif action == "whole":
            newest, expected = FrozenTables(rows := drawn(rng, tone)), copied(rows)
        else:
            handed_out.append((newest.whole(), np.arange(TONES), expected))
        handed_out.append((newest.rows(positions), positions, expected))
        older, then = history[rng.integers(len(history))]
        assert np.array_equal(newest.differences_from(older), unlike(expected, then))
        history.append((newest, expected))
    assert not any(len(unlike(frozen.whole(), expected)) for frozen, expected in history)
    for rows, positions, expected in handed_out:
        assert not any(array.flags.writeable for array in rows.arrays().values())
        assert all(np.array_equal(getattr(rows, name), getattr(expected, name)[positions]) for name in NAMES)


@pytest.mark.parametrize("size", [1, 150])
def test_what_a_frozen_tables_keeps_stays_bounded(size):
    rng, tone = np.random.default_rng(0), np.arange(400)
    frozen = FrozenTables(drawn(rng, tone))
    for _ in range(200):
        positions = np.sort(rng.choice(400, size, replace=False))
        frozen = frozen.rewritten(positions, drawn(rng, tone[positions]))
        pieces = frozen._shelf.pieces.values()
        assert len(pieces) <= 32 and sum(len(piece.positions) for piece in pieces) <= 600
