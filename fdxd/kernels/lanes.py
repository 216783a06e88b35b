"""A Numba number that holds one value for each of 16 tones, so that a kernel reads like its equation.

It is an LLVM vector: one register with AVX-512, two with AVX2, four with NEON or SSE. It comes real or
complex, in single or double precision, and mixes with Python scalars. Comparisons give a mask for `where`.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from fdxd.kernels.jit import inline

WIDTH = 16

Lane = Any  # a value inside a kernel
Lanes = Any  # an array of them


class LaneType(types.Type):
    def __init__(self, bits: int, parts: int) -> None:
        self.bits, self.parts = bits, parts
        super().__init__(f"lanes({bits} bits, {parts} parts)")

    @property
    def vector(self) -> Any:
        element = {1: ir.IntType(1), 32: ir.FloatType(), 64: ir.DoubleType()}[self.bits]
        return ir.VectorType(element, WIDTH)


@register_model(LaneType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lane: LaneType) -> None:
        super().__init__(manager, lane, ir.LiteralStructType([lane.vector] * lane.parts))


def _split(context: Any, builder: Any, value: Any, kind: Any, bits: int) -> list[Any]:
    """A lane value's real and imaginary vectors at a precision; a scalar is repeated in every lane."""
    vector = LaneType(bits, 1).vector
    if isinstance(kind, LaneType):
        parts = [builder.extract_value(value, part) for part in range(kind.parts)]
        convert = builder.fpext if bits > kind.bits else builder.fptrunc
        return parts if bits == kind.bits else [convert(part, vector) for part in parts]
    scalar = context.cast(builder, value, kind, types.float32 if bits == 32 else types.float64)
    first = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))]


