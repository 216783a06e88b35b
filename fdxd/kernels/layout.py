"""How per-tone data lies in memory for the kernels, and the ways in and out.

A *spectrum* is a plain float32 array (lines, width): the tones, padded to whole blocks with tones that
carry nothing. `Vectors` and `Coupling` hold a matrix for each tone and are opaque outside this package.
"""

import copy
import ctypes
import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.kernels.jit import kernel
from fdxd.kernels.lanes import WIDTH, abs2, complex_lanes, real_lanes
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.transpose import to_lanes, to_rows

Spectrum = NDArray[np.float32]
Indices = NDArray[np.int64]
T = TypeVar("T")

_REMEMBERED = 5  # results for one set of numbers: the most that one iteration needs
_stamps = itertools.count()


def blocks_for(tones: int) -> int:
    return -(-tones // WIDTH)


def aligned(*shape: int) -> NDArray[np.float32]:
    """Uninitialised float32 memory that starts on a cache line."""
    count = math.prod(shape)
    memory = np.empty(count + WIDTH, np.float32)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % 64 // 4
    return memory[skip : skip + count].reshape(shape)


def spectrum(values: ArrayLike, padding: float = 0.0) -> Spectrum:
    """The spectrum that holds `values`, which are (tones, lines)."""
    tones, lines = np.shape(values)
    result = aligned(lines, blocks_for(tones) * WIDTH)
    result[:, :tones], result[:, tones:] = np.transpose(values), padding
    return result


def take_tones(values: Spectrum, tones: Indices, padding: float = 0.0) -> Spectrum:
    """The spectrum of these tones (positions, which may repeat) alone."""
    return spectrum(values[:, tones].T, padding)


def floats(values: ArrayLike) -> NDArray[np.float32]:
    """The one array type that the kernels are compiled for."""
    result = np.ascontiguousarray(values, np.float32)
    return result if result.flags.writeable else result.copy()


@cache
def _placing(rows: int, columns: int, adjoint: bool) -> tuple[Indices, NDArray[np.float32]]:
    """For each float of a block, in order: its place in a C-ordered complex matrix, and its sign."""
    place = np.arange(rows * columns * 2).reshape(rows, columns, 2)
    sign = np.tile(np.array([1, -1 if adjoint else 1], np.float32), rows * columns)
    return (place if adjoint else place.transpose(1, 0, 2)).flatten(), sign


@kernel
def _square(work: Work, vectors_: Any, out_: Any) -> None:
    vectors, out = complex_lanes(vectors_), real_lanes(out_)
    for b in claimed(work):
        for entry in range(vectors.shape[1]):
            out[b, entry, 0] = abs2(vectors[b, entry])


@kernel
def _move(source: Any, source_tones: Any, target: Any, target_tones: Any) -> None:
    for row in range(len(source_tones)):
        from_block, from_lane = divmod(source_tones[row], WIDTH)
        to_block, to_lane = divmod(target_tones[row], WIDTH)
        for entry in range(source.shape[1]):
            target[to_block, entry, to_lane] = source[from_block, entry, from_lane]


class _Blocked:
    def __init__(self, data: NDArray[np.float32]) -> None:
        self.data = data  # (blocks, ..., WIDTH)
        self._changed()

    def _changed(self) -> None:
        self.stamp = next(_stamps)  # the same stamp means the same numbers
        self.word_bits = 0  # if they are known to be rounded to a word length
        self._remembered: dict[tuple[str, object], Any] = {}

    def remembered(self, name: str, key: object, compute: Callable[[], T]) -> T:
        """`compute()`, or its earlier result for this key if these numbers have not changed since."""
        if (name, key) not in self._remembered:
            if len(self._remembered) >= _REMEMBERED:
                del self._remembered[next(iter(self._remembered))]
            self._remembered[name, key] = compute()
        return self._remembered[name, key]

    def recalled(self, name: str) -> Any:
        """What is remembered under this name with no key, or None."""
        return self._remembered.get((name, None))

    @property
    def width(self) -> int:
        return len(self.data) * WIDTH

    def _like(self, blocks: int) -> Self:
        other = copy.copy(self)
        _Blocked.__init__(other, aligned(blocks, *self.data.shape[1:]))
        return other

    def copy(self) -> Self:
        other = self._like(len(self.data))
        other.data[:] = self.data
        return other

    def take(self, tones: Indices) -> Self:
        """These tones (positions, which may repeat) alone."""
        taken = self._like(blocks_for(len(tones)))
        taken.data[-1] = 0
        taken.put(np.arange(len(tones)), self, tones)
        taken.word_bits = self.word_bits
        return taken

    def put(self, tones: Indices, source: Self, source_tones: Indices) -> None:
        """Overwrite `tones` with `source_tones` of `source`."""
        if len(tones) != len(source_tones) or source.data.shape[1:] != self.data.shape[1:]:
            raise ValueError("source and target do not match")
        flat_source, flat_target = (d.reshape(len(d), -1, WIDTH) for d in (source.data, self.data))
        _move(flat_source, source._checked(source_tones), flat_target, self._checked(tones))
        self._changed()

    def _checked(self, tones: Indices) -> Indices:
        if len(tones) and not 0 <= tones.min() <= tones.max() < self.width:
            raise IndexError(f"a tone position is outside 0 to {self.width - 1}")
        return np.array(tones, np.int64)


class Vectors(_Blocked):
    """For each tone, `count` complex vectors with one entry for each line: channels, beams or filters."""

    @property
    def count(self) -> int:
        return self.data.shape[1]

    @property
    def lines(self) -> int:
        return self.data.shape[2]

    @classmethod
    def empty(cls, tones: int, count: int, lines: int) -> Self:
        return cls(aligned(blocks_for(tones), count, lines, 2, WIDTH))

    @classmethod
    def of(cls, matrices: ArrayLike, adjoint: bool = False) -> Self:
        """The columns of `matrices` (tones, lines, count), or of their conjugate transposes."""
        tones, rows, columns = np.shape(matrices)
        packed = cls.empty(tones, *((rows, columns) if adjoint else (columns, rows)))
        entries = np.require(matrices, np.complex64, ["C", "A"]).view(np.float32).reshape(tones, -1)
        to_lanes(entries, *_placing(rows, columns, adjoint), packed.data.reshape(len(packed.data), -1, WIDTH))
        return packed

    def matrices(self, tones: int) -> NDArray[np.complex64]:
        """A read-only array (tones, lines, count) with the vectors as columns. It never changes."""

        def unpack() -> NDArray[np.complex64]:
            place = _placing(self.lines, self.count, False)[0]
            rows = to_rows(self.data.reshape(len(self.data), -1, WIDTH), place)
            rows.flags.writeable = False
            return rows.view(np.complex64).reshape(-1, self.lines, self.count)[:tones]

        return self.remembered("matrices", tones, unpack)

    def clear(self, vectors: ArrayLike = (), lines: ArrayLike = ()) -> None:
        """Zero these vectors, and these lines' entries in every vector."""
        self.data[:, np.asarray(vectors, int)] = 0
        self.data[:, :, np.asarray(lines, int)] = 0
        self._changed()

    def _by_entry(self, values: NDArray[Any]) -> NDArray[Any]:
        """(lines, width), shaped to combine with every vector."""
        return values.reshape(self.lines, -1, WIDTH).transpose(1, 0, 2)[:, None, :, None, :]

    def uses_lines(self, where: NDArray[np.bool_]) -> bool:
        """Whether any vector has an entry, however small, on these lines and tones."""
        return bool(((self.data != 0).any(axis=1, keepdims=True) & self._by_entry(where)).any())

    def keep_lines(self, keep: Spectrum) -> None:
        """Multiply each line's entry in every vector by `keep`, which is 0 or 1 on each tone."""
        self.data *= self._by_entry(keep)
        self._changed()

    def joined(self, other: Self) -> Self:
        """These vectors, then the other's."""
        return type(self)(np.concatenate([self.data, other.data], axis=1))


class Coupling(_Blocked):
    """For each tone, a real matrix of power gains, [victim, source]. Only the pairs that count are stored."""

    def __init__(self, blocks: int, counted: NDArray[np.bool_]) -> None:
        super().__init__(aligned(blocks, int(counted.sum()), WIDTH))
        self.slot = np.where(counted, counted.cumsum().reshape(counted.shape) - 1, -1)  # place in a block

    @classmethod
    def of(cls, matrices: ArrayLike) -> Self:
        """The squared magnitudes of `matrices` (tones, lines, lines)."""
        return cls.squares(Vectors.of(matrices, adjoint=True))

    @classmethod
    def squares(cls, rows: Vectors) -> Self:
        """[n, i] is the squared magnitude of entry i of vector n."""
        gains = cls(blocks := len(rows.data), np.ones((rows.count, rows.lines), bool))
        share(_square, blocks, gains.slot.size, rows.data.reshape(blocks, -1, 2, WIDTH), gains.data)
        return gains

    def matrices(self, tones: int) -> NDArray[np.float32]:
        """A new array (tones, victim, source)."""
        dense = np.zeros((len(self.data), WIDTH, *self.slot.shape), np.float32)
        dense[:, :, self.slot >= 0] = self.data.mT
        return dense.reshape(-1, *self.slot.shape)[:tones]


def checked(values: ArrayLike, rows: int, width: int) -> Spectrum:
    """`values` as a spectrum (rows, width), broadcast if need be. Kernels check no bounds themselves."""
    return floats(values if np.shape(values) == (rows, width) else np.broadcast_to(values, (rows, width)))
