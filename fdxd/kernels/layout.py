"""How per-tone data lies in memory for the kernels, and the ways in and out.

A *spectrum* is a plain float32 array (lines, width): the tones, padded to whole blocks with tones that
carry nothing. `Vectors` and `Coupling` hold a matrix for each tone and are opaque outside this package.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import cache, cached_property, lru_cache, partial
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.kernels.jit import kernel
from fdxd.kernels.lanes import WIDTH, abs2, complex_lanes, real_lanes
from fdxd.kernels.moves import gather_columns, move_columns, move_lanes, transpose_columns
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.transpose import to_lanes, to_matrices
from fdxd.model.frozen import copied, read_only
from fdxd.model.positions import span

Spectrum = NDArray[np.float32]
Indices = NDArray[np.int64]

_REMEMBERED = 5  # results for one set of numbers: the most that one iteration needs
_WORTH_ALIGNING = 16384  # floats
_FLOAT, _POSITION = np.dtype(np.float32), np.dtype(np.int64)
_stamps = itertools.count()


def blocks_for(tones: int) -> int:
    return -(-tones // WIDTH)


@kernel
def _floats_to_a_cache_line(memory: Any) -> Any:
    return -np.int64(memory.ctypes.data) % 64 // 4


def aligned(*shape: int) -> NDArray[np.float32]:
    """Uninitialised float32 memory. It starts on a cache line, unless it is too small for that to pay."""
    if (count := prod(shape)) < _WORTH_ALIGNING:
        return np.empty(shape, _FLOAT)
    skip = _floats_to_a_cache_line(memory := np.empty(count + WIDTH, _FLOAT))
    return memory[skip : skip + count].reshape(shape)


def spectrum(values: ArrayLike, padding: float = 0.0) -> Spectrum:
    """The spectrum that holds `values`, which are (tones, lines)."""
    tones, lines = (values := np.asarray(values)).shape
    result = aligned(lines, blocks_for(tones) * WIDTH)
    result[:, :tones], result[:, tones:] = values.T, padding
    return result


def by_tone(spectra: tuple[Spectrum, ...], factors: NDArray[np.float32], tones: int) -> NDArray[np.float32]:
    """The converse for several spectra, each times its factor: a new array (spectrum, tones, lines)."""
    values = np.empty((len(spectra), tones, len(spectra[0])), _FLOAT)
    transpose_columns(spectra, factors, values)
    return values


def take_tones(values: Spectrum, tones: Indices, padding: float = 0.0) -> Spectrum:
    """The spectrum of these tones (positions, which may repeat) alone."""
    return take_all((values,), tones, padding)[0]


def take_all(
    spectra: Iterable[Spectrum], tones: Indices, padding: float = 0.0, ones: int = 0
) -> NDArray[np.float32]:
    """`take_tones` of spectra that have one shape, in one array. The last `ones` are padded with ones."""
    sources = tuple(map(floats, spectra))
    taken = aligned(len(sources), len(sources[0]), -(-len(tones) // WIDTH) * WIDTH)
    gather_columns(sources, positions(tones), taken, ones, float(padding))
    return taken


def put_all(
    targets: tuple[Spectrum, ...], tones: Indices, sources: Iterable[Spectrum], source_tones: Indices
) -> None:
    """Overwrite `tones` of each target with `source_tones` of its source."""
    move_columns(tuple(map(floats, sources)), positions(source_tones), targets, positions(tones))


def positions(tones: Indices) -> Indices:
    """In the one type that the kernels are compiled for."""
    fits = type(tones) is np.ndarray and tones.dtype is _POSITION and tones.flags.carray
    return tones if fits else np.array(tones, _POSITION)


def floats(values: ArrayLike) -> NDArray[np.float32]:
    """The one array type that the kernels are compiled for."""
    if type(values) is np.ndarray and values.dtype is _FLOAT and values.flags.carray:
        return values
    return np.array(values, _FLOAT, order="C")


@cache
def placing(rows: int, columns: int, adjoint: bool) -> Indices:
    """For each float of a C-ordered complex matrix, where its lanes begin in a block."""
    place = WIDTH * np.arange(rows * columns * 2)
    return place if adjoint else place.reshape(columns, rows, 2).transpose(1, 0, 2).flatten()


@kernel
def _square(work: Work, vectors_: Any, out_: Any) -> None:
    vectors, out = complex_lanes(vectors_), real_lanes(out_)
    for b in claimed(work):
        for entry in range(vectors.shape[1]):
            out[b, entry, 0] = abs2(vectors[b, entry])


def _move(
    source: NDArray[np.float32], source_tones: Indices, target: NDArray[np.float32], tones: Indices
) -> NDArray[np.float32]:
    move_lanes(source, positions(source_tones), target, positions(tones))
    return target


class _Blocked:
    width = 0

    def __init__(self, data: NDArray[np.float32]) -> None:
        self.memory, self.width, self._is_sealed = data, len(data) * WIDTH, False
        self._changed()

    @cached_property
    def memory(self) -> NDArray[np.float32]:
        """The numbers as (blocks, ..., WIDTH), for this package's kernels. Others use `data`."""
        source, tones = self.__dict__.pop("_to_be_taken")
        return source.take(tones).memory

    @property
    def data(self) -> NDArray[np.float32]:
        """The numbers as (blocks, ..., WIDTH), for a plugin's own kernels; read-only if they are sealed."""
        if self._is_sealed:
            return read_only(self.memory)
        self._changed()  # the caller may write to them, and the gate must not trust what is remembered
        return self.memory

    def _require_unsealed(self) -> None:
        if self._is_sealed:
            raise ValueError("the channel and its crosstalk are read-only; change a copy()")

    def _changed(self) -> None:
        self.stamp = next(_stamps)  # the same stamp means the same numbers
        self.word_bits = 0  # if they are known to be rounded to a word length
        self._remembered: dict[tuple[str, object], Any] = {}

    def remembered[T](self, name: str, key: object, compute: Callable[[], T]) -> T:
        """`compute()`, or its earlier result for this key if these numbers have not changed since."""
        if (result := self._remembered.get((name, key))) is None:
            if len(self._remembered) >= _REMEMBERED:
                del self._remembered[next(iter(self._remembered))]
            result = self._remembered[name, key] = compute()
        return result

    def recalled(self, name: str) -> Any:
        """What is remembered under this name with no key, or None."""
        return self._remembered.get((name, None))

    def _like(self, blocks: int) -> Self:
        other = copied(self)
        _Blocked.__init__(other, aligned(blocks, *self.memory.shape[1:]))
        return other

    def copy(self) -> Self:
        other = self._like(len(self.memory))
        other.memory[:] = self.memory
        return other

    def take(self, tones: Indices) -> Self:
        """These tones (positions, which may repeat) alone."""
        taken = self._like(blocks_for(len(tones)))
        taken.memory[-1] = 0
        _move(self.memory, tones, taken.memory, np.arange(len(tones)))
        taken.word_bits = self.word_bits
        return taken

    def take_when_read(self, tones: Indices) -> Self:
        """Take these tones once they are read, which may be never. These must not change until then."""
        taken = copied(self, width=blocks_for(len(tones)) * WIDTH, _is_sealed=False)
        taken.__dict__.pop("memory", None)
        taken.__dict__["_to_be_taken"] = self, tones
        taken._changed()
        return taken

    def put_when_read(self, tones: Indices, source: Self) -> None:
        """Overwrite `tones` with the first tones of `source`."""
        self._require_unsealed()
        overwrite(self, tones, source)

    def put(self, tones: Indices, source: Self, source_tones: Indices) -> None:
        """Overwrite `tones` with `source_tones` of `source`."""
        self._require_unsealed()
        _move(source.memory, source_tones, self.memory, tones)
        self._changed()


