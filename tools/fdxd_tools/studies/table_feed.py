"""What a simulated data path is loaded with: a daemon's `tables` messages, and nothing else."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from copy import deepcopy
from typing import NamedTuple

import zmq

import fdxd
from fdxd.wire.client import Client, DaemonError
from fdxd.wire.update import Update
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.rig.subscription import Subscription
from fdxd_tools.studies.transmission import Transceiver

_PATIENCE_MS = 600_000  # a first compilation on a slow CPU


class Loaded(NamedTuple):
    """A data path's state after a message."""

    tables: fdxd.Tables  # each tone as it was last written
    transceiver: Transceiver  # from the header
    modulo: bool  # from the header: whether the constellations leave room for the modulo's power

    @property
    def feedback(self) -> fdxd.Feedback:
        return fdxd.Feedback.from_tables(self.tables, self.modulo)


class Response(NamedTuple):
    """What one update did to the data path."""

    answer: Loaded  # after the first message that allows for the update
    at_rest: Loaded  # after the last


class TableFeed:
    """Sends a daemon updates, and follows its `tables` topic on one subscription."""

    def __init__(self, client: Client, subscription: Subscription) -> None:
        self.client = client  # for updates and settings; no table comes through it
        self._subscription = subscription  # to `tables`

    def respond(self, update: Update) -> Response:
        """Send the update, and take messages until the daemon rests."""
        self.client.send(update)
        self.client.flush()
        answer = None
        while self._subscription.poll(_PATIENCE_MS):
            received = self._subscription.receive()
            if received is None or received[0]["update_seq"] != update.seq:
                continue
            header, tables = received
            assert isinstance(tables, fdxd.Tables)
            if header["fault"]:
                raise DaemonError(header["fault"])
            loaded = Loaded(deepcopy(tables), header["transceiver"], header["modulo"])
            if answer is None:
                answer = loaded
            if header["status"] != "running":
                return Response(answer, loaded)
        raise DaemonError("the daemon sent no tables")


@contextmanager
def table_feed(daemon: PrivateDaemon) -> Iterator[TableFeed]:
    """Subscribe to a daemon that is running."""
    with (
        zmq.Context() as context,
        closing(Subscription(context, daemon.config.daemon.allocations, "tables", False)) as subscription,
        daemon.client() as client,
    ):
        yield TableFeed(client, subscription)
