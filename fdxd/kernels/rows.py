"""Lanes along a row of floats, for kernels that work on matrices as they lie in a message."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fdxd.kernels.lanes import WIDTH, LaneType

_LANE = LaneType(32, 1)
_WORD = ir.IntType(32)


def _call(builder: Any, name: str, result: Any, arguments: list[Any], **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments, **options)


def _place(context: Any, builder: Any, kind: Any, floats: Any, start: Any, count: Any) -> tuple[Any, Any]:
    """The address of the lanes, and which of them are among the first `count`."""
    address = builder.gep(context.make_array(kind)(context, builder, floats).data, [start])
    words = ir.VectorType(_WORD, WIDTH)
    limit = builder.insert_element(words(ir.Undefined), builder.trunc(count, _WORD), _WORD(0))
    inside = builder.icmp_signed(
        "<", words(list(range(WIDTH))), builder.shuffle_vector(limit, limit, words(None))
    )
    return builder.bitcast(address, _LANE.vector.as_pointer()), inside


@intrinsic
def load(_: Any, floats: Any, start: Any, count: Any) -> Any:
    """Up to `count` floats from `start` on, as if the array were flat, and zeros in the other lanes."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address, inside = _place(context, builder, floats, *values)
        arguments = [address, _WORD(4), inside, _LANE.vector(None)]
        lanes = _call(builder, f"llvm.masked.load.v{WIDTH}f32.p0", _LANE.vector, arguments)
        return cgutils.make_anonymous_struct(builder, [lanes])

    return _LANE(floats, types.intp, types.intp), lower


@intrinsic
def store(_: Any, floats: Any, start: Any, count: Any, lanes: Any) -> Any:
    """The converse of `load`."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address, inside = _place(context, builder, floats, *values[:3])
        arguments = [builder.extract_value(values[3], 0), address, _WORD(4), inside]
        _call(builder, f"llvm.masked.store.v{WIDTH}f32.p0", ir.VoidType(), arguments)
        return context.get_dummy_value()

    return types.void(floats, types.intp, types.intp, _LANE), lower


@intrinsic
def quick_total(_: Any, lanes: Any) -> Any:
    """The sum over the lanes, in single precision."""

    def lower(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        arguments = [ir.FloatType()(-0.0), builder.extract_value(values[0], 0)]
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f32"
        return _call(builder, name, ir.FloatType(), arguments, fastmath=("reassoc",))

    return types.float32(_LANE), lower


@intrinsic
def swapped_pairs(_: Any, lanes: Any) -> Any:
    """Each even lane changes place with the next, as would a complex number's two parts."""

    def lower(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        vector = builder.extract_value(values[0], 0)
        order = ir.VectorType(_WORD, WIDTH)([lane ^ 1 for lane in range(WIDTH)])
        return cgutils.make_anonymous_struct(builder, [builder.shuffle_vector(vector, vector, order)])

    return _LANE(_LANE), lower
