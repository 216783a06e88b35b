"""Listens at a ZeroMQ endpoint with a plain socket."""

import select
import socket
from typing import Any

import zmq

from fdxd.wire.endpoints import ipc_path, tcp_address


def listen(endpoint: str) -> socket.socket:
    """A listening socket that does not block. Whatever is at an ipc path is replaced."""
    if address := tcp_address(endpoint):
        family, where = _resolved(*address, is_ipv6="[" in endpoint)
    else:
        path = ipc_path(endpoint)
        assert path is not None
        path.unlink(missing_ok=True)
        family, where = socket.AF_UNIX, str(path)
    listener = socket.socket(family)
    try:
        if address:  # each connection inherits these
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if family == socket.AF_INET6:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        listener.bind(where)
        listener.listen(socket.SOMAXCONN)
        listener.setblocking(False)
    except OSError:
        listener.close()
        raise
    return listener


def _resolved(host: str, port: int, is_ipv6: bool) -> tuple[socket.AddressFamily, Any]:
    host = {"localhost": "127.0.0.1", "*": "::" if is_ipv6 else "0.0.0.0"}.get(host, host)
    try:
        found = socket.getaddrinfo(host, port, flags=socket.AI_NUMERICHOST)
    except (socket.gaierror, UnicodeError):
        found = socket.getaddrinfo(_address_of_interface(host, is_ipv6), port, flags=socket.AI_NUMERICHOST)
    return found[0][0], found[0][4]


def _address_of_interface(name: str, is_ipv6: bool) -> str:
    """ZeroMQ takes a name such as `eth0` for a host, and tells its address only by binding it."""
    with zmq.Context() as context, context.socket(zmq.PUB) as probe:
        probe.linger, probe.ipv6 = 0, is_ipv6
        probe.bind(f"tcp://{name}:*")
        address = tcp_address(probe.getsockopt_string(zmq.LAST_ENDPOINT))
    assert address is not None
    return address[0]


def _signals(peer: socket.socket, events: int, wait_s: float = 0) -> bool:
    poller = select.poll()
    poller.register(peer, events)
    return bool(poller.poll(1e3 * max(wait_s, 0)))


def has_hung_up(peer: socket.socket) -> bool:
    """On tcp this shows only once all that it sent before has arrived."""
    return _signals(peer, select.POLLRDHUP)


def is_readable(peer: socket.socket, wait_s: float = 0) -> bool:
    return _signals(peer, select.POLLIN, wait_s)
