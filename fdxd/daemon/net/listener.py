"""Listens at a ZeroMQ endpoint with a plain socket."""

import select
import socket
from typing import Any

import zmq

from fdxd.wire.endpoints import ipc_path, tcp_address


def listen(endpoint: str) -> socket.socket:
    """Open a listening socket that does not block. Whatever is at an ipc path is replaced."""
    address = tcp_address(endpoint)
    if address:
        family, where = _resolved(*address, is_ipv6="[" in endpoint)
    else:
        path = ipc_path(endpoint)
        assert path is not None
        path.unlink(missing_ok=True)
        family = socket.AF_UNIX
        where = str(path)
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
    """Find the family and the address to bind, without asking a name server."""
    if host == "localhost":
        host = "127.0.0.1"
    elif host == "*":
        host = "::" if is_ipv6 else "0.0.0.0"
    try:
        found = socket.getaddrinfo(host, port, flags=socket.AI_NUMERICHOST)
    except socket.gaierror, UnicodeError:
        found = socket.getaddrinfo(_address_of_interface(host, is_ipv6), port, flags=socket.AI_NUMERICHOST)
    family, _, _, _, address = found[0]
    return family, address


def _address_of_interface(name: str, is_ipv6: bool) -> str:
    """Find the address of an interface such as `eth0`. ZeroMQ knows it, but tells only by binding it."""
    with zmq.Context() as context, context.socket(zmq.PUB) as probe:
        probe.linger = 0
        probe.ipv6 = is_ipv6
        probe.bind(f"tcp://{name}:*")
        address = tcp_address(probe.getsockopt_string(zmq.LAST_ENDPOINT))
    assert address is not None
    return address[0]


def _signals(peer: socket.socket, events: int, wait_s: float = 0) -> bool:
    poller = select.poll()
    poller.register(peer, events)
    return bool(poller.poll(1e3 * max(wait_s, 0)))


def has_hung_up(peer: socket.socket) -> bool:
    """Say whether the peer has closed. On tcp this shows only once all that it sent before has arrived."""
    return _signals(peer, select.POLLRDHUP)


def is_readable(peer: socket.socket, wait_s: float = 0) -> bool:
    """Say whether a read would return at once, after waiting up to `wait_s` for that."""
    return _signals(peer, select.POLLIN, wait_s)
