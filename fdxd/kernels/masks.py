"""The lanes in which a comparison holds, as the bits of an integer."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fdxd.kernels.lanes import WIDTH


@intrinsic
def flags(_: Any, mask: Any) -> Any:
    """Bit i is set if the mask holds in lane i."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        packed = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(WIDTH))
        return builder.zext(packed, ir.IntType(64))

    return types.int64(mask), lower


@intrinsic
def first_lane(_: Any, flagged: Any) -> Any:
    """The lowest lane among `flags` that are not all zero."""
    return types.uint64(flagged), lambda _, builder, __, values: builder.cttz(values[0], ir.IntType(1)(1))
