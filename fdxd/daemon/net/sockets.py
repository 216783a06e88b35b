"""Binds the three sockets."""

from collections.abc import Callable
from contextlib import ExitStack

import structlog
import zmq

from fdxd.config import DaemonSettings
from fdxd.daemon.net.admission import HANDSHAKE_S, warn_of_few_descriptors
from fdxd.daemon.net.inlet import CurveInlet, DirectInlet
from fdxd.daemon.net.ipc_claim import IpcClaim
from fdxd.daemon.net.relay import Relay
from fdxd.daemon.net.security import protect
from fdxd.daemon.net.subscribers import Subscribers
from fdxd.wire.codec import MAX_HEADER_BYTES
from fdxd.wire.endpoints import ipc_path, tcp_address
from fdxd.wire.update import TOPIC

log = structlog.get_logger()

_QUEUED_UPDATES = 16  # for each publisher with CURVE. Beyond that they wait at the publisher.
_QUEUED_MESSAGES = 64  # for each subscriber. Fixed: changing it while one disconnects crashes libzmq 4.3.5.
_QUEUED_REPLIES = 4  # for each client, and as many requests
_MAX_SUBSCRIPTION_BYTES = 4096


class Sockets:
    """Claims the endpoints and makes the sockets. Nobody can connect before `bind`."""

    def __init__(self, stack: ExitStack, settings: DaemonSettings) -> None:
        self._settings = settings  # names the endpoints
        paths = {endpoint: ipc_path(endpoint) for endpoint in settings.endpoints}
        self._claims = {endpoint: IpcClaim(stack, path) for endpoint, path in paths.items() if path}
        for claim in self._claims.values():
            claim.take()
        if settings.allocations in self._claims:
            warn_of_few_descriptors()
        relays = stack.enter_context(ExitStack())  # they outlast the context
        context = zmq.Context()
        context.setsockopt(zmq.HANDSHAKE_IVL, int(1e3 * HANDSHAKE_S))
        stack.callback(context.destroy, linger=100)
        self.allocations = context.socket(zmq.XPUB)  # for the `Outlet`
        self.allocations.maxmsgsize = _MAX_SUBSCRIPTION_BYTES
        self.allocations.sndhwm = _QUEUED_MESSAGES
        # A receive queue that can fill would need a relay, which would copy every allocation. The outlet
        # cuts off a subscriber that floods instead.
        self.allocations.rcvhwm = 0
        self.allocations.setsockopt(zmq.XPUB_VERBOSE, 1)
        self.subscribers = Subscribers(stack, self.allocations)  # its connections
        self.control = context.socket(zmq.ROUTER)  # requests and their replies
        self.control.maxmsgsize = 16 * MAX_HEADER_BYTES
        self.control.hwm = _QUEUED_REPLIES
        by_endpoint = {settings.allocations: self.allocations, settings.control: self.control}

        def relayed(endpoint: str) -> Callable[[], None]:
            """Put a relay before the endpoint's socket, and return the step that binds it."""
            relay = Relay(endpoint, by_endpoint[endpoint])
            relays.callback(relay.close)
            return relay.bind

        max_frame_bytes = settings.max_tones * settings.max_lines**2 * 16 + 2 * MAX_HEADER_BYTES
        self.updates: CurveInlet | DirectInlet  # what the publishers send
        if settings.key_file and tcp_address(settings.updates):
            subscriber = context.socket(zmq.SUB)
            subscriber.rcvhwm = _QUEUED_UPDATES
            subscriber.maxmsgsize = max_frame_bytes
            subscriber.subscribe(TOPIC)
            by_endpoint[settings.updates] = subscriber
            self.updates = CurveInlet(subscriber)
            bind_updates = relayed(settings.updates)
        else:
            self.updates = DirectInlet(stack, settings.updates, max_frame_bytes)
            bind_updates = self.updates.bind
        # Each endpoint with the step that binds it, in the order of binding.
        self._binds = {
            settings.updates: bind_updates,
            settings.allocations: self._bind_allocations,
            settings.control: relayed(settings.control),
        }
        protect(stack, settings, by_endpoint)

    def _bind_allocations(self) -> None:
        """Add a listener. One whose file is gone stays, as unbinding it would drop its subscribers."""
        endpoint = self._settings.allocations
        self.allocations.ipv6 = "[" in endpoint
        self.allocations.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))

    def bind(self) -> None:
        """Bind all three. Control comes last, so a client that gets an answer finds the other two."""
        for endpoint in self._binds:
            self._bind(endpoint)

    def renew_swept_files(self) -> None:
        """Make the socket and lock files again that have been removed. Those who are connected stay so."""
        for endpoint, claim in self._claims.items():
            try:
                claim.take()
                if not claim.is_bound:
                    self._bind(endpoint)
                    log.warning("socket file made again", endpoint=endpoint)
            except OSError as error:
                log.warning("socket file lost", endpoint=endpoint, error=error.strerror)

    def _bind(self, endpoint: str) -> None:
        claim = self._claims.get(endpoint)
        if claim:
            claim.take()  # the lock may have been swept away while the kernels compiled
        try:
            self._binds[endpoint]()
        except (zmq.ZMQError, OSError) as error:
            raise OSError(error.errno, zmq.strerror(error.errno or 0), endpoint) from None
        if claim:
            claim.note_bound()
