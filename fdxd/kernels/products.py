"""Matrix products on every tone."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import (
    Lane,
    Lanes,
    abs2,
    alike,
    complex_lanes,
    conj,
    double,
    real_lanes,
    single,
    sqrt,
    where,
    zero_like,
)
from fdxd.kernels.layout import Coupling, Spectrum, Vectors, aligned, checked, floats
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.vectors import dot, normalise


@inline
def _coupled(gains: Lanes, slot: Any, values: Lanes) -> Lane:
    summed = single(0.0)
    for m in range(len(values)):
        if slot[m] >= 0:
            summed += gains[slot[m], 0] * values[m]
    return summed


@kernel
def _couple(work: Work, gains_: Any, slot: Any, values_: Any, out_: Any) -> None:
    gains, values, out = real_lanes(gains_), real_lanes(values_), real_lanes(out_)
    for b in claimed(work):
        for n in range(len(out)):
            out[n, b] = _coupled(gains[b], slot[n], values[:, b])


@kernel
def _couple_onto(work: Work, gains_: Any, slot: Any, spectra: Any) -> None:
    gains, views = real_lanes(gains_), alike(spectra)
    out, values = views[0], views[1]
    for b in claimed(work):
        for n in range(len(out)):
            summed = _coupled(gains[b], slot[n], values[:, b])
            for base in range(2, len(views)):
                summed += views[base][n, b]
            out[n, b] = summed


@kernel
def _weigh(work: Work, vectors_: Any, values_: Any, over_vectors: bool, out_: Any) -> None:
    vectors, values, out = complex_lanes(vectors_), real_lanes(values_), real_lanes(out_)
    for b in claimed(work):
        for n in range(len(out)):
            summed = single(0.0)
            for m in range(len(values)):
                summed += abs2(vectors[b, m, n] if over_vectors else vectors[b, n, m]) * values[m, b]
            out[n, b] = summed


@kernel
def _transform(work: Work, columns_: Any, vectors_: Any, adjoint: bool, out_: Any) -> None:
    columns, vectors, out = complex_lanes(columns_), complex_lanes(vectors_), complex_lanes(out_)
    count, lines = vectors.shape[1:]
    for b in claimed(work):
        for n in range(count):
            for i in range(lines):
                summed = zero_like(double(vectors[b, n, i]))
                for j in range(lines):
                    entry = conj(columns[b, i, j]) if adjoint else columns[b, j, i]
                    summed += double(entry) * vectors[b, n, j]
                out[b, n, i] = single(summed)


def couple(gains: Coupling, values: ArrayLike, transposed: bool = False) -> Spectrum:
    """For each victim, the sum over sources of gain times value; or the other way round."""
    out, slot = aligned(len(gains.slot), gains.width), gains.transposed_slot if transposed else gains.slot
    share(
        _couple,
        len(gains.memory),
        2 * gains.memory.shape[1],
        gains.memory,
        slot,
        checked(values, *out.shape),
        out,
    )
    return out


def couple_onto(bases: tuple[Spectrum, ...], gains: Coupling, values: Spectrum) -> Spectrum:
    """`couple`, plus each of `bases`."""
    out = aligned(len(gains.slot), gains.width)
    spectra = out, floats(values), *map(floats, bases)
    share(_couple_onto, len(gains.memory), 2 * gains.memory.shape[1], gains.memory, gains.slot, spectra)
    return out


def keep_squares(beams: Vectors) -> None:
    """For beams that stay: the two functions below then read their squared magnitudes, half the memory."""
    beams.remembered("squares", None, lambda: Coupling.squares(beams))


def wire_psd(beams: Vectors, psd: ArrayLike) -> Spectrum:
    """Equation (9): for each line i, the sum over beams n of psd_n |t_n[i]|^2."""
    if squares := beams.recalled("squares"):
        return couple(squares, psd, transposed=True)
    out, psd = aligned(beams.lines, beams.width), checked(psd, beams.count, beams.width)
    share(_weigh, len(beams.memory), 2 * beams.count * beams.lines, beams.memory, psd, True, out)
    return out


def quadratic(vectors: Vectors, diagonal: ArrayLike) -> Spectrum:
    """For each vector, t_n^H diag(diagonal) t_n."""
    if squares := vectors.recalled("squares"):
        return couple(squares, diagonal)
    out, diagonal = aligned(vectors.count, vectors.width), checked(diagonal, vectors.lines, vectors.width)
    share(
        _weigh, len(vectors.memory), 2 * vectors.count * vectors.lines, vectors.memory, diagonal, False, out
    )
    return out


def transform(columns: Vectors, vectors: Vectors, adjoint: bool = False) -> Vectors:
    """E t_n, or E^H t_n, for the square matrix E with these columns; summed in double precision."""
    if columns.memory.shape[:3] != (len(vectors.memory), vectors.lines, vectors.lines):
        raise ValueError("the matrix does not fit the vectors")

    def compute() -> Vectors:
        out = Vectors.empty(vectors.width, vectors.count, vectors.lines)
        cost = 2 * vectors.count * vectors.lines**2
        share(_transform, len(out.memory), cost, columns.memory, vectors.memory, adjoint, out.memory)
        return out

    return vectors.remembered("transform", (columns.stamp, adjoint), compute)


@kernel
def _blend(work: Work, old_: Any, new_: Any, step: np.float32, out_: Any) -> None:
    old, new, out = complex_lanes(old_), complex_lanes(new_), complex_lanes(out_)
    for b in claimed(work):
        for n in range(old.shape[1]):
            overlap = dot(old[b, n], new[b, n])
            turn = overlap * where(abs2(overlap) > 1e-20, (1 - step) / sqrt(abs2(overlap)), 0.0)
            for i in range(old.shape[2]):
                out[b, n, i] = old[b, n, i] * turn + new[b, n, i] * step
            normalise(out[b, n], out[b, n])


def blend(old: Vectors, new: Vectors, step: float) -> Vectors:
    """Algorithm 3, line 10: unit vectors along (1 - step) old + step new, with their phases aligned first."""
    if old.memory.shape != new.memory.shape:
        raise ValueError("the vectors differ in shape")
    out = Vectors.empty(old.width, old.count, old.lines)
    share(
        _blend,
        len(out.memory),
        4 * old.count * old.lines,
        old.memory,
        new.memory,
        np.float32(step),
        out.memory,
    )
    return out
