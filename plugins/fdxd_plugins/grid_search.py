"""Function ExhSearch of Algorithm 1: the exact maximum of (28) over the bit grid, one tone at a time.

A multiple-access channel enters through the principal minors of its Gram matrix G = H^H Sigma^-1 H, because

    det(I + S G) = sum over subsets A of users of minor(A) * product of s_m over A,

and user n's gain in (6) or (27) is the derivative of that by s_n over its value at s_n = 0, with only n's
disturbers present. Every term is positive, so nothing cancels, and a gain costs a handful of real operations.

Nothing that is pruned can be the maximum:
- One more bit never lowers anybody's power. So once a user's next bit costs more than it is worth even
  without interference, or breaks the mask, all higher loadings do too.
- The coupling term is never negative, so the two halves' values bound each pair.
- Against a given upstream, the dual half is worth no more than its users would be without FEXT.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import claimed, inline, kernel, share

Array = NDArray[np.float64]

_SETTLED = 1e-9
_MAX_ROUNDS = 2000  # a loading whose powers still rise by then is on the very edge of the feasible set
_LN_2 = np.log(2)


class Half(NamedTuple):
    """One multiple-access channel on K tones."""

    minors: Array  # (K, 2^N), by the bit mask of the subset
    disturbers: NDArray[np.int64]  # (N,) bit masks
    sequence: NDArray[np.int64]  # (N,) users after their disturbers, where that is possible
    weights: Array  # (K, N) per nat
    costs: Array  # (K, N) per unit of PSD
    tops: Array  # (K, N) the highest PSD


def half(gram: NDArray[Any], disturbers: NDArray[np.bool_], weights: Any, costs: Any, tops: Any) -> Half:
    tones, lines, _ = gram.shape
    minors = np.ones((tones, 2**lines))
    for size in range(1, lines + 1):
        for users in map(list, combinations(range(lines), size)):
            minors[:, sum(1 << n for n in users)] = np.maximum(
                np.linalg.det(gram[:, users][:, :, users]).real, 0
            )
    per_tone = (
        np.array(np.broadcast_to(values, (tones, lines)), float, order="C")
        for values in (weights, costs, tops)
    )
    return Half(minors, disturbers @ (1 << np.arange(lines)), np.argsort(disturbers.sum(axis=1)), *per_tone)


@inline
def _gain(minors: Any, n: int, present: int, psd: Any, products: Any) -> float:
    """`products` is room for the product of the PSDs in each subset of `present`."""
    slope, value, size = minors[1 << n], 1.0, 1
    weights, subsets = products
    weights[0], subsets[0] = 1.0, 0
    for m in range(len(psd)):
        if present >> m & 1:
            for i in range(size):
                weight, subset = weights[i] * psd[m], subsets[i] | 1 << m
                weights[size + i], subsets[size + i] = weight, subset
                slope += weight * minors[subset | 1 << n]
                value += weight * minors[subset]
            size *= 2
    return slope / value


@inline
def _invert(side: Half, k: int, sinr: Any, psd: Any, limit: Any, products: Any) -> bool:
    """Equation (29), repeated for a linear transceiver: raise `psd` to the least that gives `sinr`."""
    minors, ordered = side.minors[k], side.disturbers[side.sequence[0]] == 0
    for _ in range(_MAX_ROUNDS):
        settled = True
        for n in side.sequence:
            if sinr[n] > 0:
                needed = sinr[n] / _gain(minors, n, side.disturbers[n], psd, products)
                if not needed <= limit[n]:
                    return False
                settled &= needed - psd[n] <= _SETTLED * needed
                psd[n] = needed
        if settled or ordered:
            return True
    return False


@inline
def _alone(side: Half, k: int, n: int, price: float, gap: float, max_bits: int) -> tuple[int, float]:
    """User n's best loading if nobody disturbed it, and its value, with `price` on top of its cost."""
    worth, cost = side.weights[k, n] * _LN_2, (side.costs[k, n] + price) * gap / side.minors[k, 1 << n]
    bits, value = 0, 0.0
    while bits < max_bits and cost < worth:
        bits, value, cost = bits + 1, value + worth - cost, 2 * cost
    return bits, value


