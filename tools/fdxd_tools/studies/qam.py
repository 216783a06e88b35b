"""QAM on a square that a modulo can fold: all of a grid for even bits, and a checkerboard for odd ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Qam:
    """A constellation for each entry of `bits` and `psd`. Symbols have one further axis, for time.

    Within, a point is a complex number whose parts are whole and run from 0 to `side` - 1.
    """

    def __init__(self, bits: Array, psd: Array) -> None:
        bits = bits.astype(int)[..., None]
        self._odd, self._side, self._loaded = bits % 2, 2 ** ((bits + 1) // 2), bits > 0
        self._centre = (self._side - 1) / 2 * (1 + 1j)
        self._step = np.sqrt(np.where(self._loaded, 6 * psd[..., None] / np.maximum(self._side**2 - 1, 1), 1))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Random symbols whose mean power is the PSD; zero where there are no bits."""
        real, imag = (rng.random((2, *self._side.shape[:-1], count)) * self._side).astype(int)
        imag ^= (real ^ imag) & self._odd
        return (real + 1j * imag - self._centre) * self._step

    def dither(self, rng: np.random.Generator, count: int) -> Array:
        """Random offsets that fill the square evenly."""
        real, imag = rng.random((2, *self._side.shape[:-1], count)) - 0.5
        return (real + 1j * imag) * self._side * self._step * self._loaded

    def fold(self, values: Array) -> Array:
        """The modulo: into the constellation's square, by whole multiples of its width."""
        width = self._side * self._step
        return (values - width * np.round(values / width)) * self._loaded

    def decide(self, values: Array) -> Array:
        """The nearest point of the grid continued without end. Past the edge that is always an error."""
        grid = values / self._step + self._centre
        turn = np.where(self._odd, 1 + 1j, 1)  # a checkerboard is a square grid turned by 45 degrees
        return (np.round(grid / turn) * turn - self._centre) * self._step * self._loaded

    def differ(self, first: Array, second: Array) -> Array:
        return abs(first - second) > self._step / 2
