"""Copies rows that lie in several arrays into one array, or straight into lanes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from fdxd.kernels.jit import kernel
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.layout import Indices, Vectors, placing
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.transpose import TILE, scattered_to_lanes

_BLOCK = 16  # rows that a thread takes at a time


@intrinsic
def _fill_from(_: Any, address: Any, row: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        target = context.make_array(row)(context, builder, values[1])
        cgutils.raw_memcpy(
            builder, target.data, builder.inttoptr(values[0], target.data.type), target.nitems, 1
        )
        return context.get_dummy_value()

    return types.void(types.int64, row), lower


@kernel
def _gather(work: Work, addresses: Any, out: Any) -> None:
    for b in claimed(work):
        for k in range(b * _BLOCK, min((b + 1) * _BLOCK, len(out))):
            _fill_from(addresses[k], out[k])


class Scattered(NamedTuple):
    """The rows `arrays[which[k]][row[k]]`. The arrays must be C-ordered, with rows of one shape and type."""

    arrays: Sequence[NDArray[Any]]
    which: Indices
    row: Indices

    def _addresses(self) -> Indices:
        """Kernels check no bounds themselves."""
        arrays, which, row = self
        like = arrays[0]
        if any(
            (a.shape[1:], a.dtype, a.flags.c_contiguous) != (like.shape[1:], like.dtype, True) for a in arrays
        ):
            raise ValueError("the rows differ, or are not contiguous")
        starts, counts = np.array([(array.__array_interface__["data"][0], len(array)) for array in arrays]).T
        if ((row < 0) | (row >= counts[which])).any():
            raise IndexError("a row is outside its array")
        return starts[which] + row * like[0].nbytes

    def gathered(self) -> NDArray[Any]:
        """In a new array."""
        out = np.empty((count := len(self.row), *self.arrays[0].shape[1:]), self.arrays[0].dtype)
        if out.size:
            rows = out.reshape(count, -1).view(np.uint8)
            share(_gather, -(-count // _BLOCK), rows.shape[1] // 4, self._addresses(), rows)
        return out

    def vectors(self) -> Vectors:
        """`Vectors.of(self.gathered())`, with one copy less. A row that is no matrix is one vector."""
        if self.arrays[0].ndim == 2:
            return self._replace(arrays=[array.reshape(*array.shape, 1) for array in self.arrays]).vectors()
        like = self.arrays[0]
        if like.dtype != np.complex64 or 2 * like[0].size < TILE:
            return Vectors.of(self.gathered())
        (_, lines, count), zeros = like.shape, np.zeros(2 * like[0].size, np.float32)
        packed = Vectors.empty(len(self.row), count, lines)
        offsets = np.zeros(len(packed.memory) * WIDTH, np.int64)  # the padding is read from `zeros`
        offsets[: len(self.row)] = (self._addresses() - zeros.__array_interface__["data"][0]) // 4
        scattered_to_lanes(zeros, offsets, placing(lines, count, False), packed.memory)
        return packed
