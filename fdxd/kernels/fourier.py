"""The discrete Fourier transform of eight series at once, one in each pair of lanes."""

import numpy as np

from fdxd.kernels.jit import inline
from fdxd.kernels.lanes import Lanes
from fdxd.kernels.rows import pair_product, pairs_of

_MOST_BITS = 10
MOST_POINTS = 2**_MOST_BITS

_TWIDDLES = np.exp(-2j * np.pi * np.fft.rfftfreq(MOST_POINTS)[:-1]).astype(np.complex64)
# For each place in a transform, its frequency in turns per point. Their order is that of reversed bits.
FREQUENCIES = np.fft.fftfreq(MOST_POINTS).reshape((2,) * _MOST_BITS).T.flatten()


@inline
def transform_in_place(series: Lanes, points: int) -> None:
    """Transform so many points, a power of two, by decimation in frequency."""
    half = points // 2
    while half:
        stride = len(_TWIDDLES) // half
        for offset in range(half):
            twiddle = pairs_of(_TWIDDLES[offset * stride])
            for k in range(offset, points, 2 * half):
                low, high = series[k], series[k + half]
                series[k] = low + high
                series[k + half] = pair_product(low - high, twiddle)
        half //= 2
