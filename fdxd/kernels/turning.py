"""Turns each NT's paths in an estimate, a tone at a time, so that a kernel needs no turned copy of it.

Matrices are (tones, receiver, transmitter), as in messages. An NT's paths are a row downstream, and a column
upstream.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.jit import inline
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.rows import load, store, swapped_pairs

ByNt = NDArray[np.complex64]  # (tones, NT)


class Turning(NamedTuple):
    """What an estimate is to be multiplied by before it is used."""

    factors: ByNt  # for each of its tones; with no tones, it is used as it is
    is_downstream: bool  # so that an NT's paths are a row

    def require_fit(self, estimate: NDArray[Any]) -> None:
        """Kernels check no bounds themselves."""
        if len(self.factors) and self.factors.shape != estimate.shape[:2]:
            raise ValueError("the factors do not fit the estimate")


def unturned(is_downstream: bool) -> Turning:
    return Turning(np.zeros((0, 0), np.complex64), is_downstream)


class Turned(NamedTuple):
    """One turned tone. Complex numbers are pairs of floats, and all is padded by a lane."""

    tone: Any  # [0, receiver, float]
    cosines: Any  # [float]: each column's factor's real part, twice
    sines: Any  # [float]: its imaginary part, negated and then as it is
    signs: Any  # [float]: -1 and 1 in turn


@partial(inline, allocates=True)
def new_turned(lines: int) -> Turned:
    signs = np.ones(WIDTH, np.float32)
    signs[::2] = -1
    return Turned(
        tone=np.zeros((2 + WIDTH // (2 * lines * lines), lines, 2 * lines), np.float32),
        cosines=np.zeros(2 * lines + WIDTH, np.float32),
        sines=np.zeros(2 * lines + WIDTH, np.float32),
        signs=signs,
    )


@inline
def turn_tone(estimate: Any, k: int, turning: Turning, out: Turned) -> None:
    """Set `out.tone` to tone k of the estimate, which is given as floats, times its factors."""
    _, lines, floats = estimate.shape
    factors = turning.factors[k]
    if not turning.is_downstream:
        for m in range(lines):
            out.cosines[2 * m] = out.cosines[2 * m + 1] = factors[m].real
            out.sines[2 * m] = -factors[m].imag
            out.sines[2 * m + 1] = factors[m].imag
    signs = load(out.signs, 0, WIDTH)
    for n in range(lines):
        for i in range(0, floats, WIDTH):
            value = load(estimate, (k * lines + n) * floats + i, floats - i)
            if turning.is_downstream:
                value = value * factors[n].real + swapped_pairs(value) * (signs * factors[n].imag)
            else:
                value = value * load(out.cosines, i, WIDTH) + swapped_pairs(value) * load(out.sines, i, WIDTH)
            store(out.tone, n * floats + i, WIDTH, value)  # the next row overwrites what is too much
