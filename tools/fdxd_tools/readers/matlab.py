"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5. A struct's fields read as `name.field`."""

import faulthandler
import io
import multiprocessing
import struct
import zlib
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import scipy.io

from fdxd.model.checks import ARRAYS
from fdxd.model.errors import InputError
from fdxd_tools.readers.npz import damage_reported
from fdxd_tools.readers.reading import Reading, Stored

_HEADER_BYTES = 128
_START_BYTES = 4096
_FLAGS_AT = 16
_COMPRESSED = 15
_OBJECT = 17  # the array class of strings, dates, tables and the like


def _numeric(name: str, values: Any) -> Any:
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iufc":
        raise InputError(f"{name} must be a full numeric array, not text, a cell array or a sparse matrix")
    return values


class _Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: str
    unpacked_bytes: int
    is_object: bool = False


def _object_words(start: bytes, order: str) -> Iterator[str]:
    """An object's name, type system and class, which follow its flags."""
    at = _FLAGS_AT + 8
    for _ in range(3):
        tag, size = struct.unpack_from(f"{order}II", start, at)
        begin, size = (at + 4, tag >> 16) if tag >> 16 else (at + 8, size)  # a short one is inside its tag
        yield start[begin : begin + size].decode("latin1")
        at = (begin + size + 7) // 8 * 8


def _variables(path: Path, order: str) -> Iterator[_Variable]:
    """Those in a v5 file. Only the start of each is read."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        while tag := file.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if end > path.stat().st_size:
                raise EOFError("a variable runs past the end")
            start = tag + file.read(min(size, _START_BYTES))
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(start[8:], _START_BYTES)
            size, flags = struct.unpack_from(f"{order}4xI8xI", start)
            if flags & 0xFF == _OBJECT:  # it has no shape, and SciPy cannot list it
                name, _, object_class = _object_words(start, order)
                yield _Variable(name, (), object_class, size, is_object=True)
            else:
                name, shape, array_class = scipy.io.whosmat(io.BytesIO(header + start))[0]
                if name != "__function_workspace__":  # the contents of the objects
                    yield _Variable(name, shape, array_class, size)
            file.seek(end)


def _object(name: str, kind: str) -> Stored:
    return Stored((), partial(_numeric, name, None), kind[:30] or "object")


def _variable(path: Path, name: str) -> Any:
    with path.open("rb") as file:
        return scipy.io.loadmat(file, variable_names=[name])[name]


def _fields(name: str, value: Any) -> dict[str, Stored]:
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return {name: _object(name, "object")}
    if getattr(value, "dtype", None) is None or not value.dtype.names or value.size != 1:
        return {name: Stored(np.shape(value), partial(_numeric, name, value))}
    parts = (_fields(f"{name}.{field}", value.flat[0][field]) for field in value.dtype.names)
    return {key: stored for part in parts for key, stored in part.items()}


def _version_5(path: Path, order: str, reading: Reading, child: ProcessPoolExecutor) -> dict[str, Stored]:
    limits = reading.config.daemon
    most_bytes = len(ARRAYS) * 16 * limits.max_tones * limits.max_lines**2 + 2**20

    def load(name: str, size: int) -> Any:
        if size > most_bytes:
            raise InputError(f"{name} unpacks to {size} bytes, past daemon.max_tones and daemon.max_lines")
        with damage_reported(name):
            return child.submit(_variable, path, name).result()

    def load_numeric(name: str, size: int) -> Any:
        return _numeric(name, load(name, size))

    with damage_reported("the file"):
        variables = list(_variables(path, order))
    stored: dict[str, Stored] = {}
    for name, shape, kind, size, is_object in variables:
        if is_object:
            stored[name] = _object(name, kind)
        elif kind == "struct":
            stored |= _fields(name, load(name, size))
        else:
            stored[name] = Stored(shape, partial(load_numeric, name, size))
    return stored


def _load_dataset(name: str, dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{name} is kept in another file, which is not followed")
    parts = dataset.dtype.names == ("real", "imag") and dataset.dtype.itemsize <= 16
    if not (parts or dataset.dtype.kind in "iufc") or dataset.attrs.get("MATLAB_class") == b"char":
        _numeric(name, None)
    if dataset.attrs.get("MATLAB_empty"):  # its data is its shape
        raise InputError(f"{name} is empty")
    with damage_reported(name):
        values = np.asarray(dataset[()])
        return (values["real"] + 1j * values["imag"] if parts else values).T  # MATLAB is column-major


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[dict[str, Stored]]:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    order = {b"IM": "<", b"MI": ">"}.get(header[126:])
    if not h5py.is_hdf5(path) and not header.startswith(b"MATLAB 7.3"):
        if not order:
            raise InputError("not a MATLAB v5 to v7.3 file; save it with -v7")
        # SciPy trusts a file's type tags, and a damaged one can kill the process that reads it.
        fork = multiprocessing.get_context("fork")
        with ProcessPoolExecutor(1, fork, initializer=faulthandler.disable) as child:
            yield _version_5(path, order, reading, child)
        return
    stored = {}

    def visit(place: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not place.startswith("#"):
            name = place.replace("/", ".")
            if "MATLAB_object_decode" in item.attrs:
                stored[name] = _object(name, "object")
            else:
                stored[name] = Stored((item.shape or ())[::-1], partial(_load_dataset, name, item))

    with damage_reported("the file"):
        container = h5py.File(path, "r")
    with container:
        with damage_reported("the file"):
            container.visititems(visit)
        yield stored
