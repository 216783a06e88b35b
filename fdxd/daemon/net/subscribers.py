"""The connections of the `allocations` socket, which libzmq accepts and owns.

The daemon knows them only by their descriptors, and can only shut them down. libzmq then closes them.
"""

import math
import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

import zmq
from zmq.utils.monitor import recv_monitor_message

from fdxd.daemon.net.admission import Admission, Standing, most_connections

_LOOK_INTERVAL_S = 0.1  # between two looks for those who have gone; a crowd could ask for thousands


@contextmanager
def borrowed(descriptor: int) -> Iterator[socket.socket]:
    """The descriptor as a socket that is not closed. A duplicate would fail when descriptors run out."""
    connection = socket.socket(fileno=descriptor)
    try:
        yield connection
    finally:
        connection.detach()


class Subscriber(NamedTuple):
    descriptor: int  # of its connection
    inode: int  # tells the connection from a later one, since descriptors are reused

    @property
    def is_connected(self) -> bool:
        with suppress(OSError):
            return os.fstat(self.descriptor).st_ino == self.inode
        return False

    def cut(self) -> None:
        with suppress(OSError), borrowed(self.descriptor) as connection:
            if self.is_connected:
                connection.shutdown(socket.SHUT_RDWR)


def subscriber_at(descriptor: int, publisher: zmq.Socket[bytes]) -> Subscriber | None:
    """None if the connection has ended. Its descriptor may since have gone to another socket's client."""
    endpoint = publisher.getsockopt_string(zmq.LAST_ENDPOINT)
    with suppress(OSError):
        found = Subscriber(descriptor, os.fstat(descriptor).st_ino)
        with borrowed(descriptor) as connection:
            name = connection.getsockname()
        if endpoint == f"ipc://{name}" or (isinstance(name, tuple) and endpoint.endswith(f":{name[1]}")):
            return found
    return None


class Subscribers:
    """Bounds their number. One that has subscribed keeps its place."""

    def __init__(self, stack: ExitStack, publisher: zmq.Socket[bytes]) -> None:
        self._publisher = publisher  # the `allocations` socket, not yet bound
        self._admission: Admission[Subscriber] = Admission("allocations", most_connections())  # its books
        self._known: set[Subscriber] = set()  # those that were admitted or turned away
        self._looked_s = -math.inf  # when the gone were last forgotten, on the monotonic clock
        publisher.monitor("inproc://subscribers", zmq.EVENT_ACCEPTED)
        self.pollable = publisher.context.socket(zmq.PAIR)  # readable when there is someone to `admit`
        self.pollable.rcvhwm = 0  # libzmq's thread would stop sending allocations while this queue is full
        self.pollable.connect("inproc://subscribers")
        stack.callback(publisher.monitor, None, 0)

    def admit_waiting(self) -> None:
        with suppress(zmq.Again):
            while True:
                descriptor = int(recv_monitor_message(self.pollable, zmq.NOBLOCK)["value"])
                newcomer = subscriber_at(descriptor, self._publisher)
                if newcomer:
                    self._admit(newcomer)

    def note_subscription(self, subscriber: Subscriber) -> None:
        """It may come before libzmq's news of the connection."""
        self._admit(subscriber)
        self._admission.note(subscriber, Standing.WORKING)

    def _admit(self, newcomer: Subscriber) -> None:
        if newcomer in self._known:
            return
        if self._admission.is_full and time.monotonic() > self._looked_s + _LOOK_INTERVAL_S:
            self._forget_the_gone()
        self._known.add(newcomer)
        leaver = self._admission.admit(newcomer)
        if leaver:
            leaver.cut()

    def _forget_the_gone(self) -> None:
        self._looked_s = time.monotonic()
        for gone in [each for each in self._known if not each.is_connected]:
            self._known.remove(gone)
            self._admission.remove(gone)
