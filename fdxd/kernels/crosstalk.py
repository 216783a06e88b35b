"""Who hears whom: the sums of |a^H b|^2 in the SINRs (4) and (10) and in the prices (40)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.kernels.jit import kernel
from fdxd.kernels.lanes import (
    abs2,
    complex_lanes,
    complex_scratch,
    double,
    real_lanes,
    single,
    sqrt,
)
from fdxd.kernels.layout import Coupling, Indices, Spectrum, Vectors, aligned, checked
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.vectors import dot, norm2

ROUNDING = 2.0**-24  # the relative error of a number stored in single precision


def disturbers(lines: int, order: Indices | None) -> NDArray[np.bool_]:
    """[victim, source]: later lines in `order` disturb, or all others if it is None."""
    if order is None:
        return ~np.eye(lines, dtype=bool)
    rank = np.argsort(order)
    return rank[None, :] > rank[:, None]


@kernel
def _overhear(work: Work, listeners_: Any, sources_: Any, loads_: Any, counted: Any, out_: Any) -> None:
    listeners, sources = complex_lanes(listeners_), complex_lanes(sources_)
    loads, out = real_lanes(loads_), real_lanes(out_)
    for b in claimed(work):
        for n in range(listeners.shape[1]):
            heard = single(0.0)
            for m in range(sources.shape[1]):
                if counted[n, m]:
                    heard += loads[m, b] * abs2(dot(listeners[b, n], sources[b, m]))
            out[n, b] = heard


@kernel
def _bound(work: Work, listeners_: Any, sources_: Any, loads_: Any, counted: Any, out: Any) -> None:
    listeners, sources = complex_lanes(listeners_), complex_lanes(sources_)
    loads, signal, interference = real_lanes(loads_), real_lanes(out[0]), real_lanes(out[1])
    listener = complex_scratch(1, listeners.shape[2], np.float64)[0]
    for b in claimed(work):
        sent = single(0.0)
        for m in range(sources.shape[1]):
            sent += loads[m, b] * norm2(sources[b, m])
        for n in range(listeners.shape[1]):
            for i in range(len(listener)):
                listener[i] = double(listeners[b, n, i])
            heard = double(0.0)
            for m in range(sources.shape[1]):
                if counted[n, m]:
                    heard += loads[m, b] * abs2(dot(listener, sources[b, m]))
            own = loads[n, b] * abs2(dot(listener, sources[b, n]))
            # Cauchy-Schwarz on the rounding error of one operand, with room to spare.
            doubt = 1.1 * ROUNDING * sqrt(norm2(listeners[b, n])) * sqrt(sent)
            least, most = max(sqrt(single(own)) - doubt, 0.0), sqrt(single(heard)) + doubt
            signal[n, b], interference[n, b] = least * least, most * most


@kernel
def _cross_gains(work: Work, listeners_: Any, sources_: Any, out_: Any) -> None:
    listeners, sources, out = complex_lanes(listeners_), complex_lanes(sources_), real_lanes(out_)
    for b in claimed(work):
        for n in range(listeners.shape[1]):
            for m in range(sources.shape[1]):
                out[b, n, m, 0] = abs2(dot(listeners[b, n], sources[b, m]))


def _arguments(listeners: Vectors, sources: Vectors, loads: ArrayLike, counted: ArrayLike) -> tuple[Any, ...]:
    if (listeners.width, listeners.lines) != (sources.width, sources.lines):
        raise ValueError("listeners and sources differ in tones or lines")
    pairs = np.empty((listeners.count, sources.count), bool)
    pairs[:] = counted
    cost = int(pairs.sum()) * sources.lines
    loads = checked(loads, sources.count, sources.width)
    return len(sources.data), cost, listeners.data, sources.data, loads, pairs


def overhear(listeners: Vectors, sources: Vectors, loads: ArrayLike, counted: ArrayLike) -> Spectrum:
    """For each listener n, the sum over the sources m with counted[n, m] of loads_m |a_n^H b_m|^2."""
    out = aligned(listeners.count, listeners.width)
    share(_overhear, *_arguments(listeners, sources, loads, counted), out)
    return out


def overhear_bounds(
    listeners: Vectors, sources: Vectors, loads: ArrayLike, counted: ArrayLike
) -> tuple[Spectrum, Spectrum]:
    """A lower bound on loads_n |a_n^H b_n|^2 and an upper bound on `overhear`.

    The products are taken in double precision, because a null is a difference of large terms. The bounds
    hold even if one of the two operands was rounded to single precision.
    """
    if listeners.count != sources.count:
        raise ValueError("each listener needs a source of its own")
    out = aligned(listeners.count, listeners.width), aligned(listeners.count, listeners.width)
    share(_bound, *_arguments(listeners, sources, loads, counted), out)
    return out


def cross_gains(listeners: Vectors, sources: Vectors) -> Coupling:
    """|a_n^H b_m|^2 for every listener n and source m."""
    out = aligned(len(listeners.data), listeners.count, sources.count, listeners.data.shape[-1])
    share(_cross_gains, *_arguments(listeners, sources, 0.0, True)[:4], out)
    return Coupling(out)
