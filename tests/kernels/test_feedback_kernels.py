"""Gains, feedback, and the SINR under an old feedback, against NumPy twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fdxd.kernels import Vectors, crosstalk, disturbers, spectrum
from fdxd.kernels.crosstalk import among_senders
from fdxd.kernels.feedback import Transfer, as_written, gains_and_feedback
from fdxd.model.tables import packed_pairs
from kernels.draws import by_tone, draws
from support import complex_normal


def naive_tables(through, bits, order):
    later, earlier = packed_pairs(order)
    gains = np.einsum("knn->kn", through)
    both_send = (bits[:, later] > 0) & (bits[:, earlier] > 0)
    return gains * (bits > 0), both_send * through[:, later, earlier] / gains[:, later]


def naive_sinrs(through, written, bits, psd, order, noise):
    """Each detector's gain by a least-squares fit, tone by tone."""
    sinrs, (later, _) = np.zeros_like(psd), packed_pairs(order)
    for tone, place in np.ndindex(psd.shape):
        line, users = order[place], order[: place + 1]
        size = np.sqrt(psd[tone, users] * (bits[tone, users] > 0))
        model, heard = size * np.append(written[tone, later == line], 1), size * through[tone, line, users]
        gain = np.linalg.lstsq(model[:, None], heard)[0][0]
        leak = (abs(heard - gain * model) ** 2).sum()
        sinrs[tone, line] = abs(gain) ** 2 * psd[tone, line] / (noise[tone, line] + leak)
    return sinrs


def transfer_of(rng, a, b):
    order = rng.permutation(a.shape[1]).astype(np.int32)
    return Transfer(Vectors.of(a), Vectors.of(b), order), a.mT.conj() @ b


@given(draws(), st.booleans())
def test_gains_and_feedback(drawn, is_linear):
    rng, a, b, loads = drawn
    (transfer, through), bits = transfer_of(rng, a, b), loads * (loads > 0.5)
    gains, feedback = gains_and_feedback(transfer, spectrum(bits), len(a), is_linear)
    expected_gains, expected_feedback = naive_tables(through, bits, transfer.order)
    assert_allclose(gains, expected_gains, atol=1e-5)
    assert_allclose(
        feedback, expected_feedback[:, :0] if is_linear else expected_feedback, rtol=1e-3, atol=1e-5
    )


@given(draws().filter(lambda drawn: drawn[1].shape[1] > 1), st.sampled_from([0, 1e-3, 0.3]))
def test_the_sinr_as_written_is_a_close_lower_bound_even_at_60_db(drawn, drift):
    rng, a, b, psd = drawn
    b = (a + 0.2 * b).astype(np.complex64).astype(complex)  # so that each user's own gain stands out
    (transfer, through), bits = transfer_of(rng, a, b), 1.0 * (psd > 0.5)
    fresh = gains_and_feedback(transfer, spectrum(bits), len(a), is_linear=False)
    written = (fresh[1] * (1 + drift * complex_normal(rng, *fresh[1].shape))).astype(np.complex64)
    fresh_sinrs = np.full_like(psd, 1e6)
    norms = [(abs(vectors) ** 2).sum(axis=1) for vectors in (a, b)]
    spectra = tuple(map(spectrum, (bits, psd, *norms, fresh_sinrs)))
    sinrs, *tables = as_written(transfer, Vectors.of(written[:, :, None]), spectra, len(a))

    noise = abs(np.einsum("knn->kn", through)) ** 2 * psd / fresh_sinrs
    expected = naive_sinrs(through, written, bits, psd, transfer.order, noise)[bits > 0]
    found = by_tone(sinrs, a)[bits > 0]
    assert (found <= expected * (1 + 1e-5)).all()
    assert_allclose(found, expected, rtol=0.05 if drift else 1e-5)
    for array, same in zip(tables, fresh, strict=True):
        assert_array_equal(array, same)


def test_what_does_not_fit_is_refused():
    vectors, bits = Vectors.of(np.ones((3, 2, 2))), spectrum(np.ones((3, 2)))
    with pytest.raises(ValueError, match="order"):
        gains_and_feedback(Transfer(vectors, vectors, np.int32([0, 2])), bits, 3, is_linear=False)
    with pytest.raises(ValueError, match="tones"):
        gains_and_feedback(Transfer(vectors, vectors, np.int32([0, 1])), bits, 17, is_linear=False)
    with pytest.raises(ValueError, match="feedback"):
        as_written(Transfer(vectors, vectors, np.int32([0, 1])), vectors, (bits,) * 5, 3)


@given(draws())
def test_users_who_send_nothing_in_a_block_are_left_out_and_the_others_come_out_the_same(drawn):
    rng, a, b, loads = drawn
    loads[:, rng.random(loads.shape[1]) < 0.5] = 0
    transfer, through = transfer_of(rng, a, b)
    feedback = gains_and_feedback(transfer, spectrum(loads), len(a), is_linear=False)[1]
    assert_allclose(feedback, naive_tables(through, loads, transfer.order)[1], rtol=1e-3, atol=1e-5)
    pairs = disturbers(a.shape[1], transfer.order)
    some = among_senders(transfer.hearing, transfer.sending, pairs, spectrum(loads))
    every = crosstalk(transfer.hearing, transfer.sending, pairs)
    both_send = (loads[:, :, None] > 0) & (loads[:, None, :] > 0)
    assert_array_equal(some.leakage.matrices(len(a)), every.leakage.matrices(len(a)) * both_send)
    assert_array_equal(some[1:], every[1:])
