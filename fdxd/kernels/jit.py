"""Compiles kernels, and keeps the machine code on disk for exactly this source."""

import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba


def _cache_roots() -> list[Path]:
    """Candidates in order of preference. systemd sets CACHE_DIRECTORY."""
    named = (os.environ.get(name) for name in ("FDXD_CACHE_DIR", "CACHE_DIRECTORY", "NUMBA_CACHE_DIR"))
    user = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "fdxd"
    return [Path(root) for root in named if root] + [user]


@cache
def cache_folder(source_folder: Path) -> Path | None:
    """A writable folder for the kernels of `source_folder`, or None if there is none.

    Numba does not notice edits to a callee in another file, so the folder is named after a hash of every
    source that a kernel can inline.
    """
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__}".encode())
    for path in sorted({*Path(__file__).parent.glob("*.py"), *source_folder.glob("*.py")}):
        digest.update(path.read_bytes())
    for root in _cache_roots():
        try:
            folder = root.expanduser() / digest.hexdigest()[:16]
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except (OSError, RuntimeError):
            continue
        return folder
    return None


def kernel(function: Callable[..., Any], *, inlines: Callable[..., Any] | None = None) -> Any:
    """Decorator: a function called from Python, compiled on first use, cached, and run without the GIL.

    The cache follows the sources beside `function`, or beside `inlines` if that is given.
    """
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    if folder := cache_folder(Path(inspect.getfile(inlines or function)).parent):
        # Numba reads this setting once, here; the program's own setting is put back.
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled.enable_caching()
        finally:
            numba.config.CACHE_DIR = previous
    return compiled


def inline(function: Callable[..., Any], allocates: bool = False) -> Any:
    """Decorator: a function that only kernels call. It counts no references, so it may not make arrays."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True, "_nrt": allocates}
    return numba.njit(error_model="numpy", **options)(function)
