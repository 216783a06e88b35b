"""Between one row for each tone, as in messages, and one lane for each tone, 8 by 8 numbers at a time.

A row holds complex numbers as pairs of floats. `place` says where in its block each float's lanes begin.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.threads import Work, claimed, share
from fdxd.model.frozen import read_only

Floats = NDArray[np.float32]
Matrices = NDArray[np.complex64]

_COMPLEX = np.dtype(np.complex64)
TILE = 8  # it fits in the registers of AVX2 and of NEON
# Each round pairs the vectors that are so far apart. Only the last moves numbers between their halves.
_ROUNDS = (
    (2, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)


@intrinsic
def transpose_tile(_: Any, source: Any, target: Any, odd_sign: Any) -> Any:
    """Each side is an array, an offset into it, and a table with a further offset for each of 8 vectors."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, indices = ir.VectorType(ir.FloatType(), TILE), ir.VectorType(ir.IntType(32), TILE)

        def addresses(side: int) -> list[Any]:
            array, table = (
                context.make_array(signature.args[side][i])(
                    context, builder, builder.extract_value(values[side], i)
                )
                for i in (0, 2)
            )
            first = builder.gep(array.data, [builder.extract_value(values[side], 1)])
            offsets = [builder.load(builder.gep(table.data, [ir.IntType(64)(i)])) for i in range(TILE)]
            return [builder.bitcast(builder.gep(first, [offset]), vector.as_pointer()) for offset in offsets]

        rows = [builder.load(address, align=4) for address in addresses(0)]
        for apart, *masks in _ROUNDS:
            for i in (i for i in range(TILE) if not i & apart):
                pair = rows[i], rows[i + apart]
                rows[i], rows[i + apart] = (
                    builder.shuffle_vector(*pair, indices(list(mask))) for mask in masks
                )
        sign = builder.insert_element(vector(ir.Undefined), values[2], ir.IntType(32)(0))
        sign = builder.shuffle_vector(sign, sign, indices(None))
        for i, address in enumerate(addresses(1)):
            builder.store(builder.fmul(rows[i], sign) if i % 2 else rows[i], address, align=4)
        return context.get_dummy_value()

    return types.void(source, target, types.float32), lower


@inline
def _tiles(rows: Any, block: Any, b: int, lane: int, tables: Any, sign: np.float32, inwards: bool) -> None:
    """Move the 8 tones that begin at this lane, between the `b`th 16 rows and their block."""
    entries, (place, row_starts) = rows.shape[1], tables
    for start in range(0, entries, TILE):
        first = min(start, entries - TILE)  # the last tile overlaps the one before
        in_rows = rows, (b * WIDTH + lane) * entries + first, row_starts
        in_lanes = block, lane, place[first:]
        if inwards:
            transpose_tile(in_rows, in_lanes, sign)
        else:
            transpose_tile(in_lanes, in_rows, sign)


@kernel
def _to_lanes(work: Work, matrices: Any, place: Any, conjugate: bool, blocks: Any, targets: Any) -> None:
    entries, imaginary_sign = len(place), np.float32(-1 if conjugate else 1)
    rows, out = matrices.view(np.float32).reshape(-1, entries), blocks.reshape(-1, entries * WIDTH)
    tables = row_tables(place)
    for b in claimed(work):
        whole = min(len(rows) - b * WIDTH, WIDTH) // TILE * TILE if entries >= TILE else 0
        for lane in range(0, whole, TILE):
            _tiles(rows, out[targets[b]], b, lane, tables, imaginary_sign, True)
        for entry in range(entries if whole < WIDTH else 0):
            sign = imaginary_sign if entry % 2 else np.float32(1)
            for lane in range(whole, WIDTH):
                tone = b * WIDTH + lane
                out[targets[b], place[entry] + lane] = sign * rows[tone, entry] if tone < len(rows) else 0


@partial(inline, allocates=True)
def row_tables(place: Any) -> tuple[Any, Any]:
    """What `block_to_rows` needs to know of the layout: `place`, and where the rows of a tile begin."""
    return place, np.arange(TILE) * len(place)


@inline
def block_to_rows(block: Any, b: int, tables: Any, rows: Any) -> None:
    """Write the floats of block `b` to its tones' rows, as far as there are any."""
    place = tables[0]
    count = min(len(rows) - b * WIDTH, WIDTH)
    whole = count // TILE * TILE if len(place) >= TILE else 0
    for lane in range(0, whole, TILE):
        _tiles(rows, block, b, lane, tables, np.float32(1), False)
    for lane in range(whole, count):
        for entry in range(len(place)):
            rows[b * WIDTH + lane, entry] = block[place[entry] + lane]


@kernel
def _to_rows(work: Work, lanes: Any, place: Any, matrices: Any) -> None:
    entries = len(place)
    rows, blocks = matrices.view(np.float32).reshape(-1, entries), lanes.reshape(-1, entries * WIDTH)
    tables = row_tables(place)
    for b in claimed(work):
        block_to_rows(blocks[b], b, tables, rows)


@kernel
def _scattered_to_lanes(work: Work, origin: Any, offsets: Any, place: Any, blocks: Any) -> None:
    entries, out = len(place), blocks.reshape(len(blocks), -1)
    for b in claimed(work):
        for lane in range(0, WIDTH, TILE):
            for start in range(0, entries, TILE):
                first = min(start, entries - TILE)
                in_rows = origin, first, offsets[b * WIDTH + lane :]
                transpose_tile(in_rows, (out[b], lane, place[first:]), np.float32(1))


def scattered_to_lanes(
    origin: Floats, offsets: NDArray[np.int64], place: NDArray[np.int64], out: Floats
) -> None:
    """Fill all of `out` from rows of a tile or more, which begin so many floats from `origin`."""
    share(_scattered_to_lanes, len(out), 2 * len(place), origin, offsets, place, out)


def to_lanes(
    matrices: Matrices, place: NDArray[np.int64], conjugate: bool, out: Floats, blocks: NDArray[np.int64]
) -> None:
    """Fill these blocks of `out` (blocks, ..., WIDTH) from C-ordered matrices, with zeros beyond the last."""
    if not matrices.flags.aligned:
        matrices = matrices.copy()
    if matrices.flags.writeable:  # received frames are not, and Numba would compile for both kinds
        matrices = read_only(matrices)
    share(_to_lanes, len(blocks), 2 * len(place), matrices, place, conjugate, out, blocks)


def to_matrices(blocks: Floats, place: NDArray[np.int64], tones: int) -> Matrices:
    """From (blocks, columns, rows, 2, WIDTH), the first `tones` in a new, read-only array."""
    count, columns, rows, _, _ = blocks.shape
    matrices = np.empty((tones := min(tones, count * WIDTH), rows, columns), _COMPLEX)
    share(_to_rows, -(-tones // WIDTH), 2 * len(place), blocks, place, matrices)
    matrices.setflags(write=False)
    return matrices
