"""Compiles kernels, and keeps the machine code on disk for exactly this source."""

import hashlib
import inspect
import logging
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from fdxd.model.folders import service_folders

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_warned: set[str] = set()


def _cache_roots() -> list[Path]:
    """Candidates in order of preference. systemd sets CACHE_DIRECTORY."""
    named = os.getenv("FDXD_CACHE_DIR"), *service_folders("CACHE_DIRECTORY"), os.getenv("NUMBA_CACHE_DIR")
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
        except OSError, RuntimeError:
            continue
        return folder
    return None


def _warn_once(event: str, folder: Path | None, cause: object) -> None:
    """One cause strikes every kernel alike."""
    if event in _warned:
        return
    _warned.add(event)
    # Outside the daemon structlog is not set up, and would write among a command's results.
    if (structlog := sys.modules.get("structlog")) and structlog.is_configured():
        structlog.get_logger().warning(event, folder=str(folder), error=str(cause))
    else:
        logging.getLogger("fdxd").warning("%s: %s%s", event, f"{folder}: " if folder else "", cause)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


class _DiskCache(NullCache):
    """One file for each signature and CPU, with a checksum. Whatever goes wrong costs only a compilation.

    Numba's own cache raises on a file that it cannot read or write, and runs damaged machine code unchecked.
    """

    def __init__(self, folder: Path | None, function: Callable[..., Any], origin: Callable[..., Any]) -> None:
        self._folder, self._function, self._origin = folder, function, origin

    def _file_name(self, signature: Any, codegen: Any) -> str:
        # By module and not by path, so that copies of one source share their machine code.
        place = self._origin.__module__, self._origin.__code__.co_firstlineno
        source = (*place, self._function.__qualname__, self._function.__code__.co_code)
        digest = hashlib.sha256(repr((source, signature, codegen.magic_tuple(), sys.version)).encode())
        if cells := self._function.__closure__:
            digest.update(dumps([cell.cell_contents for cell in cells]))
        return f"{self._function.__name__}-{digest.hexdigest()[:24]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None has Numba compile the kernel, and then save it over the damaged file."""
        if self._folder is None:
            return None
        context.refresh()
        try:
            path = self._folder / self._file_name(signature, context.codegen())
            stored = path.read_bytes()
            if stored[:_CHECKSUM_BYTES] != _checksum(path, content := stored[_CHECKSUM_BYTES:]):
                raise ValueError(f"{path.name} does not match its checksum")
            stored_signature, parts = pickle.loads(content)
            # Two types may print alike, and so share a file name.
            return CompileResult._rebuild(context, *parts) if stored_signature == signature else None
        except FileNotFoundError, NotADirectoryError:
            return None
        except Exception as error:  # unpickling raises whatever the classes in it do
            _warn_once("kernel cache damaged, compiling again", self._folder, error)
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if self._folder is None:
                raise OSError(f"cannot write in {' or '.join(map(str, _cache_roots()))}")
            if compiled.library.has_dynamic_globals or compiled.lifted:
                raise ValueError(f"{self._function.__qualname__} refers to objects of this process")
            path = self._folder / self._file_name(signature, compiled.codegen)
            self._write(path, dumps((signature, compiled._reduce())))
        except Exception as error:  # the kernel is compiled, and nothing here is worth losing it for
            _warn_once("kernels not cached, so the next start compiles too", self._folder, error)

    @staticmethod
    def _write(path: Path, content: bytes) -> None:
        """Whole or not at all for other processes. It is not synced, as the checksum finds a lost write."""
        path.parent.mkdir(parents=True, exist_ok=True)  # it may have been deleted since the start
        partial = path.with_name(f"{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(_checksum(path, content) + content)
            partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()


def kernel(function: Callable[..., Any], *, inlines: Callable[..., Any] | None = None) -> Any:
    """Decorator: a function called from Python, compiled on first use, cached, and run without the GIL.

    The cache follows the sources beside `function`, or beside `inlines` if that is given.
    """
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    origin = inlines or function
    # A function typed at a prompt has no source whose changes the cache could follow.
    if (source := Path(inspect.getfile(origin))).is_file():
        compiled._cache = _DiskCache(cache_folder(source.parent), function, origin)
    return compiled


def inline(function: Callable[..., Any], allocates: bool = False) -> Any:
    """Decorator: a function that only kernels call. It counts no references, so it may not make arrays."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True, "_nrt": allocates}
    return numba.njit(error_model="numpy", **options)(function)
