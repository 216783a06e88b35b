"""How a client reaches a daemon: its endpoints and the keys for them."""

from dataclasses import dataclass

from fdxd.model.errors import InputError
from fdxd.wire.client import Client, Curve
from fdxd.wire.endpoints import Endpoints, in_service_folder, tcp_address
from fdxd.wire.keys import load_key_pair


@dataclass(frozen=True)
class Access:
    """All that a client needs of a configuration."""

    endpoints: Endpoints  # as the daemon binds them
    default_endpoints: tuple[str, ...]  # the names of those that the file leaves out
    client_key_file: str  # the client's own CURVE keys, or ""
    server_key: str  # the daemon's public key, which goes with them
    daemon_key_file: str  # the daemon's keys, for a client on its machine that has none; or ""

    @property
    def uses_tcp(self) -> bool:
        return any(map(tcp_address, self.endpoints))

    def client(self, source: str = "", timeout_s: float = 10.0) -> Client:
        curve = None
        if self.client_key_file and self.uses_tcp:
            curve = load_key_pair("client.key_file", self.client_key_file), self.server_key.encode()
        service = self.endpoints._replace(**{key: in_service_folder(key) for key in self.default_endpoints})
        own = self._daemons_own_keys if self.daemon_key_file else None
        return Client(self.endpoints, source, timeout_s, curve or own, _service=service)

    def _daemons_own_keys(self) -> Curve:
        try:
            keys = load_key_pair("daemon.key_file", self.daemon_key_file)
        except InputError as error:
            raise InputError(f"{error}; run this as the key's owner or root, or fill in [client]") from None
        return keys, keys.public
