"""NumPy archives. Nothing is ever unpickled."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from numpy.lib import format as npy

from fdxd.model.errors import InputError
from fdxd_tools.readers.reading import Stored


@contextmanager
def damage_reported(place: str) -> Iterator[None]:
    """File libraries have no one exception for bytes that make no sense."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{place} is damaged or cut off ({str(error)[:200] or type(error).__name__})"
        ) from None


def _load(archive: zipfile.ZipFile, member: str, dtype: Any) -> Any:
    name = member.removesuffix(".npy")
    if dtype.kind not in ("biufc" if name in ("active", "training", "smoothed") else "iufc"):
        held = "pickled objects, which are never loaded" if dtype.hasobject else dtype
        raise InputError(f"{name} must hold numbers, not {held}")
    with damage_reported(name), archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)


@contextmanager
def opened(path: Path) -> Iterator[dict[str, Stored]]:
    with damage_reported("the archive"):
        archive, stored = zipfile.ZipFile(path), {}
    with archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with damage_reported(member), archive.open(member) as file:
                    old = npy.read_magic(file) == (1, 0)
                    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
                stored[member.removesuffix(".npy")] = Stored(shape, partial(_load, archive, member, dtype))
        if not stored:
            raise InputError("a zip archive with no NumPy arrays; unpack it, or save a spreadsheet as CSV")
        yield stored
