"""A header and named arrays as ZeroMQ frames, and back."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from typing import Any

import msgpack
import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.model.errors import InputError

VERSION = 1
DTYPES = ("<i4", "<i8", "<f4", "<f8", "<c8", "<c16")
_TYPES = {name: np.dtype(name) for name in DTYPES}
_NAMES = {dtype: name for name, dtype in _TYPES.items()}
MAX_HEADER_BYTES = 65536
_HEADER_KEYS = ("v", "arrays", "seq", "snapshot", "source", "active", "cmd", "solver")

Header = dict[str, Any]
Arrays = dict[str, NDArray[Any]]
Frames = Sequence[Any]  # of anything with the buffer protocol


def _sendable(name: str, values: ArrayLike) -> NDArray[Any]:
    array = np.asarray(values)
    widest = {"i": "<i8", "u": "<i8", "f": "<f8", "c": "<c16"}.get(array.dtype.kind)
    if widest is None:
        raise InputError(f"{name} must hold numbers, not {array.dtype}")
    return np.ascontiguousarray(array, array.dtype if array.dtype.str in DTYPES else widest)


def encode_own(header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> list[Any]:
    """The frames after the topic, for contiguous arrays of the protocol's types. Each is its own frame."""
    listed = [
        {"name": name, "dtype": _NAMES[array.dtype], "shape": array.shape} for name, array in arrays.items()
    ]
    return [
        msgpack.packb({"v": VERSION, **header} | ({"arrays": listed} if listed else {})),
        *arrays.values(),
    ]


def encode(header: Mapping[str, Any], arrays: Mapping[str, ArrayLike] | None = None) -> list[Any]:
    """The frames after the topic, as bytes. They share memory with the arrays."""
    packed, *sent = encode_own(
        header, {name: _sendable(name, values) for name, values in (arrays or {}).items()}
    )
    return [packed, *(array.reshape(-1).view(np.uint8).data for array in sent)]


def require_text_keys(given: Mapping[Any, Any], keys: Iterable[str], what: str) -> None:
    """Raise `InputError` if one of `keys` is there only as binary, and so would pass for an unknown one."""
    if bytes in map(type, given):
        for key in keys:
            if key not in given and key.encode() in given:
                raise InputError(
                    f"the key {key[:40]} of {what} is binary (msgpack bin); keys must be strings"
                )


def unpack_map(frame: Any, what: str, max_bytes: int = MAX_HEADER_BYTES) -> Header:
    if (size := memoryview(frame).nbytes) > max_bytes:
        raise InputError(f"the {what} is {size} bytes, above the limit of {max_bytes}")
    try:
        unpacked = msgpack.unpackb(frame, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise InputError(f"the {what} is not valid msgpack ({type(error).__name__})") from None
    if not isinstance(unpacked, dict):
        raise InputError(f"the {what} must be a msgpack map, not {type(unpacked).__name__}")
    require_text_keys(unpacked, _HEADER_KEYS, f"the {what}")
    return unpacked


def brief(value: object) -> str:
    """A value from outside, short enough for a message."""
    if isinstance(value, list | dict):
        return f"a {type(value).__name__}"
    return repr(value)[:40]


def _array(entry: Any, frame: Any, least: int) -> tuple[str, NDArray[Any]]:
    if isinstance(entry, dict):
        require_text_keys(entry, ("name", "dtype", "shape"), "an entry of arrays")
    if not isinstance(entry, dict) or not isinstance(entry.get("name"), str):
        raise InputError("each entry of arrays must be a map with name, dtype and shape")
    name, dtype, shape = entry["name"][:40], entry.get("dtype"), entry.get("shape")
    if dtype not in DTYPES:
        raise InputError(f"{name}: dtype must be one of {' '.join(DTYPES)}, not {brief(dtype)}")
    if type(shape) is not list or len(shape) > 3 or [n for n in shape if type(n) is not int or n < least]:
        raise InputError(f"{name}: shape must list up to three positive whole numbers")
    kind, memory = _TYPES[dtype], memoryview(frame).toreadonly()
    if (needed := math.prod(shape) * kind.itemsize) != (size := memory.nbytes):
        raise InputError(f"{name}: shape {shape} of {dtype} needs {needed} bytes, but its frame has {size}")
    try:
        return name, np.frombuffer(memory, kind).reshape(shape)
    except ValueError:  # an empty array, whose other axes no frame bounds
        raise InputError(f"{name}: shape {shape} is too large") from None


def decode(
    frames: Frames, allow_empty: bool = False, max_header_bytes: int = MAX_HEADER_BYTES
) -> tuple[Header, Arrays]:
    """From the frames after the topic. The arrays are read-only views of them: nothing is allocated."""
    if not frames:
        raise InputError("the header is missing")
    header = unpack_map(frames[0], "header", max_header_bytes)
    if type(header.get("v")) is not int or header["v"] != VERSION:
        raise InputError(f"v must be {VERSION}, not {brief(header.get('v'))}")
    if (listed := header.pop("arrays", None)) is None:
        listed = []
    if not isinstance(listed, list) or len(listed) != len(frames) - 1:
        raise InputError(f"arrays must list one entry for each of the {len(frames) - 1} further frames")
    arrays: Arrays = {}
    for name, array in map(_array, listed, frames[1:], repeat(0 if allow_empty else 1)):
        if name in arrays:
            raise InputError(f"arrays lists {name} twice")
        arrays[name] = array
    return header, arrays
