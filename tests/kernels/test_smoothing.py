"""The kernels of smoothing, alignment and impulses, each against its NumPy twin."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fdxd.estimator.windows import windows_for
from fdxd.kernels import averaging, smoothing
from fdxd.kernels.receivers import CHUNK, correlate, factors_against, fitted_lines, roughness, turned
from fdxd.kernels.turning import Turning, unturned
from support import complex_normal

NOISE = 1e-6


def by_nt(values, is_downstream):
    """(tones, NT), shaped to combine with the matrices."""
    return values[:, :, None] if is_downstream else values[:, None, :]


def naive_fit(path, basis, noise):
    """The path's terms, and the variance that they leave."""
    terms, kept = basis @ path, min(smoothing.LEAST_TERMS, len(basis))
    for j, energy in enumerate(abs(terms) ** 2):
        freedom = max(len(path) - j - 1, 1)
        rest = (abs(path - terms[: j + 1] @ basis[: j + 1]) ** 2).sum() / freedom
        if energy > smoothing.SIGNIFICANT * noise:
            kept = max(kept, j + 1)
        elif j > kept and rest < noise * (1 + smoothing.SURPRISE / freedom**0.5):
            break
    return terms[:kept], (abs(path - terms[:kept] @ basis[:kept]) ** 2).sum() / (len(path) - kept)


def naive_smooth(windows, h, is_downstream, step):
    """For paths that are smooth, with white noise of one variance."""
    lines = h.shape[1]
    fit, variance = np.zeros((len(windows.tone), lines, lines), complex), np.zeros((len(windows.tone), lines))
    for w, (first, end, first_tone, end_tone, count) in enumerate(windows.spans):
        samples, tones = windows.sample_tone[first:end], windows.tone[first_tone:end_tone]
        basis, out_basis = (
            windows.sample_basis[w, :count, : len(samples)],
            windows.tone_basis[w, :count, : len(tones)],
        )
        direct = np.einsum("knn->kn", h[first:end])
        slopes = np.angle((direct[1:] * direct[:-1].conj()).sum(axis=0)) / step
        for n, m in np.ndindex(lines, lines):
            slope = slopes[n if is_downstream else m]
            terms, _ = naive_fit(h[first:end, n, m] * np.exp(-1j * slope * samples), basis, NOISE)
            fit[first_tone:end_tone, n, m] = terms @ out_basis[: len(terms)] * np.exp(1j * slope * tones)
            leverage = (out_basis[: len(terms)] ** 2).sum(axis=0)
            variance[first_tone:end_tone, n] += smoothing.BIAS * NOISE * leverage / lines
    return fit, variance


@settings(max_examples=15)
@given(st.integers(0, 99), st.integers(1, 7), st.integers(40, 250), st.sampled_from([1, 4]), st.booleans())
def test_smooth(seed, lines, count, step, is_downstream):
    rng, samples = np.random.default_rng(seed), 100 + step * np.arange(count)
    tone = np.arange(samples[0], samples[-1] + 1)
    delays = by_nt(np.exp(-1j * samples[:, None] * rng.uniform(0, 0.15, lines)), is_downstream)
    ripple = np.exp(-1j * samples[:, None, None] * rng.uniform(0, 0.02, (lines, lines)))
    h = 0.1 * delays * ripple * (np.eye(lines) + 0.1) + (NOISE / 2) ** 0.5 * complex_normal(
        rng, count, lines, lines
    )
    h, windows = h.astype(np.complex64), windows_for(samples, tone, step)
    mean = smoothing.Mean(
        h, np.full((count, lines), NOISE), np.zeros((count, lines), bool), np.ones(lines, bool), is_downstream
    )
    out = (
        np.zeros((len(tone), lines, lines), np.complex64),
        np.zeros((len(tone), lines)),
        np.zeros((len(tone), lines), bool),
    )
    smoothing.smooth(windows, np.arange(len(windows.spans)), mean, out)
    fit, variance = naive_smooth(windows, h, is_downstream, step)
    is_fitted = (windows.source[:, None] < 0) | (
        variance < NOISE
    )  # a sample at an end may be better as it is
    is_fitted &= ~out[2]
    assert is_fitted.mean() > 0.95
    assert_allclose(out[0][is_fitted], fit[is_fitted], atol=3e-5)
    assert_allclose(out[1][is_fitted], variance[is_fitted], rtol=1e-3)


@given(st.integers(0, 99), st.integers(1, 300), st.sampled_from([1, 2, 8]))
def test_windows_give_out_each_tone_that_a_sample_speaks_for_once(seed, count, step):
    spacing = np.random.default_rng(seed).choice(
        [step, step, step, step + 1, 40], count, p=[0.5, 0.3, 0.15, 0.04, 0.01]
    )
    samples = np.cumsum(spacing)
    tone = samples if step == 1 else np.arange(samples[0], samples[-1] + 1)
    windows = windows_for(samples, tone, step)
    given_out = np.concatenate([np.arange(*span[2:4]) for span in windows.spans])
    assert np.array_equal(given_out, np.flatnonzero(abs(tone[:, None] - samples).min(axis=1) < step))
    for basis, terms in zip(windows.sample_basis, windows.spans[:, 4], strict=True):
        assert_allclose(basis[:terms] @ basis[:terms].T, np.eye(terms), atol=1e-5)


