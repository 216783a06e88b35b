"""MMSE filters of a multiple-access channel: equations (5) and (6), and equally (26), (27) and (46a).

With channels h_n, loads s_n and a diagonal d, user n sees

    M_n = diag(d) + sum over its disturbers m of s_m h_m h_m^H

and wants t_n = M_n^-1 h_n and its gain g_n = h_n^H t_n. The inverse is held as U D U^H and only ever gains
terms, by Bierman's update. That keeps single precision accurate at SINRs where Sherman-Morrison on the
inverse itself, or any downdate, has cancelled to noise.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import (
    WIDTH,
    Lane,
    Lanes,
    abs2,
    complex_lanes,
    complex_scratch,
    conj,
    real_lanes,
    real_scratch,
    single,
    zero_like,
)
from fdxd.kernels.layout import Indices, Spectrum, Vectors, aligned, checked
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.vectors import normalise


class Filters(NamedTuple):
    vectors: Vectors  # u_n = t_n / |t_n|; zero for a dead channel
    gain: Spectrum  # g_n = h_n^H M_n^-1 h_n
    direct: Spectrum  # |u_n^H h_n|^2


@inline
def _absorb(upper: Lanes, scale: Lanes, h: Lanes, load: Lane, t: Lanes) -> Lane:
    """Set t = M^-1 h and return h^H t; then M += load h h^H. `upper` holds U's columns one after another."""
    gain, shrink, start = single(0.0), single(1.0), 0
    for j in range(len(h)):
        f = h[j]
        for i in range(j):
            f += conj(upper[start + i]) * h[i]
        v = scale[j] * f
        pull = conj(f) * (load * shrink)
        before = 1.0 + load * gain
        gain += scale[j] * abs2(f)
        shrink = 1.0 / (1.0 + load * gain)
        scale[j] *= before * shrink
        for i in range(j):
            u = upper[start + i]
            upper[start + i] = u - t[i] * pull
            t[i] += u * v
        t[j] = v
        start += j
    return gain


@inline
def _to_unit(t: Lanes, gain: Lane, out: Lanes) -> Lane:
    """Set out = t / |t| and return |out^H h|^2. At a huge gain |t|^2 would overflow, so t shrinks first."""
    shrink = 1.0 / max(gain, 1.0)
    for i in range(len(t)):
        out[i] = t[i] * shrink
    amplitude = gain * shrink * normalise(out, out)
    return amplitude * amplitude


@inline
def _copy(upper: Lanes, scale: Lanes, source: int, target: int) -> None:
    for i in range(upper.shape[1]):
        upper[target, i] = upper[source, i]
    for i in range(scale.shape[1]):
        scale[target, i] = scale[source, i]


@kernel
def _mmse(work: Work, vectors: Any, spectra: Any, order: Any, linear: bool) -> None:
    channels, extra, out = complex_lanes(vectors[0]), complex_lanes(vectors[1]), complex_lanes(vectors[2])
    loads, extra_loads, diagonal = real_lanes(spectra[0]), real_lanes(spectra[1]), real_lanes(spectra[2])
    gains, direct = real_lanes(spectra[3]), real_lanes(spectra[4])
    users, lines = channels.shape[1:]
    levels = 2 + int(np.log2(users)) if linear else 1
    upper = complex_scratch(levels, lines * (lines - 1) // 2, np.float32)
    scale = real_scratch(levels, lines, np.float32)
    t = complex_scratch(1, lines, np.float32)[0]

    for b in claimed(work):
        for i in range(upper.shape[1]):
            upper[0, i] = zero_like(upper[0, i])
        for i in range(lines):
            scale[0, i] = 1.0 / diagonal[i, b]
        for m in range(extra.shape[1]):
            _absorb(upper[0], scale[0], extra[b, m], extra_loads[m, b], t)

        for rank in range(users - 1, -1, -1):
            # Linear: "all but n" by halving. Level l has absorbed every user outside [low, high), and is
            # shared by the users inside, so the sweep costs N log N updates.
            level, low, high = 0, 0, users
            while linear and high - low > 1:
                middle = (low + high) // 2
                siblings = range(middle, high) if rank < middle else range(low, middle)
                level += 1
                low, high = (low, middle) if rank < middle else (middle, high)
                if rank == high - 1:
                    _copy(upper, scale, level - 1, level)
                    for other in siblings:
                        m = order[other]
                        _absorb(upper[level], scale[level], channels[b, m], loads[m, b], t)
            n = order[rank]
            gain = _absorb(upper[level], scale[level], channels[b, n], loads[n, b], t)
            gains[n, b], direct[n, b] = gain, _to_unit(t, gain, out[b, n])


@lru_cache(64)
def _no_extra(width: int, lines: int) -> tuple[Vectors, Spectrum]:
    return Vectors.empty(width, 0, lines), aligned(0, width)


@lru_cache(64)
def _ranking(order: tuple[int, ...] | None, users: int) -> Indices:
    if order is not None and sorted(order) != list(range(users)):
        raise ValueError("the order does not fit the channels")
    return np.array(order or range(users), np.int64)


def mmse(
    channels: Vectors,
    loads: ArrayLike,
    diagonal: ArrayLike,
    order: Indices | None,
    extra: tuple[Vectors, Spectrum] | None = None,
) -> Filters:
    """Every user's filter on every tone.

    Users later in `order` disturb; with None (a linear transceiver) all others do. `extra` vectors, with
    their loads, disturb everyone.
    """
    users, lines, width = channels.count, channels.lines, channels.width
    others, other_loads = extra or _no_extra(width, lines)
    if others.width != width or others.lines != lines:
        raise ValueError("the extra vectors do not fit the channels")
    ranked = _ranking(None if order is None else tuple(np.asarray(order).tolist()), users)
    filters, gain, direct = Vectors.empty(width, users, lines), aligned(users, width), aligned(users, width)
    vectors = channels.memory, others.memory, filters.memory
    other_loads = checked(other_loads, others.count, width) if extra else other_loads
    spectra = checked(loads, users, width), other_loads, checked(diagonal, lines, width), gain, direct
    share(_mmse, width // WIDTH, 2 * users * lines * lines, vectors, spectra, ranked, order is None)
    return Filters(filters, gain, direct)


@kernel
def _matched(work: Work, channels_: Any, diagonal_: Any, out_: Any, gains_: Any, direct_: Any) -> None:
    channels, out = complex_lanes(channels_), complex_lanes(out_)
    diagonal, gains, direct = real_lanes(diagonal_), real_lanes(gains_), real_lanes(direct_)
    users, lines = channels.shape[1:]
    inverse = real_scratch(1, lines, np.float32)[0]
    for b in claimed(work):
        for i in range(lines):
            inverse[i] = 1.0 / diagonal[i, b]
        for n in range(users):
            gain = single(0.0)
            for i in range(lines):
                out[b, n, i] = channels[b, n, i] * inverse[i]
                gain += abs2(channels[b, n, i]) * inverse[i]
            gains[n, b], direct[n, b] = gain, _to_unit(out[b, n], gain, out[b, n])


def matched(channels: Vectors, diagonal: ArrayLike) -> Filters:
    """`mmse` with no loads, in N^2 operations for each tone instead of N^3."""
    users, lines, width = channels.count, channels.lines, channels.width
    result = Filters(Vectors.empty(width, users, lines), aligned(users, width), aligned(users, width))
    arguments = (
        channels.memory,
        checked(diagonal, lines, width),
        result.vectors.memory,
        result.gain,
        result.direct,
    )
    share(_matched, len(channels.memory), 4 * users * lines, *arguments)
    return result
