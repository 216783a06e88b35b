"""Where the daemon's sockets are."""

import errno
import os
import re
import socket
import tempfile
from pathlib import Path
from typing import NamedTuple

from fdxd.model.errors import InputError
from fdxd.model.folders import expand_home

_SERVICE_FOLDER = Path("/run/fdxd")
_MAX_IPC_PATH = 107


class Endpoints(NamedTuple):
    updates: str
    allocations: str
    control: str


def default_folder() -> Path:
    """The system service's folder if there is one, else one for this user."""
    if _SERVICE_FOLDER.is_dir():
        return _SERVICE_FOLDER
    if runtime := os.environ.get("XDG_RUNTIME_DIR"):
        return Path(expand_home(runtime)) / "fdxd"
    return Path(tempfile.gettempdir()) / f"fdxd-{os.getuid()}"


def in_service_folder(name: str) -> str:
    return f"ipc://{_SERVICE_FOLDER / name}"


def ipc_path(endpoint: str) -> Path | None:
    return Path(endpoint.removeprefix("ipc://")) if endpoint.startswith("ipc://") else None


def tcp_address(endpoint: str) -> tuple[str, int] | None:
    found = re.fullmatch(r"tcp://\[?([^\[\];\s]+?)\]?:(\d{1,5})", endpoint)
    return (found[1], int(found[2])) if found and 0 < int(found[2]) < 65536 else None


def reachable(endpoint: str) -> str:
    """An endpoint that the daemon binds on every interface, as a client on the same machine reaches it."""
    return re.sub(r"^tcp://(\*|0\.0\.0\.0):", "tcp://127.0.0.1:", endpoint).replace("//[::]:", "//[::1]:")


def require_endpoint(key: str, endpoint: str) -> None:
    if (path := ipc_path(endpoint)) is not None:
        if not 0 < len(os.fsencode(path)) <= _MAX_IPC_PATH or not path.name or "\0" in endpoint:
            raise InputError(f"{key}: an ipc path names a file, in {_MAX_IPC_PATH} characters at most")
        if str(path).startswith(("@", "*")):
            raise InputError(f"{key}: an ipc path must be a file, so that its permissions guard it")
    elif tcp_address(endpoint) is None:
        raise InputError(f"{key} must be ipc://PATH or tcp://HOST:PORT, not {endpoint!r}")


def is_absent(endpoint: str) -> bool:
    """Whether nothing listens there. ZeroMQ itself would go on trying in silence."""
    try:
        if address := tcp_address(endpoint):
            socket.create_connection(address, timeout=3).close()
        else:
            with socket.socket(socket.AF_UNIX) as probe:
                probe.settimeout(3)
                probe.connect(str(ipc_path(endpoint)))
    except PermissionError:
        raise PermissionError(errno.EACCES, "Permission denied; join the daemon's group", endpoint) from None
    except TimeoutError, BlockingIOError:
        return False
    except OSError:
        return True
    return False
