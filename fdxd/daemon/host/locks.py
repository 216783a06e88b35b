"""Locks on files and folders, which a cleaner of old files may sweep away while they are held."""

import fcntl
import os
from contextlib import ExitStack, suppress
from pathlib import Path

Identity = tuple[int, int]  # of a file: its device and its inode


def identity_of(file: Path | int) -> Identity | None:
    """Say which file a path or a descriptor stands for now; None if there is none."""
    with suppress(OSError):
        found = os.stat(file)  # noqa: PTH116
        return found.st_dev, found.st_ino
    return None


class PathLock:
    """Holds what is at a path against other processes, until the stack closes or this one dies."""

    def __init__(self, stack: ExitStack, path: Path, open_flags: int) -> None:
        self._path = path
        self._open_flags = open_flags  # as for `os.open`
        self._descriptor: int | None = None  # that holds the lock
        stack.callback(self._release)

    @property
    def is_held(self) -> bool:
        """Whether what was locked is still at the path."""
        return self._descriptor is not None and identity_of(self._descriptor) == identity_of(self._path)

    def take(self) -> None:
        """Lock what is there now. Raises `BlockingIOError` if another process has."""
        if self.is_held:
            return
        self._release()
        with ExitStack() as undo:
            descriptor = os.open(self._path, self._open_flags, 0o666)
            undo.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            undo.pop_all()
        self._descriptor = descriptor

    def _release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
