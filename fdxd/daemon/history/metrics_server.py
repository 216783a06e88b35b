"""Serves the metrics over HTTP, to a bounded number of connections."""

import socket
import threading
import time
from contextlib import ExitStack, suppress
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from fdxd.daemon.net.admission import HANDSHAKE_S, most_connections

_MOST_SCRAPES = 32  # at once; each has a thread
_RETRY_S = 0.05


class _Handler(WSGIRequestHandler):
    timeout = HANDSHAKE_S  # for each read and write

    def log_message(self, *_: Any) -> None:
        """A scrape is no news."""


class _Server(ThreadingMixIn, WSGIServer):
    """A scrape takes milliseconds. So when it is full, the oldest connection is one that was forgotten."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, family: socket.AddressFamily, address: Any) -> None:
        self.address_family = family
        self._most = min(most_connections(descriptors_each=2), _MOST_SCRAPES)  # one may still be closing
        self._connections: list[socket.socket] = []  # oldest first
        self._lock = threading.Lock()  # guards them
        super().__init__(address, _Handler)

    def get_request(self) -> tuple[socket.socket, Any]:
        try:
            connection, address = super().get_request()
        except OSError:
            time.sleep(_RETRY_S)  # with no descriptor to spare, the listener stays readable
            raise
        with self._lock:
            if len(self._connections) >= self._most:
                with suppress(OSError):
                    self._connections.pop(0).shutdown(socket.SHUT_RDWR)  # which ends its thread
            self._connections.append(connection)
        return connection, address

    def shutdown_request(self, request: Any) -> None:
        with self._lock, suppress(ValueError):
            self._connections.remove(request)
        super().shutdown_request(request)

    def handle_error(self, *_: Any) -> None:
        """Nor is a client that has gone, or says nothing."""


def serve(stack: ExitStack, host: str, port: int, application: Any) -> None:
    """Listen, and answer in the background until the stack closes."""
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        server = stack.enter_context(_Server(family, address))
    except OSError as error:
        raise OSError(error.errno, error.strerror, f"metrics on {host}:{port}") from None
    server.set_app(application)
    threading.Thread(target=server.serve_forever, name="fdxd-metrics", daemon=True).start()
    stack.callback(server.shutdown)
