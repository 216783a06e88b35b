"""Beams and filters in the fixed-point numbers that hardware holds."""

from typing import Any

import numpy as np

from fdxd.kernels.jit import kernel
from fdxd.kernels.lanes import WIDTH, fabs, real_lanes, rint, single, where
from fdxd.kernels.layout import Spectrum, Vectors, aligned
from fdxd.kernels.threads import Work, claimed, share


@kernel
def _round(work: Work, parts_: Any, top: np.float32, step: np.float32, out_: Any, shrink_: Any) -> None:
    parts, out, shrink = real_lanes(parts_), real_lanes(out_), real_lanes(shrink_)
    for b in claimed(work):
        for n in range(parts.shape[1]):
            peak = single(0.0)
            for i in range(parts.shape[2]):
                peak = max(peak, fabs(parts[b, n, i, 0]))
            peak = where(peak > 1e-18, peak, 1.0)
            steps = top / peak
            for i in range(parts.shape[2]):
                out[b, n, i, 0] = min(max(rint(parts[b, n, i, 0] * steps), -top), top) * step
            shrink[n, b] = (peak / (top * step)) * (peak / (top * step))


def rounded(vectors: Vectors, word_bits: int) -> tuple[Vectors, Spectrum | float]:
    """Each vector stretched until its largest part fills the word, with all parts multiples of 2^(1 - bits).

    Also returns the factor on a beam's PSD that undoes the stretch.
    """
    if vectors.word_bits == word_bits:
        return vectors, 1.0

    def compute() -> tuple[Vectors, Spectrum]:
        out, shrink = (
            Vectors.empty(vectors.width, vectors.count, vectors.lines),
            aligned(vectors.count, vectors.width),
        )
        whole = np.float32(2.0 ** (word_bits - 1))
        top = np.floor(np.nextafter(whole, np.float32(0)))
        source, target = (
            each.memory.reshape(len(out.memory), out.count, -1, WIDTH) for each in (vectors, out)
        )
        share(_round, len(source), 2 * out.count * out.lines, source, top, 1 / whole, target, shrink)
        out.word_bits = word_bits
        return out, shrink

    return vectors.remembered("rounded", word_bits, compute)
