"""Between SINRs and bits: equation (11), and its converse for the margins.

Behind a precoder's modulo, a constellation of b bits has only the share 1 - 4^-ceil(b / 2) of the PSD, and so
of the SINR. That share steps up after each even b, so 2.1 bits need less SINR than 2 do.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.crosstalk import ROUNDING
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import Lane, alike, double, exponent, real_lanes, rint, total, two_to, where
from fdxd.kernels.layout import aligned

Floats = NDArray[np.float32]
PerLine = NDArray[np.float64]

_LN2, _ROOT2 = math.log(2), math.sqrt(2)
_DOWN = 1


@inline
def log2(x: Lane) -> Lane:
    """Of a positive number, to a few units in the last place. NaN and infinity give NaN."""
    whole = exponent(min(x, 1e37) * _ROOT2)
    near_one = x * two_to(0.0 - whole)
    z = (near_one - 1.0) / (near_one + 1.0)  # ln is 2 artanh z
    zz = z * z
    return whole + z * (2 / _LN2) * (1.0 + zz * (1 / 3 + zz * (1 / 5 + zz * (1 / 7 + zz * (1 / 9)))))


@inline
def exp2(x: Lane) -> Lane:
    """Of a number from 0 to 127."""
    whole = rint(x)
    y = (x - whole) * _LN2
    tail = 1 / 24 + y * (1 / 120 + y * (1 / 720 + y * (1 / 5040)))
    return two_to(whole) * (1.0 + y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * tail))))


@inline
def _share(pairs: Lane) -> Lane:
    """Of the PSD, for a square constellation with so many pairs of bits; at least one pair counts."""
    return 1.0 - two_to(-2.0 * min(max(pairs, 1.0), 32.0))


@inline
def _ceil(x: Lane) -> Lane:
    return rint(x) + where(rint(x) < x, 1.0, 0.0)


@inline
def needed(bits: Lane, modulo: bool) -> Lane:
    """The SINR over the gap that these bits need."""
    plain = exp2(bits) - 1.0
    return plain / _share(_ceil(0.5 * bits)) if modulo else plain


@inline
def _behind_modulo(ratio: Lane) -> Lane:
    """What counts of an SINR over the gap. 2k bits need 4^k, and the next share holds from there on."""
    ratio = ratio * (1 - 4 * ROUNDING)  # rounding must not lift it over a step
    return ratio * _share(_ceil(0.5 * (exponent(ratio) + 1.0)))


@kernel
def _carried(sinrs_: Any, gap: Any, max_bits: Any, modulo: bool, bits_: Any, sums: Any) -> None:
    for way in range(len(sinrs_)):
        sinrs, bits, gap, max_bits = alike((sinrs_[way], bits_[way], gap, max_bits))
        for n in range(len(sinrs)):
            summed, per_gap = double(0.0), 1 / gap[n]
            for b in range(sinrs.shape[1]):
                ratio = sinrs[n, b] * per_gap
                if modulo and way == _DOWN:
                    ratio = _behind_modulo(ratio)
                ratio += 1 - 4 * ROUNDING  # the sum may round up
                bits[n, b] = min(log2(max(ratio, 1.0)), max_bits[n])
                summed += bits[n, b]
            sums[way, n] = total(summed)


def carried(
    sinrs: Floats, gap: PerLine, max_bits: PerLine, modulo: bool = False
) -> tuple[Floats, NDArray[np.float64]]:
    """Equation (11) under the cap for (direction, line, tone), and its sums over the tones. NaN stays.

    With `modulo`, the downstream gets the most bits for which every smaller loading is carried too.
    """
    bits, sums = aligned(*sinrs.shape), np.empty(sinrs.shape[:2])
    _carried(sinrs, gap, max_bits, modulo, bits, sums)
    return bits, sums


@kernel
def _margins(bits_: Any, sinrs_: Any, modulo: bool, out_: Any) -> None:
    bits, sinrs, out = real_lanes(bits_), real_lanes(sinrs_), real_lanes(out_)
    for way in range(len(out)):
        for n in range(out.shape[1]):
            for b in range(out.shape[2]):
                loaded = bits[way, n, b]
                ratio = sinrs[way, n, b] / needed(loaded, modulo and way == _DOWN)
                out[way, n, b] = where(loaded < 1.0, np.inf, ratio)


def margins(bits: Floats, sinrs: Floats, modulo: bool = False) -> Floats:
    """Each SINR over what its bits would need with no gap; infinite where there is less than a bit."""
    if bits.shape != sinrs.shape:
        raise ValueError("the bits and the SINRs differ in shape")
    _margins(bits, sinrs, modulo, out := aligned(*bits.shape))
    return out