def _join(builder: Any, parts: list[Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, parts)


def _common(*kinds: Any) -> LaneType | None:
    lanes = [kind for kind in kinds if isinstance(kind, LaneType)]
    if not lanes or not all(isinstance(kind, LaneType | types.Float | types.Integer) for kind in kinds):
        return None
    return LaneType(max(lane.bits for lane in lanes), max(lane.parts for lane in lanes))


def _binary(operations: list[Any], emit: Callable[..., list[Any]], result: Any = _common) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = max(kind.bits for kind in signature.args if isinstance(kind, LaneType))
        operands = zip(values, signature.args, strict=True)
        return _join(builder, emit(builder, *(_split(context, builder, v, k, bits) for v, k in operands)))

    for operation in operations:
        type_callable(operation)(lambda _: lambda a, b: result(a, b))
        for kinds in ((LaneType, LaneType), (LaneType, types.Number), (types.Number, LaneType)):
            lower_builtin(operation, *kinds)(lower)


def _flags(a: list[Any], b: list[Any]) -> tuple[str, ...]:
    """Fused multiply-add, but NaN and infinity keep their meaning. A complex one needs its sums regrouped."""
    return ("contract", "reassoc", "nsz") if len(a) + len(b) == 4 else ("contract",)


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return (
        [builder.fadd(x, y, flags=_flags(a, b)) for x, y in zip(a, b, strict=False)]
        + a[len(b) :]
        + b[len(a) :]
    )


def _subtract(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return _add(builder, a, [builder.fneg(part) for part in b])


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    products = [builder.fmul(x, y, flags=_flags(a, b)) for x in a for y in b]
    if len(products) < 4:
        return products
    real_real, real_imag, imag_real, imag_imag = products
    return _add(builder, [real_real, real_imag], [builder.fneg(imag_imag), imag_real])


def _divide(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    (real,) = b
    return [builder.fdiv(part, real) for part in a]


def _comparison(symbol: str) -> Callable[..., list[Any]]:
    return lambda builder, a, b: [builder.fcmp_ordered(symbol, *a, *b)]


def _extreme(symbol: str) -> Callable[..., list[Any]]:
    """Like `max` and `min` on floats, a NaN in the first operand stays."""
    return lambda builder, a, b: [builder.select(builder.fcmp_ordered(symbol, *b, *a), *b, *a)]


def _mask(a: Any, b: Any) -> LaneType | None:
    return _common(a, b) and LaneType(1, 1)


_binary([operator.add, operator.iadd], _add)
_binary([operator.sub, operator.isub], _subtract)
_binary([operator.mul, operator.imul], _multiply)
_binary([operator.truediv, operator.itruediv], _divide)
_binary([operator.gt], _comparison(">"), _mask)
_binary([operator.lt], _comparison("<"), _mask)
_binary([max], _extreme(">"))
_binary([min], _extreme("<"))


def _unary(emit: Callable[..., list[Any]], bits: int | None = None, parts: int | None = None) -> Any:
    def define(_: Any, kind: Any) -> Any:
        result = LaneType(bits or kind.bits, parts or getattr(kind, "parts", 1))

        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return _join(builder, emit(builder, _split(context, builder, values[0], kind, result.bits)))

        return result(kind), lower

    return intrinsic(define)


def _llvm(function: str) -> Callable[..., list[Any]]:
    def emit(builder: Any, a: list[Any]) -> list[Any]:
        name, kind = f"llvm.{function}.v{WIDTH}{a[0].type.element.intrinsic_name}", a[0].type
        return [
            builder.call(
                cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * len(a)), name),
                a,
            )
        ]

    return emit


def _conjugate(builder: Any, a: list[Any]) -> list[Any]:
    return [a[0], builder.fneg(a[1])]


conj = _unary(_conjugate)
abs2 = _unary(lambda builder, a: _multiply(builder, a, _conjugate(builder, a))[:1], parts=1)
sqrt, rint, fabs = (_unary(_llvm(function)) for function in ("sqrt", "rint", "fabs"))
single = _unary(lambda _, a: a, bits=32)  # these two also turn a scalar into lanes
double = _unary(lambda _, a: a, bits=64)
zero_like = _unary(lambda _, a: [part.type(None) for part in a])

_WORDS, _MANTISSA_BITS, _BIAS = ir.VectorType(ir.IntType(32), WIDTH), 23, 127


def _exponent(builder: Any, a: list[Any]) -> list[Any]:
    biased = builder.ashr(builder.bitcast(a[0], _WORDS), _WORDS([_MANTISSA_BITS] * WIDTH))
    return [builder.sitofp(builder.sub(biased, _WORDS([_BIAS] * WIDTH)), a[0].type)]


def _two_to(builder: Any, a: list[Any]) -> list[Any]:
    biased = builder.add(builder.fptosi(a[0], _WORDS), _WORDS([_BIAS] * WIDTH))
    return [builder.bitcast(builder.shl(biased, _WORDS([_MANTISSA_BITS] * WIDTH)), a[0].type)]


exponent = _unary(_exponent, bits=32)  # floor(log2 x) of a positive number
two_to = _unary(_two_to, bits=32)  # of a whole number from -126 to 127


@intrinsic
def plus_product(_: Any, start: Any, a: Any, b: Any) -> Any:
    """start + a * b for complex values, as four fused operations in a fixed order.

    Left to regroup the sums, LLVM splits some of them, and then runs out of registers.
    """
    if not (start == a == b and start.parts == 2):
        return None

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        (real, imag), (a_re, a_im), (b_re, b_im) = (
            _split(context, builder, v, start, start.bits) for v in values
        )
        fused = _llvm("fmuladd")
        real = fused(builder, [builder.fneg(a_im), b_im, *fused(builder, [a_re, b_re, real])])
        imag = fused(builder, [a_im, b_re, *fused(builder, [a_re, b_im, imag])])
        return _join(builder, real + imag)

    return start(start, a, b), lower


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Lane by lane, `yes` where the mask holds and `no` elsewhere; both real."""
    result = _common(yes, no) or LaneType(32, 1)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        (a,), (b,) = (_split(context, builder, values[i], k, result.bits) for i, k in ((1, yes), (2, no)))
        return _join(builder, [builder.select(builder.extract_value(values[0], 0), a, b)])

    return result(mask, yes, no), lower


@intrinsic
def total(_: Any, kind: Any) -> Any:
    """The sum over the lanes of a real value, in double precision."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        (vector,) = _split(context, builder, values[0], kind, 64)
        terms = [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(WIDTH)]
        while len(terms) > 1:
            terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return types.float64(kind), lower


def _view_type(array: Any, parts: int, dropped_axes: int) -> Any:
    return types.Array(LaneType(array.dtype.bitwidth, parts), array.ndim - dropped_axes, "C", aligned=False)


def _view(context: Any, builder: Any, array: Any, value: Any, result: Any, borrowed: bool) -> Any:
    source, view = (
        context.make_array(array)(context, builder, value),
        context.make_array(result)(context, builder),
    )
    shape = cgutils.unpack_tuple(builder, source.shape)[: result.ndim]
    strides = cgutils.unpack_tuple(builder, source.strides)[: result.ndim]
    size = cgutils.intp_t(WIDTH * result.dtype.parts * result.dtype.bits // 8)
    if result.ndim == array.ndim:
        shape[-1] = builder.udiv(shape[-1], cgutils.intp_t(WIDTH))
    if not borrowed:
        context.nrt.incref(builder, array, value)
    data = builder.bitcast(source.data, view.data.type)
    populate_array(view, data, shape, [*strides[:-1], size], size, None if borrowed else source.meminfo)
    return view._getvalue()


def _viewer(parts: int, dropped_axes: int, borrowed: bool) -> Any:
    def define(_: Any, array: Any) -> Any:
        if array.layout != "C":
            return None
        result = _view_type(array, parts, dropped_axes)
        return result(array), lambda c, builder, _, values: _view(
            c, builder, array, values[0], result, borrowed
        )

    return intrinsic(define)


@intrinsic
def alike(_: Any, arrays: Any) -> Any:
    """`real_lanes` of each spectrum in a tuple, which may also hold one number for each line.

    It raises `ValueError` unless all fit the first. The check is free here, and in Python it is not.
    """
    if any(array.layout != "C" for array in arrays):
        return None
    result = types.Tuple([_view_type(array, 1, 0) if array.ndim == 2 else array for array in arrays])

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        items, views = list(zip(arrays, cgutils.unpack_tuple(builder, values[0]), strict=True)), []
        shapes = [
            cgutils.unpack_tuple(builder, context.make_array(a)(context, builder, v).shape) for a, v in items
        ]
        for (array, value), shape, kind in zip(items, shapes, result, strict=True):
            for size, wanted in zip(shape, shapes[0], strict=False):
                with cgutils.if_unlikely(builder, builder.icmp_signed("!=", size, wanted)):
                    context.call_conv.return_user_exc(builder, ValueError, ("the arrays differ in shape",))
            views.append(value if kind is array else _view(context, builder, array, value, kind, True))
        for kind, view in zip(result, views, strict=True):
            context.nrt.incref(builder, kind, view)
        return context.make_tuple(builder, result, views)

    return result(arrays), lower


# Views of a kernel's arguments. The caller keeps those alive, so the views count no references, which
# threads would contend for.
real_lanes = _viewer(parts=1, dropped_axes=0, borrowed=True)  # (..., blocks * WIDTH) as (..., blocks)
complex_lanes = _viewer(parts=2, dropped_axes=2, borrowed=True)  # (..., 2, WIDTH) as (...)
_own_real = _viewer(parts=1, dropped_axes=1, borrowed=False)
_own_complex = _viewer(parts=2, dropped_axes=2, borrowed=False)
_allocating = partial(inline, allocates=True)


@_allocating
def aligned_scratch(count: int, dtype: Any) -> Any:
    """So many uninitialised numbers that start on a cache line."""
    memory = np.empty(count + WIDTH, dtype)
    skip = -np.int64(memory.ctypes.data) % 64 // memory.itemsize
    return memory[skip : skip + count]


@_allocating
def real_scratch(rows: int, columns: int, dtype: Any) -> Lanes:
    """Uninitialised (rows, columns) real lanes that start on a cache line."""
    return _own_real(aligned_scratch(rows * columns * WIDTH, dtype).reshape(rows, columns, WIDTH))


@_allocating
def complex_scratch(rows: int, columns: int, dtype: Any) -> Lanes:
    """Uninitialised (rows, columns) complex lanes that start on a cache line."""
    return _own_complex(aligned_scratch(rows * columns * 2 * WIDTH, dtype).reshape(rows, columns, 2, WIDTH))
