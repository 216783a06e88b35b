"""The twin's first steps: take each NT's phase out of an estimate, and compare it with what is known."""

from types import SimpleNamespace

import numpy as np

from estimator.twin_verdict import blocks_of, chance_bound, pool_sums
from fdxd.estimator.alignment import _ENOUGH_TONES
from fdxd.kernels.fourier import MOST_POINTS
from fdxd.kernels.innovation import PERIODOGRAM_POOLS, POOL
from fdxd.kernels.phases import _BINS, NEWTON_STEPS
from fdxd.kernels.rows import PAIRS


def phase_ramps(phases_rad, slopes_rad, tone):
    return np.exp(-1j * (phases_rad + slopes_rad * tone[:, None]))


def rotated(h, factors, is_downstream):
    """An NT's paths are a row downstream, and a column upstream."""
    return h * (factors[:, :, None] if is_downstream else factors[:, None, :])


def correlate(h, known, weight, is_downstream):
    return (weight[:, :, None] * h * known.conj()).sum(axis=2 if is_downstream else 1)


def _rough_slope_rad(correlation, offset):
    """Find the peak of the spectrum of the correlation, summed in bins."""
    spacing = max(np.gcd.reduce(offset), 1)
    bin_tones = spacing * int(np.ceil((offset[-1] // spacing + 1) / _BINS))
    series = np.zeros(MOST_POINTS, complex)
    np.add.at(series, offset // bin_tones, correlation)
    return 2 * np.pi * np.fft.fftfreq(len(series), bin_tones)[abs(np.fft.fft(series)).argmax()]


def _phase_and_slope_rad(correlation, offset):
    """Find the line through one NT's angles, by Newton's method."""
    if len(offset) == 1 or not correlation.any():
        return np.angle(correlation.sum()), 0.0
    slope = _rough_slope_rad(correlation, offset)
    for _ in range(NEWTON_STEPS):
        derotated = correlation * np.exp(-1j * slope * offset)
        centre = np.average(offset, weights=derotated)
        spread = np.average(offset**2, weights=derotated).real - centre.real**2
        if spread > 0.01:
            slope += centre.imag / spread
    return np.angle(np.sum(correlation * np.exp(-1j * slope * offset))), slope


def best_factors(h, known, weight, tone, is_downstream):
    """Find the factors, of one phase and one delay for each NT, that make `h` most like `known`."""
    few = _few_of(tone)
    offset = tone - tone[0]
    correlation = correlate(h, known, weight, is_downstream)
    lines = [_phase_and_slope_rad(of_nt[few], offset[few]) for of_nt in correlation.T]
    return phase_ramps(*np.transpose(lines), offset)


def _few_of(tones):
    return np.s_[:: max(len(tones) // _ENOUGH_TONES, 1)]


def has_moved(h, known, weight, found, found_before, independent_share, is_downstream):
    """Say for each NT whether the factors explain a band, and are others than in the estimate before."""
    few = _few_of(h)
    correlation = correlate(h, known, weight, is_downstream)[few]
    energy = correlate(known, known, weight, is_downstream).real[few]
    left = (correlation * found[few] - energy) / np.sqrt(energy + 1e-30)
    noise = np.maximum(np.sum(abs(np.diff(left, axis=0)) ** 2, axis=0) / (2 * len(left)), 1)
    independent_tones = max(independent_share * len(left), 1)
    is_explained = np.mean(abs(left) ** 2, axis=0) <= noise * chance_bound(independent_tones)
    movement = np.sum(energy * abs(found - found_before)[few] ** 2, axis=0)
    return is_explained & (movement > 2 * noise * chance_bound(1) / independent_share)


def sketch(h, active):
    """Sum each row's entries of active lines into eight, so that errors keep their variance."""
    is_summed = active[:, None] & (np.arange(len(active))[:, None] % PAIRS == np.arange(PAIRS))
    return h @ (is_summed / np.sqrt(np.maximum(is_summed.sum(axis=0), 1)))


def sketch_entries(active):
    return max(len(set(np.flatnonzero(active) % PAIRS)), 1)


def mean_gain(h):
    return np.mean(abs(h) ** 2, axis=2)


def adjacency(tone):
    """Find the closest spacing, and the tones that lie so far from the one before, in the same pool."""
    spacing = min(np.diff(tone), default=0)
    return spacing, np.array([k % POOL > 0 and tone[k] - tone[k - 1] == spacing for k in range(len(tone))])


def _energy(sketches):
    return np.sum(abs(sketches) ** 2, axis=2)


def _normalised(sketches):
    """Scale each to an energy of one. One that is zero or unknown becomes zero."""
    norm = np.sqrt(_energy(sketches))
    out = np.zeros(sketches.shape, complex)
    out[norm > 0] = sketches[norm > 0] / norm[norm > 0, None]
    return out


def _across_tones(sketches, is_adjacent):
    unit = _normalised(sketches)
    return pool_sums(np.sum(unit * np.roll(unit, 1, axis=0).conj(), axis=2) * is_adjacent[:, None])


def _periodogram_peak(sketches):
    size = 2 ** int(np.ceil(np.log2(len(sketches))))
    return _energy(np.fft.fft(_normalised(sketches), size, axis=0)).max(axis=0)


def compare(h, solved, last, is_copy, is_adjacent, active):
    """Measure a derotated estimate against the solved channel, and against the `last` (NaN for none)."""
    entries = sketch_entries(active)
    innovation = sketch(h - solved, active)
    step = np.where(is_copy[:, :, None], np.nan, sketch(h - last, active))
    fresh = innovation * ~is_copy[:, :, None]  # a copy correlates with nothing
    last_innovation = sketch(last - solved, active)
    across_estimates = np.sum(_normalised(fresh) * _normalised(last_innovation).conj(), axis=2).real
    blocks = blocks_of(len(pool_sums(is_copy)), PERIODOGRAM_POOLS)
    return SimpleNamespace(
        gain=mean_gain(h),
        is_copy=is_copy,
        innovation=_energy(innovation) / entries,
        step=_energy(step) / entries,
        across_tones=_across_tones(fresh, is_adjacent),
        across_estimates=pool_sums(across_estimates),
        step_across_tones=_across_tones(step, is_adjacent),
        peak=np.array([_periodogram_peak(fresh[POOL * block.start : POOL * block.stop]) for block in blocks]),
    )
