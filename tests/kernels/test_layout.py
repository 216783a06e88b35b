"""Packing some tones again in place, against its NumPy twin."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fdxd.kernels import Vectors, spectrum
from fdxd.kernels.gather import Scattered
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.layout import repack, seal
from support import complex_normal


def columns(matrices, adjoint, zeroed, keep):
    """The twin: (tones, lines, vectors)."""
    vectors = matrices.conj().mT.copy() if adjoint else matrices.copy()
    vectors[:, :, zeroed] = 0
    return vectors if keep is None else vectors * keep[:, :, None]


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("masked", [False, True])
@given(data=st.data(), tones=st.integers(1, 5 * WIDTH), lines=st.integers(1, 5))
def test_repacking_changed_tones_equals_packing_all(adjoint, masked, data, tones, lines):
    changed = np.array(sorted(data.draw(st.sets(st.integers(0, tones - 1), min_size=1, max_size=6))))
    zeroed = np.array(sorted(data.draw(st.sets(st.integers(0, lines - 1), max_size=2))), np.int64)
    rng = np.random.default_rng(tones)
    matrices = complex_normal(rng, tones, lines, lines).astype(np.complex64)
    keep = rng.random((tones, lines)) < 0.7 if masked else None
    before = columns(matrices, adjoint, zeroed, keep)
    seal(target := Vectors.of(before))
    handed_out = target.matrices(tones)

    matrices[changed] = complex_normal(rng, len(changed), lines, lines)
    repack(target, matrices, changed, adjoint, zeroed, spectrum(keep) if masked else None)
    after = columns(matrices, adjoint, zeroed, keep)
    assert_array_equal(target.matrices(tones), after)
    assert_array_equal(target.data, Vectors.of(after).data)  # the padding too
    assert_array_equal(handed_out, before)


@pytest.mark.parametrize("changed", [[0], [WIDTH, 2 * WIDTH], [1, 3 * WIDTH + 1]])
def test_repacking_touches_only_the_blocks_of_its_tones(changed):
    tones = 3 * WIDTH + 2
    target = Vectors.of(np.ones((tones, 2, 2)))
    repack(target, np.full((tones, 2, 2), 2j), np.array(changed), False, np.array([1]), None)
    touched = np.isin(np.arange(tones) // WIDTH, np.array(changed) // WIDTH)
    assert_array_equal(target.matrices(tones), np.where(touched[:, None, None], [[2j, 0], [2j, 0]], 1))


@pytest.mark.parametrize(("shape", "tone"), [((WIDTH, 3, 3), 0), ((WIDTH + 1, 2, 2), WIDTH)])
def test_matrices_that_do_not_fit_are_refused(shape, tone):
    target = Vectors.of(np.ones((WIDTH, 2, 2)))
    with pytest.raises(ValueError, match="do not fit"):
        repack(target, np.zeros(shape), np.array([tone]), False, np.array([], np.int64), None)
    assert (target.matrices(WIDTH) == 1).all()


@pytest.mark.parametrize("shape", [(), (3,), (1, 1), (2, 2), (5, 3), (40, 40)])
def test_scattered_rows_are_gathered_as_indexing_would(shape):
    rng = np.random.default_rng(0)
    arrays = [complex_normal(rng, rows, *shape).astype(np.complex64) for rows in (5, 90, 1)]
    which = rng.integers(3, size=203)
    row = rng.integers([len(arrays[number]) for number in which])
    expected = np.array([arrays[number][place] for number, place in zip(which, row, strict=True)])
    np.testing.assert_array_equal(Scattered(arrays, which, row).gathered(), expected)
    if len(shape) == 2:
        np.testing.assert_array_equal(
            Scattered(arrays, which, row).vectors().memory, Vectors.of(expected).memory
        )
    with pytest.raises(IndexError, match="outside"):
        Scattered(arrays, which, row + 1).gathered()
