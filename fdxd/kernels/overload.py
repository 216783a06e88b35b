"""Shows quickly that filters have gone stale, by finding one overloaded user on each tone."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.bits import exp2
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import (
    WIDTH,
    Lane,
    Lanes,
    abs2,
    alike,
    complex_lanes,
    single,
    total,
    where,
)
from fdxd.kernels.layout import Spectrum, Vectors, aligned
from fdxd.kernels.vectors import dot
from fdxd.model.frozen import read_only


@inline
def _gather(filters: Any, b: int, n: int, parts: Any) -> None:
    for lane in range(WIDTH):
        matrix = filters[min(b * WIDTH + lane, len(filters) - 1)]  # the last tone fills its block
        for i in range(len(parts)):
            parts[i, 0, lane], parts[i, 1, lane] = matrix[i, n].real, matrix[i, n].imag


@inline
def _disturbance(channels: Lanes, receiver: Lanes, psd: Lanes, noise: Lanes, disturbs: Any) -> Lane:
    heard = single(0.0)
    for m in range(len(channels)):
        heard += abs2(receiver[m]) * noise[m]
        if disturbs[m]:
            heard += abs2(dot(receiver, channels[m])) * psd[m]
    return heard


@kernel
def _all_overloaded(
    channels_: Any, filters: Any, given: Any, disturbers: Any, order: Any, parts: Any
) -> bool:
    psd, bits, noise, gap = alike(given)
    channels, receiver = complex_lanes(channels_), complex_lanes(parts)
    for b in range(len(channels)):
        overloaded, count = single(0.0), min(len(filters) - b * WIDTH, WIDTH)
        for n in order:
            _gather(filters, b, n, parts)
            heard = _disturbance(channels[b], receiver, psd[:, b], noise[:, b], disturbers[n])
            needed = gap[n] * (exp2(bits[n, b]) - 1.0) * heard
            overloaded = where(abs2(dot(receiver, channels[b, n])) * psd[n, b] < needed, 1.0, overloaded)
            if total(overloaded) >= count:
                break
        else:
            return False
    return True


def all_overloaded(
    channels: Vectors,
    filters: NDArray[np.complex64],
    spectra: tuple[Spectrum, Spectrum, Spectrum],
    gap: NDArray[np.float64],
    disturbers: NDArray[np.bool_],
    order: NDArray[np.int32],
) -> bool:
    """Whether on every tone some user has more bits than equation (4) carries with FEXT and noise alone.

    `filters` are (tones, line, user), and `spectra` are the PSD, the bits and the noise. `disturbers` is
    [victim, source]. Users are tried in `order`, and mostly the first few decide.
    """
    lines, shape = channels.lines, (channels.lines, channels.width)
    if (
        filters.shape[1:] != (lines, lines)
        or spectra[0].shape != shape
        or not 0 <= shape[1] - len(filters) < WIDTH
    ):
        raise ValueError("the filters or the spectra do not fit the channels")
    filters = read_only(filters)  # one type to compile for
    return bool(
        _all_overloaded(
            channels.memory, filters, (*spectra, gap), disturbers, order, aligned(lines, 2, WIDTH)
        )
    )
