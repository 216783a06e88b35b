"""The layouts and the linear algebra, each kernel against its NumPy twin."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import twins
from fdxd import kernels
from fdxd.kernels import Coupling, Vectors, layout, spectrum
from fdxd.kernels.crosstalk import least_sinrs
from fdxd.kernels.duplex import Vessel, balance
from fdxd.kernels.layout import put_all
from fdxd.kernels.loading import _PASSES, Gains, Users, load_whole_bits
from fdxd.kernels.pointwise import pointwise
from fdxd.kernels.products import blend, couple_onto, keep_squares
from fdxd.kernels.threads import using_threads
from fdxd_tools.reference import naive
from kernels.draws import by_tone, draws
from support import complex_normal


@given(draws())
def test_layouts_round_trip(drawn):
    rng, a, b, _ = drawn
    vectors, picked = Vectors.of(a), rng.integers(len(a), size=23)
    assert_array_equal(vectors.matrices(len(a)), a)
    assert_array_equal(Vectors.of(a, adjoint=True).matrices(len(a)), a.mT.conj())
    assert_array_equal(vectors.take(picked).matrices(23), a[picked])
    assert_allclose(Coupling.of(a).matrices(len(a)), abs(a) ** 2, rtol=1e-6)
    rows = np.unique(picked)
    vectors.put(rows, Vectors.of(b), rows)
    a[rows] = b[rows]
    assert_array_equal(vectors.matrices(len(a)), a)


@given(draws())
def test_postponed_writes_land_in_order(drawn):
    rng, a, b, _ = drawn
    vectors = Vectors.of(a)
    for values in (b, 2 * b):
        rows = np.unique(rng.integers(len(a), size=9))
        vectors.put_when_read(rows, Vectors.of(values[rows]))
        a[rows] = values[rows]
    assert_array_equal(vectors.matrices(len(a)), a)


@given(draws())
def test_spectra_are_turned_by_tone(drawn):
    *_, loads = drawn
    turned = layout.by_tone((spectrum(loads), spectrum(1 / loads)), np.float32([2, 3]), len(loads))
    assert_allclose(turned, [2 * loads, 3 / loads], rtol=1e-6)


@given(draws(), st.booleans())
def test_mmse(drawn, linear):
    rng, h, extra, loads = drawn
    lines = h.shape[1]
    order, diagonal = None if linear else rng.permutation(lines), rng.uniform(0.5, 2, loads.shape)
    base = diagonal[:, :, None] * np.eye(lines) + (extra * loads[:, None]) @ extra.mT.conj()
    filters, gains = naive.mmse(h, loads, base, kernels.disturbers(lines, order))
    got = kernels.mmse(
        Vectors.of(h), spectrum(loads), spectrum(diagonal, 1), order, (Vectors.of(extra), spectrum(loads))
    )
    assert_allclose(got.vectors.matrices(len(h)), filters, atol=2e-5)
    assert_allclose(by_tone(got.gain, h), gains, rtol=2e-5)
    assert_allclose(by_tone(got.direct, h), np.einsum("knn->kn", naive.cross_gains(filters, h)), rtol=1e-4)


@pytest.mark.parametrize("order", [None, np.arange(10)])
def test_single_precision_filters_lose_no_sinr_at_80_db(order):
    h = (np.eye(10) + 0.2 * complex_normal(np.random.default_rng(0), 32, 10, 10)).astype(np.complex64)
    h, loads, counted = h.astype(complex), np.full((32, 10), 1e8), kernels.disturbers(10, order)
    filters = kernels.mmse(Vectors.of(h), 1e8, 1.0, order).vectors.matrices(32).astype(complex)
    reached = naive.overhear(filters, h, loads, np.eye(10)) / (1 + naive.overhear(filters, h, loads, counted))
    assert_allclose(reached, loads * naive.mmse(h, loads, np.eye(10), counted)[1], rtol=1e-4)


@given(draws())
def test_matched_filters(drawn):
    _, h, _, diagonal = drawn
    filters, gains = naive.mmse(
        h, 0 * diagonal, diagonal[:, :, None] * np.eye(h.shape[1]), np.eye(h.shape[1])
    )
    got = kernels.matched(Vectors.of(h), spectrum(diagonal, 1))
    assert_allclose(got.vectors.matrices(len(h)), filters, atol=1e-6)
    assert_allclose(by_tone(got.gain, h), gains, rtol=1e-5)


def test_a_dead_channel_gets_a_zero_filter():
    got = kernels.mmse(Vectors.of(np.zeros((3, 2, 2))), 1.0, 1.0, None)
    assert not got.vectors.matrices(3).any() and not got.gain.any() and not got.direct.any()


@given(draws())
def test_crosstalk(drawn):
    rng, a, b, loads = drawn
    counted = rng.random(a.shape[1:]) < 0.6
    got = kernels.crosstalk(Vectors.of(a), Vectors.of(b), counted)
    assert_allclose(got.leakage.matrices(len(a)), naive.cross_gains(a, b) * counted, rtol=1e-4, atol=1e-5)
    own = naive.overhear(a, b, loads, np.eye(len(counted)))
    for at_filters, heard in enumerate(
        [naive.overhear(a, b, loads, counted), naive.overhear(b, a, loads, counted.T)]
    ):
        least, most = (by_tone(bound, a) for bound in got.bounds(spectrum(loads), bool(at_filters)))
        assert (least <= own).all() and (most >= heard).all()
        assert_allclose([least, most], [own, heard], rtol=1e-3, atol=1e-3)


@given(draws())
def test_crosstalk_bounds_hold_in_a_null_of_a_rounded_channel(drawn):
    rng, _, _, loads = drawn
    h = complex_normal(rng, len(loads), loads.shape[1], loads.shape[1])
    beams, counted = np.linalg.inv(h.mT.conj()).astype(np.complex64), kernels.disturbers(h.shape[1], None)
    most = kernels.crosstalk(Vectors.of(h), Vectors.of(beams), counted).bounds(spectrum(loads), False)[1]
    assert (by_tone(most, h) >= naive.overhear(h, beams, loads, counted)).all()


def test_results_are_remembered_only_until_an_argument_changes():
    channels, beams = Vectors.of(np.ones((4, 2, 2))), Vectors.of(np.ones((4, 2, 2)))
    first = kernels.crosstalk(channels, beams, True)
    assert kernels.crosstalk(channels, beams, True) is first and first.direct[0, 0] == 4
    assert not kernels.crosstalk(channels, beams, False).leakage.matrices(4).any()
    channels.clear(lines=[0])
    assert kernels.crosstalk(channels, beams, True).direct[0, 0] == 1
    before = beams.matrices(4)
    beams.put(np.array([0]), Vectors.of(np.full((1, 2, 2), 3)), np.array([0]))
    assert kernels.crosstalk(channels, beams, True).direct[0, 0] == 9
    assert (before[0, 0, 0], beams.matrices(4)[0, 0, 0]) == (1, 3)


@given(draws(), st.booleans())
def test_products(drawn, held):
    _, a, b, loads = drawn
    vectors, values, gains = Vectors.of(a), spectrum(loads), Coupling.of(a)
    if held:
        keep_squares(vectors)
    forward, backward = naive.wire_psd(a, loads), naive.wire_psd(a.mT, loads)
    assert_allclose(by_tone(kernels.wire_psd(vectors, values), a), forward, rtol=1e-5)
    assert_allclose(by_tone(kernels.couple(gains, values), a), forward, rtol=1e-5)
    assert_allclose(by_tone(kernels.quadratic(vectors, values), a), backward, rtol=1e-5)
    assert_allclose(by_tone(kernels.couple(gains, values, transposed=True), a), backward, rtol=1e-5)
    assert_allclose(by_tone(couple_onto((values, values), gains, values), a), forward + 2 * loads, rtol=1e-5)
    for adjoint, matrix in ((False, a), (True, a.mT.conj())):
        assert_allclose(
            kernels.transform(vectors, Vectors.of(b), adjoint).matrices(len(a)), matrix @ b, atol=1e-5
        )


@given(draws())
def test_blend_aligns_phases_first(drawn):
    _, old, new, _ = drawn
    mixed = 0.7 * old * np.exp(1j * np.angle(np.vecdot(old, new, axis=1)))[:, None] + 0.3 * new
    got = blend(Vectors.of(old), Vectors.of(new), 0.3).matrices(len(old))
    assert_allclose(got, mixed / np.linalg.norm(mixed, axis=1, keepdims=True), atol=1e-4)


@given(draws())
def test_water_level_spends_the_budget(drawn):
    rng, _, _, height = drawn
    price, floor, top = rng.uniform(0, 0.2, (3, *height.shape)) + np.array([0, 0, 1.0])[:, None, None]
    budget = np.full(height.shape[1], 0.2 * len(height))
    bounds = budget * 1e-9, budget * 1e9
    level = kernels.water_level(*map(spectrum, (height, price, floor, top)), budget, budget, bounds)
    spent, expected = (
        np.clip(height / (multiplier + price) - floor, 0, top).sum(axis=0)
        for multiplier in (level, naive.water_level(height, price, floor, top, budget))
    )
    assert_allclose(spent, expected, rtol=1e-4)


@given(draws(), st.integers(1, 4))
def test_balance(drawn, sweeps):
    rng, a, _, price = drawn
    up, down = rng.uniform(0.5, 1, (2, 4, *price.shape)) * np.array([4, 1, 0.3, 1])[:, None, None]
    vessels = (Vessel(*map(spectrum, vessel)) for vessel in (up, down))
    got = balance(Coupling.of(a), *vessels, spectrum(price), sweeps)
    expected = twins.balance(abs(a) ** 2, up, down, price, sweeps)
    assert_allclose([by_tone(values, a) for values in got], expected, rtol=2e-3, atol=1e-3)


@given(draws(), st.booleans(), st.booleans())
def test_whole_bits_get_the_least_psds_within_mask_and_power(drawn, with_echo, modulo):
    rng, a, _, _ = drawn
    tones, lines = a.shape[:2]
    up, down, near, echo, beams = 0.02 * complex_normal(rng, 5, tones, lines, lines) / lines
    per_sinr, noise, spill = (
        rng.uniform(0.5, 1, (3, tones, 2 * lines)) * np.array([1, 1, 1e-4])[:, None, None]
    )
    gains = abs(np.block([[up.mT, echo.mT * with_echo], [near, down]])) ** 2
    gains[:, :lines, :lines] += spill[:, :lines, None]
    gains[:, lines:, lines:] += spill[:, lines:, None] * (abs(beams) ** 2).sum(axis=1)[:, None, :]

    def needed(bits):
        sinr = np.hstack(
            [twins.needed_sinr(bits[:, :lines], False), twins.needed_sinr(bits[:, lines:], modulo)]
        )
        psd = twins.least_psd(gains, sinr * per_sinr, noise)
        return psd, np.hstack([psd[:, :lines], naive.wire_psd(beams, psd[:, lines:])])

    carried = rng.uniform(0, 5, noise.shape)
    wire = np.maximum(needed(carried)[1], needed(np.floor(carried))[1])
    users = carried, np.floor(carried), np.full_like(noise, 4), per_sinr, noise, spill, wire, 1.5 * wire
    couplings = (
        Coupling.of(up),
        Coupling.of(down),
        Coupling.of(near),
        Coupling.of(echo) if with_echo else None,
    )
    loaded = load_whole_bits(
        Gains(*couplings, Vectors.of(beams)),
        Users(*map(spectrum, users)),
        np.arange(2 * lines),
        np.array(-9.0),
        modulo,
    )
    bits, psd = (by_tone(values, a).astype(float) for values in loaded)
    assert_allclose(psd, needed(bits)[0], rtol=1e-3)
    assert (np.floor(carried) <= bits).all() and bits.max() <= 4 and not np.mod(bits, 1).any()
    assert (needed(bits)[1] <= 1.501 * wire).all()
    assert (needed(bits)[1].sum(axis=0) <= 1.001 * wire.sum(axis=0)).all()
    assert tones < 16 or bits.sum() > np.floor(carried).sum()


@pytest.mark.parametrize("lines", [1, 3, 8, 9, 17, 33])
def test_whole_bits_are_those_of_solving_afresh_for_each_bit(lines):
    rng, tones, users = np.random.default_rng(lines), 19, 2 * lines
    up, down, near, echo, beams = complex_normal(rng, 5, tones, lines, lines) / np.sqrt(lines)
    up, down, near, echo = 0.05 * np.array([up, down, near, echo])
    gains = abs(np.block([[up.mT, echo.mT], [near, down]])) ** 2
    per_sinr, noise = rng.uniform(0.5, 1, (2, tones, users))
    carried = rng.uniform(0, 4, noise.shape) * (rng.random(noise.shape) < np.linspace(0, 1.2, tones)[:, None])
    order, least = rng.permutation(users), rng.choice([-9, 0.5], users)

    def solved(bits, k=slice(None)):
        psd = twins.least_psd(gains[k], (2 ** bits[k] - 1) * per_sinr[k], noise[k])
        return psd, np.hstack([psd[:, :lines], naive.wire_psd(beams[k], psd[:, lines:])])

    wire, bits, left = 1.01 * solved(carried)[1], np.floor(carried), 0
    given = carried, bits, np.full_like(noise, 4), per_sinr, noise, 0 * noise, wire, 1.6 * wire
    couplings = Gains(*map(Coupling.of, (up, down, near, echo)), Vectors.of(beams))
    loaded = load_whole_bits(couplings, Users(*map(spectrum, given)), order, least)

    most = np.where((carried > 0) | (lines <= 8), 4, 0)
    for block in (range(16), range(16, tones)):
        spent = solved(bits)[1]
        left = left + (wire - spent)[block].sum(axis=0)
        for threshold, n, k in product(_PASSES, order, block):
            if bits[k, n] < most[k, n] and carried[k, n] - bits[k, n] > max(threshold, least[n]):
                bits[k, n] += 1
                (more,) = solved(bits, [k])[1] - spent[k]
                if (more <= np.minimum(left, 1.6 * wire[k] - spent[k]) + 1e-9).all():
                    left, spent[k] = left - more, spent[k] + more
                else:
                    bits[k, n] -= 1
    assert bits.sum() > np.floor(carried).sum()
    assert_array_equal(by_tone(loaded[0], up), bits)
    assert_allclose(by_tone(loaded[1], up), solved(bits)[0], rtol=1e-4, atol=1e-9)


@given(draws(), st.booleans())
def test_tones_move_whether_in_runs_or_scattered(drawn, in_runs):
    rng, a, b, loads = drawn
    count = rng.integers(1, len(a) + 1)
    source, target = (
        np.arange(count) + rng.integers(len(a) - count + 1) if in_runs else rng.permutation(len(a))[:count]
        for _ in range(2)
    )
    vectors, spectra = Vectors.of(a), (spectrum(loads),)
    vectors.put(target, Vectors.of(b), source)
    put_all(spectra, target, [spectrum(2 * loads)], source)
    a[target], loads[target] = b[source], 2 * loads[source]
    assert_array_equal(vectors.take_when_read(source).matrices(count), a[source])
    assert_allclose(kernels.take_tones(spectra[0], source)[:, :count].T, loads[source], rtol=1e-6)
    for outside in (-1, vectors.width):
        with pytest.raises(IndexError):
            vectors.take(np.array([outside]))
        with pytest.raises(IndexError):
            kernels.take_tones(spectra[0], np.array([outside]))


@given(draws(), st.booleans())
def test_the_least_sinr_is_just_below_the_true_one(drawn, at_filters):
    rng, a, b, loads = drawn
    others, noise = ~np.eye(a.shape[1], dtype=bool), rng.uniform(0.1, 1, loads.shape)
    heard = kernels.crosstalk(Vectors.of(a), Vectors.of(b), others)
    out = least_sinrs(heard, heard, (spectrum(loads), spectrum(noise, 1)) * 2)[0 if at_filters else 1]
    pair = (b, a) if at_filters else (a, b)
    sinr = naive.overhear(*pair, loads, ~others) / (naive.overhear(*pair, loads, others) + noise)
    assert (by_tone(out, a) <= sinr).all()
    assert_allclose(by_tone(out, a), sinr, rtol=1e-3, atol=1e-5)


def test_a_pointwise_formula_takes_spectra_lines_and_numbers():
    @pointwise(outputs=2)
    def formula(x, y, per_line, number):
        return x * per_line + number, max(x, y)

    x, y = np.random.default_rng(0).random((2, 3, 32), np.float32)
    per_line = np.array([1.0, 2, 3])
    assert_allclose(formula(x, y, per_line, 5), [x * per_line[:, None] + 5, np.maximum(x, y)], rtol=1e-6)
    with pytest.raises(ValueError, match="shape"):
        formula(x, y[:, :16], per_line, 5)


def test_threads_change_nothing():
    h = Vectors.of(complex_normal(np.random.default_rng(0), 3000, 10, 10))
    results = []
    for threads in (1, 3):
        with using_threads(threads):
            results.append(kernels.mmse(h, 1.0, 1.0, None).vectors.matrices(3000))
    assert_array_equal(*results)


def test_mismatched_shapes_are_refused_before_a_kernel_runs():
    small, large = Vectors.of(np.ones((4, 2, 2))), Vectors.of(np.ones((40, 2, 2)))
    with pytest.raises(ValueError, match="differ"):
        kernels.crosstalk(small, large, True)
    with pytest.raises(IndexError):
        small.take(np.array([16]))
