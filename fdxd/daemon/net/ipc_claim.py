"""Keeps an ipc path this daemon's own, for binding unlinks another daemon's socket or a user's file."""

import errno
import os
from contextlib import ExitStack
from pathlib import Path

from fdxd.daemon.host.locks import Identity, PathLock, identity_of
from fdxd.wire.endpoints import default_folder


class IpcClaim:
    """The lock file beside one socket file, and which socket file is the daemon's."""

    def __init__(self, stack: ExitStack, path: Path) -> None:
        self._path = path  # of the socket file
        self._lock = PathLock(stack, path.with_name(f"{path.name}.lock"), os.O_WRONLY | os.O_CREAT)
        self._bound: Identity | None = None  # the socket file that the daemon made

    @property
    def is_bound(self) -> bool:
        """Whether a client that connects to the path reaches this daemon."""
        return self._bound is not None and self._bound == identity_of(self._path)

    def note_bound(self) -> None:
        self._bound = identity_of(self._path)

    def take(self) -> None:
        """Make the folder and hold the lock, unless that is done; or raise `OSError` if they are not ours."""
        if self._lock.is_held and self.is_bound:
            return
        folder = self._path.parent
        is_shared_default = folder == default_folder()
        folder.mkdir(0o700 if is_shared_default else 0o777, parents=True, exist_ok=True)
        if is_shared_default and folder.lstat().st_uid != os.getuid():
            raise OSError(errno.EACCES, "Belongs to another user; choose other endpoints", str(folder))
        try:
            self._lock.take()
        except BlockingIOError:
            endpoint = f"ipc://{self._path}"
            raise OSError(errno.EADDRINUSE, "Another fdxd is already using it", endpoint) from None
        if self._path.exists() and not self._path.is_socket():
            raise OSError(errno.EEXIST, "Exists and is not a socket", str(self._path))
