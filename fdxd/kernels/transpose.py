"""Between one row for each tone, as in messages, and one lane for each tone, 16 by 16 numbers at a time."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH, real_lanes, real_scratch
from fdxd.kernels.threads import Work, claimed, share

Floats = NDArray[np.float32]


@intrinsic
def _transpose_tile(_: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
    """The arrays say where the tile begins, and the strides, in floats, where its further rows are."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def row(argument: int, index: int) -> Any:
            data = context.make_array(signature.args[argument])(context, builder, values[argument]).data
            offset = builder.mul(values[argument + 1], values[argument + 1].type(index))
            first = builder.gep(builder.bitcast(data, ir.FloatType().as_pointer()), [offset])
            return builder.bitcast(first, ir.VectorType(ir.FloatType(), WIDTH).as_pointer())

        half, indices = WIDTH // 2, ir.VectorType(ir.IntType(32), WIDTH)
        zips = [indices([start + i // 2 + i % 2 * WIDTH for i in range(WIDTH)]) for start in (0, half)]
        rows = [builder.load(row(0, index), align=4) for index in range(WIDTH)]
        for _ in range(WIDTH.bit_length() - 1):  # four perfect shuffles are a transposition
            rows = [
                builder.shuffle_vector(rows[i], rows[i + half], mask) for i in range(half) for mask in zips
            ]
        for index, vector in enumerate(rows):
            builder.store(vector, row(2, index), align=4)
        return context.get_dummy_value()

    return types.void(source, types.intp, target, types.intp), lower


@inline
def _transpose_rows(rows: Any, lanes: Any) -> None:
    entries = rows.shape[1]
    for start in range(0, entries, WIDTH):
        first = min(start, entries - WIDTH)  # the last tile overlaps the one before
        _transpose_tile(rows[0, first:], entries, lanes[first:], WIDTH)


@kernel
def _to_lanes(work: Work, rows: Any, place: Any, sign: Any, out_: Any) -> None:
    out, entries = real_lanes(out_), rows.shape[1]
    lanes, spare = (
        real_scratch(1, max(entries, WIDTH), np.float32)[0],
        np.zeros((WIDTH, max(entries, WIDTH)), np.float32),
    )
    for b in claimed(work):
        count = len(rows) - b * WIDTH
        if min(count, entries) > WIDTH - 1:
            _transpose_rows(rows[b * WIDTH :], lanes)
        else:
            for row in range(WIDTH):
                for entry in range(entries):
                    spare[row, entry] = rows[b * WIDTH + row, entry] if row < count else 0
            _transpose_rows(spare, lanes)
        for entry in range(out.shape[1]):
            out[b, entry, 0] = lanes[place[entry]] * sign[entry]


@kernel
def _to_rows(work: Work, blocks_: Any, place: Any, rows: Any) -> None:
    blocks, entries = real_lanes(blocks_), rows.shape[1]
    lanes = real_scratch(1, entries, np.float32)[0]
    for b in claimed(work):
        for entry in range(blocks.shape[1]):
            lanes[place[entry]] = blocks[b, entry, 0]
        for start in range(0, entries, WIDTH):
            first = min(start, entries - WIDTH)
            _transpose_tile(lanes[first:], WIDTH, rows[b * WIDTH, first:], entries)


def to_lanes(rows: Floats, place: NDArray[np.int64], sign: Floats, out: Floats) -> None:
    """out[block, entry, lane] = sign[entry] * rows[block * WIDTH + lane, place[entry]], or zero."""
    source = rows.view()
    source.flags.writeable = False  # as received frames are; Numba would compile the other kind too
    share(_to_lanes, len(out), 2 * rows.shape[1], source, place, sign, out)


def to_rows(blocks: Floats, place: NDArray[np.int64]) -> Floats:
    """The converse, in a new array with a row for every lane."""
    entries = blocks.shape[1]
    rows = np.empty((len(blocks) * WIDTH, max(entries, WIDTH)), np.float32)
    share(_to_rows, len(blocks), 2 * entries, blocks, place, rows)
    return np.ascontiguousarray(rows[:, :entries])
