"""Operations on one vector of lanes, for use inside kernels."""

from fdxd.kernels.jit import inline
from fdxd.kernels.lanes import Lane, Lanes, abs2, conj, plus_product, sqrt, where

_TINY = 1e-34  # a vector with a smaller squared norm belongs to a dead channel


@inline
def dot(a: Lanes, b: Lanes) -> Lane:
    """a^H b, at the higher precision of the two."""
    product = conj(a[0]) * b[0]
    for i in range(1, len(a)):
        product += conj(a[i]) * b[i]
    return product


@inline
def two_dots(a: Lanes, p: Lanes, q: Lanes) -> tuple[Lane, Lane]:
    """a^H p and a^H q. Neither sum waits for the other, and both fit in registers."""
    one, two = conj(a[0]) * p[0], conj(a[0]) * q[0]
    for i in range(1, len(a)):
        entry = conj(a[i])
        one, two = plus_product(one, entry, p[i]), plus_product(two, entry, q[i])
    return one, two


@inline
def norm2(a: Lanes) -> Lane:
    squares = abs2(a[0])
    for i in range(1, len(a)):
        squares += abs2(a[i])
    return squares


@inline
def normalise(a: Lanes, out: Lanes) -> Lane:
    """Set out = a / |a| and return 1 / |a|; both are zero where a is."""
    squares = norm2(a)
    shrink = where(squares < _TINY, 0.0, 1.0 / sqrt(squares))
    for i in range(len(a)):
        out[i] = a[i] * shrink
    return shrink