@inline
def _enumerate(side: Half, k: int, gap: float, highest: Any, limit: Any, room: Any, out: Any) -> int:
    """Count through the grid like an odometer, and return how many loadings were kept."""
    lines, weights, costs = len(side.sequence), side.weights[k], side.costs[k]
    bits, sinr, below, products = room  # below[n]: the PSDs with no bits after user n, a start from below
    values, psds = out
    count, n = 1, lines - 1
    while n >= 0:
        bits[n] += 1
        sinr[n] = gap * ((1 << bits[n]) - 1)
        if bits[n] > highest[n] or not _invert(side, k, sinr, below[n], limit, products):
            bits[n], sinr[n] = 0, 0.0
            n -= 1
            continue
        value = 0.0
        for m in range(lines):
            value += weights[m] * bits[m] * _LN_2 - costs[m] * below[n, m]
            psds[count, m] = below[n, m]
            for later in range(n + 1, lines):
                below[later, m] = below[n, m]
        values[count] = value
        count += value > 0
        n = lines - 1
    return count


@kernel
def _loadings(side: Half, k: int, gap: float, max_bits: int) -> tuple[Any, Any]:
    """Lines 9 to 12: the value and the PSDs of each loading that can matter, the best first."""
    lines, weights, costs = len(side.sequence), side.weights[k], side.costs[k]
    highest, size = np.zeros(lines, np.int64), 1
    for n in range(lines):
        highest[n] = _alone(side, k, n, 0.0, gap, max_bits)[0]
        size *= highest[n] + 1
    # A half that is worth less than silence never helps.
    limit = np.minimum(side.tops[k], (weights * highest).sum() * _LN_2 / costs)
    values, psds = np.zeros(size), np.zeros((size, lines))
    products = np.empty(1 << lines), np.empty(1 << lines, np.int64)
    room = np.zeros(lines, np.int64), np.zeros(lines), np.zeros((lines, lines)), products
    ranking = np.argsort(-values[: _enumerate(side, k, gap, highest, limit, room, (values, psds))])
    return values[ranking], psds[ranking]


@kernel
def _search(
    work: Any, first: int, up: Half, dual: Half, coupling: Any, gap: float, max_bits: int, out: Any
) -> None:
    best_values, best_up, best_dual = out
    lines = len(up.sequence)
    price = np.empty(lines)
    for offset in claimed(work):
        k = first + offset
        values_up, psds_up = _loadings(up, k, gap, max_bits)
        values_dual, psds_dual = _loadings(dual, k, gap, max_bits)
        by_user, pairs = psds_dual.T.copy(), np.empty(len(values_dual))
        best, reach = -1.0, len(values_dual)
        for i in range(len(values_up)):
            while reach and values_up[i] + values_dual[reach - 1] <= best:
                reach -= 1
            bound = values_up[i]
            for n in range(lines):
                price[n] = 0.0
                for m in range(lines):
                    price[n] += coupling[k, n, m] * psds_up[i, m]
                bound += _alone(dual, k, n, price[n], gap, max_bits)[1]
            if bound <= best:
                continue
            for j in range(reach):
                pairs[j] = values_up[i] + values_dual[j]
            for n in range(lines):
                next_price, psds = price[n], by_user[n]
                for j in range(reach):
                    pairs[j] -= next_price * psds[j]
            better = 0
            for j in range(reach):
                better += pairs[j] > best
            if better:
                j = int(np.argmax(pairs[:reach]))
                best = pairs[j]
                for n in range(lines):
                    best_up[k, n], best_dual[k, n] = psds_up[i, n], psds_dual[j, n]
        best_values[k] = best


def search(
    up: Half, dual: Half, coupling: Array, gap: float, max_bits: int, progress: Any
) -> tuple[Array, Array, Array]:
    """For each tone the maximum of (28), and the upstream and dual PSDs (K, N) that reach it."""
    tones, lines = up.weights.shape
    out = np.zeros(tones), np.zeros((tones, lines)), np.zeros((tones, lines))
    batch = 64 if lines <= 3 else 4
    for first in range(0, tones, batch):
        share(_search, min(batch, tones - first), 10**6, first, up, dual, coupling, gap, max_bits, out)
        progress(min(first + batch, tones) / tones)
    return out
