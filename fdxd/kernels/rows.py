"""Lanes along a row of floats, for kernels that work on matrices as they lie in a message.

A complex number is then a *pair* of adjacent lanes: its real part, and its imaginary part.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from fdxd.kernels.jit import inline
from fdxd.kernels.lanes import WIDTH, Lane, LaneType, single
from fdxd.model.frozen import read_only

Matrices = NDArray[np.complex64]  # (tones, receiver, transmitter)
ByRow = NDArray[np.float64]  # (tones, receiver)
Flags = NDArray[np.bool_]

PAIRS = WIDTH // 2

_AHEAD = 512  # floats
_LANE = LaneType(32, 1)
_WORD = ir.IntType(32)
_WORDS = ir.VectorType(_WORD, WIDTH)


def as_floats(matrices: Matrices) -> NDArray[np.float32]:
    """View matrices as (tones, receiver, float), in the one type that the kernels are compiled for."""
    return read_only(np.require(matrices, np.complex64, ["C", "A"]).view(np.float32))


def require_shape(shape: tuple[int, ...], *arrays: NDArray[Any]) -> None:
    """Raise unless the shape of each array begins so. Kernels check no bounds themselves."""
    if any(array.shape[: len(shape)] != shape for array in arrays):
        raise ValueError("the arrays do not fit each other")


def require_positions(at: NDArray[np.int64], array: NDArray[Any]) -> None:
    if not 0 <= at.min() <= at.max() < len(array):
        raise ValueError("a position does not fit the array")


def require_fit(estimate: Matrices, at: NDArray[np.int64], matrices: Matrices) -> None:
    """Raise unless the estimate is of the tones at these positions."""
    require_shape((len(at), *matrices.shape[1:]), estimate)
    require_positions(at, matrices)


def _call(builder: Any, name: str, result: Any, arguments: list[Any], **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments, **options)


def _address(context: Any, builder: Any, kind: Any, floats: Any, start: Any) -> Any:
    data = context.make_array(kind)(context, builder, floats).data
    return builder.gep(builder.bitcast(data, ir.FloatType().as_pointer()), [start])


@intrinsic
def load(_: Any, floats: Any, start: Any, count: Any) -> Any:
    """Up to `count` floats from `start` on, as if the array were flat and real; the other lanes are 0."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, floats, *values[:2]), _LANE.vector.as_pointer())
        limit = builder.insert_element(_WORDS(ir.Undefined), builder.trunc(values[2], _WORD), _WORD(0))
        limits = builder.shuffle_vector(limit, limit, _WORDS(None))
        inside = builder.icmp_signed("<", _WORDS(list(range(WIDTH))), limits)
        arguments = [address, _WORD(4), inside, _LANE.vector(None)]
        lanes = _call(builder, f"llvm.masked.load.v{WIDTH}f32.p0", _LANE.vector, arguments)
        return cgutils.make_anonymous_struct(builder, [lanes])

    return _LANE(floats, types.intp, types.intp), lower


@intrinsic
def _prefetch(_: Any, floats: Any, start: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        for_reading, into_every_level, of_data = _WORD(0), _WORD(3), _WORD(1)
        arguments = [_address(context, builder, floats, *values), for_reading, into_every_level, of_data]
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), arguments)
        return context.get_dummy_value()

    return types.void(floats, types.intp), lower


@inline
def stream(floats: Any, start: int, count: int) -> Lane:
    """As `load`, in a pass through more than the caches hold. It has what lies ahead fetched meanwhile.

    Between loads there is too much arithmetic for the processor to run ahead by itself. Fetching past the
    array's end is harmless.
    """
    _prefetch(floats, start + _AHEAD)
    return load(floats, start, count)


@intrinsic
def store(_: Any, floats: Any, start: Any, count: Any, lanes: Any) -> Any:
    """The converse of `load`, for whole pairs. It copies in pieces, as some CPUs are slow to mask a store."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, floats, *values[:2])
        spilt = builder.bitcast(cgutils.alloca_once_value(builder, values[3]), address.type)
        size = values[2].type
        stored = builder.select(builder.icmp_signed("<", values[2], size(WIDTH)), values[2], size(WIDTH))
        for piece in (16, 8, 4, 2):
            with builder.if_then(cgutils.is_true(builder, builder.and_(stored, size(piece)))):
                done = [builder.and_(stored, size(WIDTH - 1 & -2 * piece))]
                cgutils.raw_memcpy(
                    builder, builder.gep(address, done), builder.gep(spilt, done), size(piece), 4
                )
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


def _shuffler(order: list[int]) -> Any:
    """Make a function that picks lanes from two values. Those of the second count from `WIDTH`."""

    def lower(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        first, second = (builder.extract_value(value, 0) for value in values)
        picked = builder.shuffle_vector(first, second, _WORDS(order))
        return cgutils.make_anonymous_struct(builder, [picked])

    return intrinsic(lambda _, first, second: (_LANE(_LANE, _LANE), lower))


# Each makes pairs of the parts that its name says: one from the first value, and one from the second.
_real_real = _shuffler([lane - lane % 2 + lane % 2 * WIDTH for lane in range(WIDTH)])
_imag_imag = _shuffler([lane - lane % 2 + 1 + lane % 2 * WIDTH for lane in range(WIDTH)])
_imag_real = _shuffler([(lane ^ 1) + lane % 2 * WIDTH for lane in range(WIDTH)])


@inline
def pairs_of(value: complex) -> Lane:
    """Repeat a complex number in every pair."""
    return _real_real(single(value.real), single(value.imag))


@inline
def pair_product(a: Lane, b: Lane) -> Lane:
    return a * _real_real(b, b) + swapped(a) * (_imag_imag(b, b) * pairs_of(-1 + 1j))


@inline
def conjugate_product(a: Lane, b: Lane) -> Lane:
    """Multiply each pair of `a` by the conjugate of `b`'s."""
    return a * _real_real(b, b) + swapped(a) * (_imag_imag(b, b) * pairs_of(1 - 1j))


@inline
def swapped(pairs: Lane) -> Lane:
    return _imag_real(pairs, pairs)


@inline
def pair_power(pairs: Lane) -> Lane:
    """Put each pair's squared magnitude in both of its lanes."""
    squares = pairs * pairs
    return squares + swapped(squares)


@inline
def pair_total(pairs: Lane) -> complex:
    zeros = single(0.0)
    return complex(quick_total(_real_real(pairs, zeros)), quick_total(_imag_imag(pairs, zeros)))
