"""Cuts a channel's tones into the windows that are smoothed, each with its own polynomials."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.layout import Indices
from fdxd.kernels.smoothing import Windows

# A fit is poor near its ends, so a window has a margin of samples on each side of the core that it gives out.
_CORE = 96  # samples
_MARGIN = 16
_MOST_TERMS = 32
# Between the samples of a comb the ends are far worse, and a stub's echoes need more terms for each sample.
_COMB_CORE = 24
_COMB_MARGIN = 12
_COMB_MOST_TERMS = 24
_GAP = 4  # times the usual spacing of the samples: no window reaches across a wider gap


def _runs(sample_tone: Indices, step: int) -> list[tuple[int, int]]:
    """The first sample of each stretch without a gap, and its end."""
    spacing = np.diff(sample_tone)
    if not len(spacing):
        return [(0, 1)]
    # In a comb, each tone between two samples must be less than a step from one of them.
    widest = 2 * step - 1 if step > 1 else _GAP * int(np.median(spacing))
    edges = [0, *((spacing > widest).nonzero()[0] + 1).tolist(), len(sample_tone)]
    return list(pairwise(edges))


def _spans(sample_tone: Indices, tone: Indices, step: int) -> Indices:
    """As `Windows.spans`."""
    core, margin, most_terms = (
        (_COMB_CORE, _COMB_MARGIN, _COMB_MOST_TERMS) if step > 1 else (_CORE, _MARGIN, _MOST_TERMS)
    )
    spans = []
    for first, end in _runs(sample_tone, step):
        cores = np.linspace(first, end, -(-(end - first) // core) + 1).round().astype(int)
        limits = np.r_[sample_tone[first] - step + 1, sample_tone[cores[1:-1]], sample_tone[end - 1] + step]
        tones = np.searchsorted(tone, np.asarray(limits))
        count = min(core + 2 * margin, end - first)
        terms = max(min(most_terms, count // 2 if step > 1 else count // 3), 1)
        for index in range(len(cores) - 1):
            start = min(max(cores[index] - margin, first), end - count)
            spans.append((start, start + count, tones[index], tones[index + 1], terms))
    return np.array(spans, np.int64)


def _polynomials(
    samples: Indices, tones: Indices, terms: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Polynomials of rising degree, orthonormal on the samples: (term, sample) and (term, tone)."""
    middle = (samples[0] + samples[-1]) / 2
    reach = max(samples[-1] - middle, 1)
    on_samples = np.polynomial.legendre.legvander((samples - middle) / reach, terms - 1)
    on_tones = np.polynomial.legendre.legvander((tones - middle) / reach, terms - 1)
    orthonormal, triangle = np.linalg.qr(on_samples)
    between = np.linalg.lstsq(triangle.T, on_tones.T)[0]
    is_sample = np.isin(tones, samples)
    between[:, is_sample] = orthonormal[np.isin(samples, tones)].T  # exact, however uneven the samples are
    return orthonormal.T, between


def _whole_lanes(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def windows_for(sample_tone: NDArray[np.integer], tone: NDArray[np.integer], step: int) -> Windows:
    """For estimates on `sample_tone`, each of which speaks for the tones that are less than `step` from it.

    The samples must be among the tones. A tone that none speaks for is in no window.
    """
    samples = sample_tone.astype(np.int64)
    tones = tone.astype(np.int64)
    spans = _spans(samples, tones, step)
    shape = len(spans), int(spans[:, 4].max())
    sample_basis = np.zeros((*shape, _whole_lanes(int((spans[:, 1] - spans[:, 0]).max()))), np.float32)
    tone_basis = np.zeros((*shape, _whole_lanes(int((spans[:, 3] - spans[:, 2]).max()))), np.float32)
    known: dict[tuple[bytes, bytes], tuple[NDArray[np.float64], NDArray[np.float64]]] = {}  # most are alike
    for index, (first, end, first_tone, end_tone, terms) in enumerate(spans.tolist()):
        own_samples = samples[first:end] - samples[first]
        own_tones = tones[first_tone:end_tone] - samples[first]
        key = own_samples.tobytes(), own_tones.tobytes()
        if key not in known:
            known[key] = _polynomials(own_samples, own_tones, terms)
        sample_basis[index, :terms, : len(own_samples)] = known[key][0]
        tone_basis[index, :terms, : len(own_tones)] = known[key][1]
    source = np.full(len(tones), -1)
    source[np.searchsorted(tones, samples)] = np.arange(len(samples))
    return Windows(spans, sample_basis, tone_basis, samples, tones, source)
