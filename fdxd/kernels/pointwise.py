"""Compiles a formula for one line on one tone into a single pass over whole spectra.

NumPy would make a pass, and an array, for each operator.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH, LaneType
from fdxd.kernels.layout import aligned, floats

_LANE, _SINGLE, _DOUBLE = LaneType(32, 1), np.dtype(np.float32), np.dtype(float)


def _address(context: Any, builder: Any, kind: Any, array: Any, line: Any, tone: Any) -> Any:
    view = context.make_array(kind)(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, kind, view, [line, tone][: kind.ndim])
    return builder.bitcast(pointer, context.get_value_type(_LANE).as_pointer()) if kind.ndim == 2 else pointer


@intrinsic
def _read(_: Any, inputs: Any, line: Any, tone: Any) -> Any:
    """Lanes from each spectrum, a scalar from each per-line array, and each scalar as it is."""
    by_axes = {2: _LANE, 1: types.float64}
    result = types.Tuple([by_axes[kind.ndim] if isinstance(kind, types.Array) else kind for kind in inputs])

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        items = [
            builder.load(_address(context, builder, kind, item, *values[1:]), align=4)
            if isinstance(kind, types.Array)
            else item
            for kind, item in zip(inputs, cgutils.unpack_tuple(builder, values[0]), strict=True)
        ]
        return context.make_tuple(builder, result, items)

    return result(inputs, types.intp, types.intp), lower


@intrinsic
def _write(_: Any, outputs: Any, line: Any, tone: Any, results: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        lanes = [values[3]] if results == _LANE else cgutils.unpack_tuple(builder, values[3])
        for array, lane in zip(cgutils.unpack_tuple(builder, values[0]), lanes, strict=True):
            builder.store(lane, _address(context, builder, outputs.dtype, array, *values[1:3]), align=4)
        return context.get_dummy_value()

    return types.void(outputs, types.intp, types.intp, results), lower


def _formula(*_: Any) -> Any:
    """Each copy of `_sweep` finds its own formula under this name. Numba cannot cache a closure."""


def _sweep(inputs: Any, outputs: Any) -> None:
    lines, width = outputs[0].shape
    for line in range(lines):
        for tone in range(0, width, WIDTH):
            _write(outputs, line, tone, _formula(*_read(inputs, line, tone)))


def _converted(value: Any) -> Any:
    """In the one type that the kernel is compiled for."""
    if not isinstance(value, np.ndarray):
        return float(value)
    return floats(value) if value.ndim == 2 else np.array(value, float)


def pointwise(outputs: int = 1) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorator. The function then takes a spectrum, then any spectra, (lines,) arrays and numbers.

    It returns one new spectrum, or a tuple of `outputs`.
    """

    def compile_formula(formula: Callable[..., Any]) -> Callable[..., Any]:
        sweep = FunctionType(_sweep.__code__, globals() | {"_formula": inline(formula)}, formula.__name__)
        sweep.__qualname__ = f"{formula.__module__}.{formula.__qualname__}"
        compiled = kernel(sweep, inlines=formula)

        def apply(*arguments: Any) -> Any:
            shape, given = arguments[0].shape, list(arguments)
            for index, value in enumerate(arguments):
                size, kind = (value.shape, value.dtype) if isinstance(value, np.ndarray) else (None, None)
                if size not in (shape, shape[:1], None) or shape[1] % WIDTH:
                    raise ValueError(f"an array of shape {size} does not go with a spectrum of shape {shape}")
                if kind is not (_SINGLE if size == shape else _DOUBLE) or not value.flags.carray:
                    given[index] = _converted(value)
            results = (aligned(*shape),) if outputs == 1 else tuple(aligned(outputs, *shape))
            compiled(tuple(given), results)
            return results if outputs > 1 else results[0]

        return apply

    return compile_formula