def seal(*blocked: _Blocked | None) -> None:
    """Make their methods refuse to write. Their owner still can, by `overwrite` and `repack`."""
    for each in blocked:
        if each is not None:
            each._is_sealed = True


def is_a_window(tones: Indices) -> bool:
    """Say whether these are a run of tones that begins with a block."""
    return not tones[0] % WIDTH and isinstance(span(tones), slice)


def window[B: _Blocked](source: B, tones: Indices) -> B:
    """A sealed view of the blocks that hold this run of tones, to be read before the source changes."""
    if not is_a_window(tones):
        raise ValueError("a window is a run of tones that begins with a block")
    _Blocked.__init__(view := copied(source), source.memory[tones[0] // WIDTH : tones[-1] // WIDTH + 1])
    seal(view)
    return view


def overwrite(target: _Blocked, tones: Indices, source: _Blocked) -> None:
    """Overwrite `tones` of `target`, sealed or not, with the first tones of `source`."""
    _move(source.memory, np.arange(len(tones)), target.memory, tones)
    target._changed()


class Vectors(_Blocked):
    """For each tone, `count` complex vectors with one entry for each line: channels, beams or filters."""

    count = lines = 0

    def __init__(self, data: NDArray[np.float32]) -> None:
        _, self.count, self.lines, _, _ = data.shape
        _Blocked.__init__(self, data)

    @classmethod
    def empty(cls, tones: int, count: int, lines: int) -> Self:
        return cls(aligned(-(-tones // WIDTH), count, lines, 2, WIDTH))

    @classmethod
    def of(cls, matrices: ArrayLike, adjoint: bool = False) -> Self:
        """The columns of `matrices` (tones, lines, count), or of their conjugate transposes."""
        single = np.ascontiguousarray(matrices, np.complex64)
        tones, rows, columns = single.shape
        packed = cls.empty(tones, rows, columns) if adjoint else cls.empty(tones, columns, rows)
        to_lanes(
            single, placing(rows, columns, adjoint), adjoint, packed.memory, np.arange(len(packed.memory))
        )
        return packed

    def matrices(self, tones: int) -> NDArray[np.complex64]:
        """A read-only array (tones, lines, count) with the vectors as columns. It never changes."""
        place = placing(self.lines, self.count, False)
        return self.remembered("matrices", tones, partial(to_matrices, self.memory, place, tones))

    def clear(self, vectors: ArrayLike = (), lines: ArrayLike = ()) -> None:
        """Zero these vectors, and these lines' entries in every vector."""
        self._require_unsealed()
        self.memory[:, np.asarray(vectors, int)] = 0
        self.memory[:, :, np.asarray(lines, int)] = 0
        self._changed()

    def _by_entry(self, values: NDArray[Any]) -> NDArray[Any]:
        """(lines, width), shaped to combine with every vector."""
        return values.reshape(self.lines, -1, WIDTH).transpose(1, 0, 2)[:, None, :, None, :]

    def uses_lines(self, where: NDArray[np.bool_]) -> bool:
        """Whether any vector has an entry, however small, on these lines and tones."""
        return bool(((self.memory != 0).any(axis=1, keepdims=True) & self._by_entry(where)).any())

    def keep_lines(self, keep: Spectrum) -> None:
        """Multiply each line's entry in every vector by `keep`, which is 0 or 1 on each tone."""
        self._require_unsealed()
        self.memory[:] *= self._by_entry(keep)
        self._changed()

    def joined(self, other: Self) -> Self:
        """These vectors, then the other's."""
        return type(self)(np.concatenate([self.memory, other.memory], axis=1))


def repack(
    target: Vectors,
    matrices: NDArray[Any],
    tones: Indices,
    adjoint: bool,
    zeroed: Indices,
    keep: Spectrum | None,
) -> None:
    """Copy these tones (increasing positions) into `target`, sealed or not, from all of its `matrices`.

    The vectors `zeroed` stay zero, and `keep` is as in `keep_lines`. Whole blocks are packed again, in place.
    """
    blocks = np.bincount(tones // WIDTH).nonzero()[0]
    if isinstance(at := span(blocks), slice):
        rows = matrices[at.start * WIDTH : at.stop * WIDTH]
    else:
        rows = matrices[np.isin(np.arange(len(matrices)) // WIDTH, blocks)]
    if blocks[-1] >= len(target.memory) or matrices.shape[1:] != (target.count, target.lines):
        raise ValueError("the matrices do not fit the vectors")
    place = placing(target.count, target.lines, adjoint)
    to_lanes(np.ascontiguousarray(rows, np.complex64), place, adjoint, target.memory, blocks)
    if len(zeroed):
        target.memory[np.ix_(blocks, zeroed)] = 0
    if keep is not None:
        target.memory[at] *= target._by_entry(keep)[at]
    target._changed()


@lru_cache(256)
def _slots(flags: bytes, shape: tuple[int, ...]) -> tuple[Indices, Indices, int]:
    counted = np.frombuffer(flags, bool).reshape(shape)
    slot = np.where(counted, counted.cumsum().reshape(shape) - 1, -1)
    return slot, slot.T.copy(), int(counted.sum())


class Coupling(_Blocked):
    """For each tone, a real matrix of power gains, [victim, source]. Only the pairs that count are stored."""

    def __init__(self, blocks: int, counted: NDArray[np.bool_]) -> None:
        # For each pair its place in a block, or -1; and the same as [source, victim]. Both are shared.
        self.slot, self.transposed_slot, pairs = _slots(counted.tobytes(), counted.shape)
        _Blocked.__init__(self, aligned(blocks, pairs, WIDTH))

    @classmethod
    def of(cls, matrices: ArrayLike) -> Self:
        """The squared magnitudes of `matrices` (tones, lines, lines)."""
        return cls.squares(Vectors.of(matrices, adjoint=True))

    @classmethod
    def squares(cls, rows: Vectors) -> Self:
        """[n, i] is the squared magnitude of entry i of vector n."""
        gains = cls(blocks := len(rows.memory), np.ones((rows.count, rows.lines), bool))
        share(_square, blocks, gains.slot.size, rows.memory.reshape(blocks, -1, 2, WIDTH), gains.memory)
        return gains

    def matrices(self, tones: int) -> NDArray[np.float32]:
        """A new array (tones, victim, source)."""
        dense = np.zeros((len(self.memory), WIDTH, *self.slot.shape), np.float32)
        dense[:, :, self.slot >= 0] = self.memory.mT
        return dense.reshape(-1, *self.slot.shape)[:tones]


def checked(values: ArrayLike, rows: int, width: int) -> Spectrum:
    """`values` as a spectrum (rows, width), broadcast if need be. Kernels check no bounds themselves."""
    if (
        type(values) is np.ndarray
        and values.shape == (rows, width)
        and values.dtype is _FLOAT
        and values.flags.carray
    ):
        return values
    result = aligned(rows, width)
    result[:] = values
    return result
