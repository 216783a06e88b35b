"""Takes each NT's own phase and delay out of an estimate, so that it can be averaged with those before."""

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.averaging import ByRow, Matrices
from fdxd.kernels.layout import Indices
from fdxd.kernels.receivers import correlate, factors_against, fitted_lines
from fdxd.kernels.turning import ByNt, Turning

_ENOUGH_TONES = 512  # to find two numbers for each NT; reading all would take as long as averaging them
_BINS = 256  # that the tones are summed in. With all of G.fast's, a delay of up to 0.6 us is found.
_PADDING = 4  # the spectrum's peak is then so near that Newton's method goes on from it
_FLOOR = 1e-6  # of the mean variance, so that no row that is said to be exact outweighs all others


def _rough_slopes(correlation: ByNt, tone: Indices) -> NDArray[np.float64]:
    """Each NT's turn for each tone index, in radians, by the peak of its correlation's spectrum."""
    offsets = tone - tone[0]
    spacing = int(np.gcd.reduce(offsets))
    if not spacing:
        return np.zeros(correlation.shape[1])
    bin_tones = spacing * -(-int(offsets[-1] // spacing + 1) // _BINS)
    bins, starts = np.unique(offsets // bin_tones, return_index=True)
    series = np.zeros((correlation.shape[1], _PADDING * _BINS), np.complex64)
    series[:, bins] = np.add.reduceat(correlation, starts).T
    peaks = abs(np.fft.fft(series)).argmax(axis=1)
    return np.asarray(2 * np.pi * np.fft.fftfreq(series.shape[1], bin_tones)[peaks])


def alignment(
    estimate: Matrices,
    at: Indices,
    tone: NDArray[np.integer],
    mean: Matrices,
    variance: ByRow | None,
    is_downstream: bool,
) -> Turning:
    """Find the one phase and one delay for each NT that make its paths in the estimate fit the mean best.

    `at` are the increasing positions of its tones in the mean, and `tone` their indices. `variance` is that
    of its rows, (tones, receiver), if any is known: it weighs the tones against each other.
    """
    few = slice(None, None, max(len(at) // _ENOUGH_TONES, 1))
    if variance is None or not variance[few].any():
        weight = np.ones(estimate[few].shape[:2])
    else:
        usual = variance[few].mean()
        weight = usual / np.maximum(variance[few], _FLOOR * usual)
    indices = tone.astype(np.int64)
    correlation = correlate(estimate[few], at[few], mean, weight, is_downstream)
    lines = fitted_lines(correlation, indices[few], _rough_slopes(correlation, indices[few]))
    return Turning(factors_against(lines, indices), is_downstream)
