"""The kernels that load, limit and count spectra, each against its NumPy twin."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import twins
from fdxd import kernels
from fdxd.kernels import Vectors, books, spectrum
from fdxd.kernels.bits import carried, margins
from fdxd.kernels.limits import within_limits
from fdxd.kernels.overload import all_overloaded
from fdxd.kernels.serving import load_beams, step_multipliers
from fdxd.kernels.waterfill import fill
from fdxd_tools.reference import naive
from kernels.draws import by_tone, draws


@given(draws())
def test_bits_and_margins(drawn):
    rng, _, _, loads = drawn
    lines = loads.shape[1]
    sinrs = np.stack([spectrum(10 ** rng.uniform(-4, 9, loads.shape)) for _ in range(2)])
    gap, cap = rng.uniform(1, 40, lines), rng.choice([12.0, np.inf], lines)
    bits, sums = carried(sinrs, gap, cap)
    exact = np.minimum(np.log2(1 + sinrs / gap[:, None]), cap[:, None])
    assert_allclose(bits, exact, atol=5e-6)
    assert_allclose(sums, bits.sum(axis=2, dtype=float), rtol=1e-12)
    needed = 2 ** np.maximum(bits, 1, dtype=float) - 1
    assert_allclose(margins(bits, sinrs), np.where(bits < 1, np.inf, sinrs / needed), rtol=2e-6)


@given(draws())
def test_bits_and_margins_behind_the_modulo(drawn):
    rng, _, _, loads = drawn
    lines = loads.shape[1]
    sinrs = np.stack([spectrum(10 ** rng.uniform(-2, 7, loads.shape)) for _ in range(2)])
    gap, cap = rng.uniform(1, 40, lines), rng.choice([2.0, 6.5, np.inf], lines)
    bits, ratio = carried(sinrs, gap, cap, True)[0], sinrs[1] / gap[:, None]
    assert_array_equal(bits[0], carried(sinrs, gap, cap)[0][0])
    assert_allclose(bits[1], np.minimum(twins.bits_behind_modulo(ratio), cap[:, None]), atol=5e-6)
    for fewer in (np.floor(bits[1]), bits[1] * rng.random(ratio.shape)):
        assert (twins.needed_sinr(fewer.astype(float), True) <= ratio * (1 + 2e-6)).all()
    needed = [twins.needed_sinr(np.maximum(bits[way], 1, dtype=float), way == 1) for way in range(2)]
    assert_allclose(margins(bits, sinrs, True), np.where(bits < 1, np.inf, sinrs / needed), rtol=2e-6)


@pytest.mark.parametrize(("bits", "ratio"), [(1, 4 / 3), (2, 4), (3, 112 / 15), (4, 16), (6, 64)])
def test_each_whole_bit_behind_the_modulo_comes_at_its_sinr(bits, ratio):
    sinrs = np.full((2, 2, 16), ratio, np.float32) * np.float32([[1 - 1e-5], [1 + 1e-5]])
    loaded = carried(sinrs, np.ones(2), np.full(2, 12.0), True)[0]
    assert np.floor(loaded[1, :, 0]).tolist() == [bits - 1, bits]


@pytest.mark.parametrize("modulo", [False, True])
def test_an_sinr_that_is_no_number_shows_in_the_sums(modulo):
    sinrs = np.ones((2, 2, 16), np.float32)
    sinrs[1, 0, 5] = np.nan
    assert_array_equal(np.isnan(carried(sinrs, np.ones(2), np.full(2, 12.0), modulo)[1]), [[0, 0], [1, 0]])


@given(draws())
def test_psds_are_scaled_into_masks_and_budgets(drawn):
    rng, beams, _, psd = drawn
    mask_up, mask_down = rng.uniform(0.5, 2, (2, *psd.shape))
    budgets = rng.uniform(0.3, 1.5, (2, psd.shape[1])) * len(psd)
    wires, psd_down, spent = within_limits(
        (spectrum(psd),) * 2, Vectors.of(beams), (spectrum(mask_up), spectrum(mask_down)), budgets, 0.9
    )
    cut, wire = np.minimum(psd, mask_up), naive.wire_psd(beams, psd)
    factor = np.minimum((mask_down / wire).min(axis=1, keepdims=True), 1)
    factor *= 0.9 * min((budgets[1] / (wire * factor).sum(axis=0)).min(), 1)
    expected = np.array([0.9 * cut * np.minimum(budgets[0] / cut.sum(axis=0), 1), wire * factor])
    assert_allclose(by_tone(wires, psd), expected, rtol=1e-5)
    assert_allclose(by_tone(psd_down, psd), psd * factor, rtol=1e-5)
    assert_allclose(spent, expected.sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize("way", [0, 1])
@pytest.mark.parametrize("unsound", [-1, np.inf, np.nan])
def test_an_unsound_psd_shows_in_the_sums(way, unsound):
    psds, mask = np.ones((2, 2, 16), np.float32), np.ones((2, 16), np.float32)
    psds[way, 1, 3] = unsound
    spent = within_limits(tuple(psds), Vectors.of(np.ones((16, 2, 2))), (mask, mask), np.ones((2, 2)), 1.0)[2]
    assert np.isnan(spent[way]).any() and np.isfinite(spent[1 - way]).all()


@given(draws(), st.booleans())
def test_upstream_filling(drawn, search):
    rng, _, _, weight = drawn
    gain, price, mask = rng.uniform(0.5, 1, (3, *weight.shape)) * np.array([40, 0.2, 1])[:, None, None]
    gap, cap_sinr, start = rng.uniform(1, 2, (3, weight.shape[1])) * np.array([[1], [15], [1]])
    budget, top = np.full(len(gap), 0.2 * len(weight)), np.minimum(cap_sinr / gain, mask)
    psd, cost, level = fill(
        *map(spectrum, (weight, gain, price)),
        (spectrum(mask), gap, cap_sinr),
        start,
        (budget, budget * 1e-9, budget * 1e9) if search else None,
    )
    wanted = naive.water_level(weight, price, gap / gain, top, budget) if search else start
    assert_allclose(by_tone(psd, weight), np.clip(weight / (wanted + price) - gap / gain, 0, top), atol=1e-4)
    assert_allclose(by_tone(cost, weight), level + price, rtol=1e-5)


@given(draws())
def test_downstream_loading(drawn):
    rng, h, _, weight = drawn
    noise, now, at_start = rng.uniform(0.5, 2, (3, *weight.shape))
    gap, cap_sinr = rng.uniform(0.5, 1, (2, weight.shape[1])) * np.array([[1], [6]])
    beams = kernels.mmse(Vectors.of(h), spectrum(weight), spectrum(now, 1), None)
    got = load_beams(
        beams, spectrum(noise), spectrum(weight), (spectrum(now, 1), spectrum(at_start, 1)), gap, cap_sinr
    )
    vectors, gain, direct = beams.vectors.matrices(len(h)), by_tone(beams.gain, h), by_tone(beams.direct, h)
    free, at_cap = (weight * gain - gap * noise) / direct, cap_sinr * noise / direct
    wire = naive.wire_psd(vectors, psd := np.clip(free, 0, at_cap))
    elastic = naive.wire_psd(vectors, weight * gain / direct * (psd == free))
    capped = np.maximum(wire - elastic, 0)
    foreseen = capped * (at_start / now) ** 4
    expected = psd, wire, (elastic + 4 * foreseen) * now, elastic + 3 * foreseen - wire + capped
    assert_allclose([by_tone(values, h) for values in got], expected, rtol=1e-3, atol=1e-3)


@given(draws(), st.booleans())
def test_downstream_multipliers(drawn, search):
    rng, _, _, wire = drawn
    height, floor, mask, now, at_start = rng.uniform(0.5, 1, (5, *wire.shape))
    start, budget = np.ones(wire.shape[1]), np.full(wire.shape[1], 0.2 * len(wire))
    level, diagonal, moved = step_multipliers(
        tuple(map(spectrum, (wire, height, floor))),
        (spectrum(now, 1), spectrum(at_start, 1)),
        (start, start),
        spectrum(mask),
        (budget, budget * 1e-9, budget * 1e9) if search else None,
    )
    assert_allclose(level, naive.water_level(height, 0, floor, mask, budget) if search else start, rtol=1e-4)
    expected = np.maximum(np.maximum(np.minimum(height / (mask + floor), 4 * now), level), at_start / 4)
    assert_allclose(by_tone(diagonal, wire), expected, rtol=1e-5)
    assert_allclose(moved, (abs(expected - now) * wire).sum(), rtol=1e-4, atol=1e-5)


@given(draws())
def test_one_tone_that_carries_its_bits_is_found(drawn):
    rng, h, filters, psd = drawn
    lines, noise = h.shape[1], rng.uniform(0.5, 1, psd.shape)
    order, gap = rng.permutation(lines).astype(np.int32), rng.uniform(1, 2, lines)
    disturbers = kernels.disturbers(lines, order)
    heard = naive.overhear(filters, h, psd, disturbers) + naive.wire_psd(filters.mT, noise)
    bits = np.log2(1 + naive.overhear(filters, h, psd, np.eye(lines)) / (gap * heard))

    def verdict(loaded):
        spectra = spectrum(psd), spectrum(loaded), spectrum(noise, 1)
        return all_overloaded(Vectors.of(h), filters.astype(np.complex64), spectra, gap, disturbers, order)

    loaded = 0.9 * bits
    loaded[np.arange(len(h)), rng.integers(lines, size=len(h))] += 0.1 * bits.max(axis=1) + 0.01
    assert verdict(loaded)
    loaded[tone] = 0.9 * bits[tone := rng.integers(len(h))]
    assert not verdict(loaded)


@given(st.integers(0, 1000), st.integers(1, 200))
def test_books(seed, count):
    rng = np.random.default_rng(seed)
    book, basis, drift, part = rng.uniform(0, 3, (4, 2, 3, 208)).astype(np.float32)
    tones = np.sort(rng.permutation(208)[:count]) if seed % 2 else np.arange(count) + rng.integers(8)
    slopes = rng.random((2, 3))
    assert_allclose(books.sums_on(tuple(book), tones), book[..., tones].sum(axis=2, dtype=float))

    more = part[..., :count] - (basis + drift)[..., tones]
    gain, users, by_user = books.gains(basis, drift, tones, part, slopes)
    assert_allclose(gain, np.einsum("wn,wnk->k", slopes, more), atol=1e-5)
    assert_allclose(users, np.einsum("wn,wnk->k", slopes, np.minimum(part[..., :count], 1)), rtol=1e-6)
    assert_allclose(by_user, more.sum(axis=2), atol=1e-3)

    expected, minima = np.array([book, basis]), books.Minima(book)
    expected[..., tones] = np.array([part, drift])[..., :count]
    minima.write(tones, part, (basis, drift))
    assert_array_equal([book, basis], expected)
    assert_array_equal(minima.least, book.min(axis=2))


def test_kernels_refuse_what_does_not_fit():
    book, lines = np.ones((2, 3, 16), np.float32), np.ones(3)
    with pytest.raises(IndexError):
        books.sums_on(tuple(book), np.array([16]))
    with pytest.raises(IndexError):
        books.write(np.array([-1]), (book, book))
    with pytest.raises(ValueError, match="fit"):
        books.write(np.array([0]), (book, book[:, :2].copy()))
    with pytest.raises(ValueError, match="shape"):
        carried(book, lines[:2], lines)
    with pytest.raises(ValueError, match="shape"):
        fill(book[0], np.ones((3, 32), np.float32), 0.0, (book[0], lines, lines), lines, None)
