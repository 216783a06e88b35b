"""How per-tone data lies in memory for the kernels, and the ways in and out.

A *spectrum* is a plain float32 array (lines, width): the tones, padded to whole blocks with tones that
carry nothing. `Vectors` and `Coupling` hold a matrix for each tone and are opaque outside this package.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.kernels.jit import kernel
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.threads import Work, claimed, share

Spectrum = NDArray[np.float32]
Indices = NDArray[np.int64]


def blocks_for(tones: int) -> int:
    return -(-tones // WIDTH)


def aligned(*shape: int) -> NDArray[np.float32]:
    """Uninitialised float32 memory that starts on a cache line."""
    count = 1
    for length in shape:
        count *= length
    memory = np.empty(count + WIDTH, np.float32)
    skip = -memory.ctypes.data % 64 // 4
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


def _entries(matrices: ArrayLike) -> NDArray[np.complex64]:
    # Always read-only, as received frames are: Numba would compile a second time for writable ones.
    view = np.require(matrices, np.complex64, ["C", "A"]).view()
    view.flags.writeable = False
    return view


@kernel
def _pack(work: Work, matrices: Any, tones: Any, adjoint: bool, out: Any) -> None:
    count, length = out.shape[1:3]
    for chunk in claimed(work):
        for row in range(chunk * WIDTH, min((chunk + 1) * WIDTH, len(tones))):
            block, lane = divmod(tones[row], WIDTH)
            for n in range(count):
                for i in range(length):
                    entry = matrices[row, n, i].conjugate() if adjoint else matrices[row, i, n]
                    out[block, n, i, 0, lane] = entry.real
                    out[block, n, i, 1, lane] = entry.imag


@kernel
def _pack_power(work: Work, matrices: Any, tones: Any, out: Any) -> None:
    lines = out.shape[1]
    for chunk in claimed(work):
        for row in range(chunk * WIDTH, min((chunk + 1) * WIDTH, len(tones))):
            block, lane = divmod(tones[row], WIDTH)
            for n in range(lines):
                for m in range(lines):
                    out[block, n, m, lane] = matrices[row, n, m].real ** 2 + matrices[row, n, m].imag ** 2


@kernel
def _unpack(work: Work, data: Any, out: Any) -> None:
    count, length = data.shape[1:3]
    for block in claimed(work):
        for lane in range(min(WIDTH, len(out) - block * WIDTH)):
            for i in range(length):
                for n in range(count):
                    out[block * WIDTH + lane, i, 2 * n] = data[block, n, i, 0, lane]
                    out[block * WIDTH + lane, i, 2 * n + 1] = data[block, n, i, 1, lane]


@kernel
def _move(source: Any, source_tones: Any, target: Any, target_tones: Any) -> None:
    for row in range(len(source_tones)):
        from_block, from_lane = divmod(source_tones[row], WIDTH)
        to_block, to_lane = divmod(target_tones[row], WIDTH)
        for entry in range(source.shape[1]):
            target[to_block, entry, to_lane] = source[from_block, entry, from_lane]


@dataclass(frozen=True, eq=False)
class _Blocked:
    data: NDArray[np.float32]  # (blocks, ..., WIDTH)

    @property
    def width(self) -> int:
        return len(self.data) * WIDTH

    def copy(self) -> Self:
        data = aligned(*self.data.shape)
        data[:] = self.data
        return type(self)(data)

    def take(self, tones: Indices) -> Self:
        """These tones (positions, which may repeat) alone."""
        taken = type(self)(aligned(blocks_for(len(tones)), *self.data.shape[1:]))
        taken.data[-1] = 0
        taken.put(np.arange(len(tones)), self, tones)
        return taken

    def put(self, tones: Indices, source: Self, source_tones: Indices) -> None:
        """Overwrite `tones` with `source_tones` of `source`."""
        if len(tones) != len(source_tones) or source.data.shape[1:] != self.data.shape[1:]:
            raise ValueError("source and target do not match")
        flat_source, flat_target = (d.reshape(len(d), -1, WIDTH) for d in (source.data, self.data))
        _move(flat_source, source._checked(source_tones), flat_target, self._checked(tones))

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
        packed.data[-1] = 0
        packed.assign(np.arange(tones), matrices, adjoint)
        return packed

    def assign(self, tones: Indices, matrices: ArrayLike, adjoint: bool = False) -> None:
        """Overwrite `tones` as `of` would."""
        shape = (self.count, self.lines) if adjoint else (self.lines, self.count)
        if np.shape(matrices) != (len(tones), *shape):
            raise ValueError(f"matrices are {np.shape(matrices)}, not {(len(tones), *shape)}")
        arguments = _entries(matrices), self._checked(tones), adjoint, self.data
        share(_pack, blocks_for(len(tones)), 4 * self.count * self.lines, *arguments)

    def matrices(self, tones: int) -> NDArray[np.complex64]:
        """A new array (tones, lines, count) with the vectors as columns."""
        out = np.empty((min(tones, self.width), self.lines, 2 * self.count), np.float32)
        share(_unpack, blocks_for(len(out)), 4 * self.count * self.lines, self.data, out)
        return out.view(np.complex64)

    def clear(self, vectors: ArrayLike = (), lines: ArrayLike = ()) -> None:
        """Zero these vectors, and these lines' entries in every vector."""
        self.data[:, np.asarray(vectors, int)] = 0
        self.data[:, :, np.asarray(lines, int)] = 0

    def joined(self, other: Self) -> Self:
        """These vectors, then the other's."""
        return type(self)(np.concatenate([self.data, other.data], axis=1))


class Coupling(_Blocked):
    """For each tone, a real matrix of power gains, [victim, source]."""

    @classmethod
    def of(cls, matrices: ArrayLike) -> Self:
        """The squared magnitudes of `matrices` (tones, lines, lines)."""
        tones, lines, _ = np.shape(matrices)
        packed = cls(aligned(blocks_for(tones), lines, lines, WIDTH))
        packed.data[-1] = 0
        packed.assign(np.arange(tones), matrices)
        return packed

    def assign(self, tones: Indices, matrices: ArrayLike) -> None:
        """Overwrite `tones` as `of` would."""
        lines = self.data.shape[1]
        if np.shape(matrices) != (len(tones), lines, lines):
            raise ValueError(f"matrices are {np.shape(matrices)}, not {(len(tones), lines, lines)}")
        arguments = _entries(matrices), self._checked(tones), self.data
        share(_pack_power, blocks_for(len(tones)), 4 * lines**2, *arguments)

    def matrices(self, tones: int) -> NDArray[np.float32]:
        """A new array (tones, victim, source)."""
        return np.moveaxis(self.data, -1, 1).reshape(-1, *self.data.shape[1:3])[:tones].copy()


def checked(values: ArrayLike, rows: int, width: int) -> Spectrum:
    """`values` as a spectrum (rows, width), broadcast if need be. Kernels check no bounds themselves."""
    return floats(values if np.shape(values) == (rows, width) else np.broadcast_to(values, (rows, width)))
