"""Who may connect over tcp. File permissions guard the ipc sockets."""

import ipaddress
from collections.abc import Mapping
from contextlib import ExitStack

import structlog
import zmq
from zmq.auth.thread import ThreadAuthenticator

from fdxd.config import DaemonSettings
from fdxd.model.errors import InputError
from fdxd.wire.endpoints import tcp_address
from fdxd.wire.keys import KeyPair, load_key_pair

log = structlog.get_logger()


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def server_keys(settings: DaemonSettings) -> KeyPair | None:
    """Load the daemon's keys. Raises `InputError` if an endpoint would be open to a network by oversight."""
    if settings.key_file:
        return load_key_pair("daemon.key_file", settings.key_file)
    for name, endpoint in settings.endpoints._asdict().items():
        address = tcp_address(endpoint)
        if address and not _is_loopback(address[0]) and not settings.allow_insecure_tcp:
            remedy = "set daemon.key_file and daemon.allowed_clients for CURVE, or allow_insecure_tcp = true"
            raise InputError(f"daemon.{name} = {endpoint} would be open to the network; {remedy}")
    return None


class _AllowList:
    """Tells ZeroMQ's authenticator which clients to admit."""

    def __init__(self, keys: tuple[str, ...]) -> None:
        self._keys = {key.encode() for key in keys}  # their public keys, in Z85

    def callback(self, _domain: str, key: bytes) -> bool:
        if key not in self._keys:
            log.warning("client refused", key=key.decode())
        return key in self._keys


def protect(stack: ExitStack, settings: DaemonSettings, sockets: Mapping[str, zmq.Socket[bytes]]) -> None:
    """Put CURVE on those of the sockets, given by endpoint, that will bind tcp."""
    keys = server_keys(settings)
    if keys is None:
        return
    # Without an authenticator, CURVE admits anyone who knows the daemon's public key.
    authenticator = ThreadAuthenticator(sockets[settings.control].context)
    authenticator.start()
    stack.callback(authenticator.stop)
    # Tools on the daemon's machine use its own key. Whoever can read that could pose as the daemon anyway.
    allowed = *settings.allowed_clients, keys.public.decode()
    authenticator.configure_curve_callback("fdxd", _AllowList(allowed))
    for endpoint, socket in sockets.items():
        if tcp_address(endpoint):
            socket.curve_server = True
            socket.curve_secretkey = keys.secret
            socket.zap_domain = b"fdxd"
