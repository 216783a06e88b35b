"""Binds the three sockets."""

import errno
import fcntl
import os
from contextlib import ExitStack
from pathlib import Path

import zmq

from fdxd.config import DaemonSettings
from fdxd.daemon.inlet import IpcInlet, TcpInlet
from fdxd.daemon.security import protect
from fdxd.wire.codec import MAX_HEADER_BYTES
from fdxd.wire.endpoints import default_folder, ipc_path
from fdxd.wire.update import TOPIC

_QUEUED_UPDATES = 16  # for each tcp publisher. Beyond that they wait at the publisher.
_QUEUED_MESSAGES = 64  # for each subscriber. Fixed: changing it while one disconnects crashes libzmq 4.3.5.
_QUEUED_REPLIES = 4


def _hold_lock(stack: ExitStack, path: Path, what: str) -> None:
    """Until the stack closes or the process dies."""
    lock = stack.enter_context(path.open("ab"))
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise OSError(errno.EADDRINUSE, "Another fdxd is already using it", what) from None


def _claim(stack: ExitStack, endpoint: str) -> None:
    """ZeroMQ unlinks whatever is at an ipc path, be it another daemon's socket or a user's file."""
    if (path := ipc_path(endpoint)) is None:
        return
    shared_default = path.parent == default_folder()
    path.parent.mkdir(0o700 if shared_default else 0o777, parents=True, exist_ok=True)
    if shared_default and path.parent.lstat().st_uid != os.getuid():
        raise OSError(errno.EACCES, "Belongs to another user; choose other endpoints", str(path.parent))
    _hold_lock(stack, path.with_name(f"{path.name}.lock"), endpoint)
    if path.exists() and not path.is_socket():
        raise OSError(errno.EEXIST, "Exists and is not a socket", str(path))


class Sockets:
    def __init__(self, stack: ExitStack, settings: DaemonSettings) -> None:
        self._settings = settings
        for endpoint in settings.endpoints:
            _claim(stack, endpoint)
        context = zmq.Context()
        stack.callback(context.destroy, linger=100)
        self._by_endpoint: dict[str, zmq.Socket[bytes]] = {}
        max_frame_bytes = settings.max_tones * settings.max_lines**2 * 16 + 2 * MAX_HEADER_BYTES
        self.updates: IpcInlet | TcpInlet
        if path := ipc_path(settings.updates):
            self.updates = IpcInlet(stack, path, max_frame_bytes)
        else:
            subscriber = self._by_endpoint[settings.updates] = context.socket(zmq.SUB)
            subscriber.rcvhwm, subscriber.maxmsgsize = _QUEUED_UPDATES, max_frame_bytes
            subscriber.subscribe(TOPIC)
            self.updates = TcpInlet(subscriber)
        self.allocations = context.socket(zmq.XPUB)
        self.allocations.maxmsgsize, self.allocations.sndhwm = 4096, _QUEUED_MESSAGES
        self.allocations.setsockopt(zmq.XPUB_VERBOSE, 1)
        self.control = context.socket(zmq.ROUTER)
        self.control.maxmsgsize, self.control.hwm = 16 * MAX_HEADER_BYTES, _QUEUED_REPLIES
        self._by_endpoint |= {settings.allocations: self.allocations, settings.control: self.control}
        protect(stack, settings, self._by_endpoint)

    def bind(self) -> None:
        """Control comes last, so a client that gets an answer finds the other two."""
        endpoint = self._settings.updates
        try:
            if isinstance(self.updates, IpcInlet):
                self.updates.bind()
            for endpoint, socket in self._by_endpoint.items():
                socket.ipv6 = "[" in endpoint
                socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except (zmq.ZMQError, OSError) as error:
            raise OSError(error.errno, zmq.strerror(error.errno or 0), endpoint) from None