@given(st.integers(0, 99), st.integers(1, 5), st.integers(1, 40), st.booleans())
def test_correlate_and_turned(seed, lines, count, is_downstream):
    rng = np.random.default_rng(seed)
    mean, estimate = complex_normal(rng, 50, lines, lines), complex_normal(rng, count, lines, lines)
    at, weight, turns = (
        np.sort(rng.permutation(50)[:count]),
        rng.random((count, lines)),
        complex_normal(rng, count, lines),
    )
    expected = (estimate * mean[at].conj() * weight[:, :, None]).sum(axis=2 if is_downstream else 1)
    assert_allclose(correlate(estimate, at, mean, weight, is_downstream), expected, atol=1e-5)
    assert_allclose(turned(estimate, turns, is_downstream), estimate * by_nt(turns, is_downstream), atol=1e-5)


@given(st.integers(0, 99), st.integers(1, 200))
def test_the_factors_take_out_the_weighted_line_through_the_angles(seed, count):
    rng = np.random.default_rng(seed)
    tone, size = np.sort(rng.permutation(400)[:count]), rng.uniform(0.5, 2, (count, 3))
    slopes = rng.uniform(-0.1, 0.1, 3)
    angles = rng.uniform(-3, 3, 3) + slopes * tone[:, None] + 0.02 * rng.normal(size=(count, 3))
    lines = fitted_lines((size * np.exp(1j * angles)).astype(np.complex64), tone, slopes + 1e-3)
    turns = factors_against(lines, tone)
    for nt in range(3):
        line = np.polyfit(tone, angles[:, nt], min(count - 1, 1), w=size[:, nt] ** 0.5)
        assert_allclose(turns[:, nt], np.exp(-1j * np.polyval(line, tone)), atol=1e-3)


@given(st.integers(0, 99), st.integers(1, 6), st.integers(CHUNK, 80), st.booleans())
def test_roughness(seed, lines, count, is_downstream):
    rng = np.random.default_rng(seed)
    mean, estimate = complex_normal(rng, 2, count, lines, lines)
    turning = Turning(complex_normal(rng, count, lines).astype("F"), is_downstream)
    found = roughness(estimate, np.arange(count), mean, np.ones((count, lines), bool), turning)
    estimate = estimate * by_nt(*turning)
    for chunk, n in np.ndindex(found.shape[1:]):
        rows = slice(min(chunk * CHUNK, count - CHUNK), None)
        paths = (n + np.r_[0, np.roll(np.arange(1, lines), -3 * chunk)[:3]].astype(int)) % lines
        old, new = mean[rows][:CHUNK], estimate[rows][:CHUNK]
        direct = np.einsum("knn->kn", old)
        turn = np.exp(1j * np.angle((direct[1:] * direct[:-1].conj()).sum(axis=0)))[
            n if is_downstream else paths
        ]
        old, difference = old[:, n, paths], (new - old)[:, n, paths]
        rough, own = (abs(x[:-2] * turn - 2 * x[1:-1] + x[2:] / turn) ** 2 / 6 for x in (difference, old))
        share = (rough.mean(axis=1) > rough.mean() / 4).mean()
        squares = [(abs(x[1:-1]) ** 2).mean() for x in (difference, old)]
        summed = (difference / turn ** np.arange(CHUNK)[:, None]).sum(axis=0)
        naive = [rough.mean(), share, squares[0], own.mean(), squares[1], (abs(summed) ** 2).mean() / CHUNK]
        assert_allclose(found[:, chunk, n], naive, rtol=1e-3)


@given(st.integers(0, 99), st.integers(1, 19), st.integers(1, 20), st.booleans())
def test_an_estimate_that_is_turned_as_it_is_read_is_one_that_was_turned_before(
    seed, lines, count, is_downstream
):
    rng = np.random.default_rng(seed)
    mean, estimate = complex_normal(rng, 2, count, lines, lines).astype("F")
    turning = Turning(complex_normal(rng, count, lines).astype("F"), is_downstream)
    at, learnt, weight = np.arange(count), np.ones((count, lines), bool), rng.random((count, lines))
    found = []
    for given_h, how in ((estimate, turning), (estimate * by_nt(*turning), unturned(is_downstream))):
        blended, sample = mean.copy(), averaging.empty_sample(count, lines)
        seen = averaging.compare(given_h, at, blended, sample, learnt, how)
        averaging.blend(given_h, at, blended, weight, learnt, sample, how)
        found.append([*seen, blended, sample])
    for as_read, before in zip(*found, strict=True):
        assert_allclose(as_read, before, rtol=1e-4, atol=1e-5)


def test_what_does_not_fit_is_refused():
    h, flags, windows = (
        np.ones((40, 2, 2), np.complex64),
        np.ones((40, 2), bool),
        windows_for(np.arange(40), np.arange(40), 1),
    )
    mean = smoothing.Mean(h, np.ones((40, 2)), flags, flags[0], True)
    with pytest.raises(ValueError, match="windows"):
        smoothing.smooth(windows, np.array([1]), mean, (h, np.ones((40, 2)), flags))
    with pytest.raises(ValueError, match="mean"):
        roughness(h, np.arange(1, 41), h, flags, unturned(True))
    with pytest.raises(ValueError, match="factors"):
        roughness(h, np.arange(40), h, flags, Turning(h[1:, 0], True))
    with pytest.raises(ValueError, match="weights"):
        correlate(h, np.arange(40), h, np.ones((39, 2)), True)
