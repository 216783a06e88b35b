"""Writing a file whole or not at all, and reading text however it was saved."""

import codecs
import os
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.errors import InputError

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` if the block succeeds. That survives a power cut."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: not a regular file")
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        _sync(partial)
        partial.replace(target)
        _sync(target.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        if partial.exists():
            partial.unlink()


def _write_array(file: IO[bytes], array: NDArray[Any]) -> None:
    """Into an archive NumPy would write by way of two copies."""
    if not (array.flags.c_contiguous and array.dtype.kind in "iufc" and array.size):
        return np.lib.format.write_array(file, array, allow_pickle=False)
    np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
    file.write(array.reshape(-1).view(np.uint8).data)


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """As `write_arrays`, whole or not at all."""
    with replacing(path) as partial:
        write_arrays(partial, arrays)


def write_arrays(file: Path | IO[bytes], arrays: dict[str, Any]) -> None:
    """As an .npz. It empties `arrays` as it goes, so that each can be freed once it is written."""
    with zipfile.ZipFile(file, "w") as archive:
        for name in list(arrays):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_array(member, np.asarray(arrays.pop(name)))


def read_text(path: Path, max_bytes: int) -> str:
    """With plain line ends. Bytes that are not UTF-8 or UTF-16 read as U+FFFD: no code page is guessed."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes} bytes for this kind of file")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        even, odd = data[0:400:2], data[1:400:2]
        wide = "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
        encoding = wide if 4 * (even + odd).count(0) > len(even + odd) else "utf-8"
    text = data.decode(encoding, "replace").lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")
