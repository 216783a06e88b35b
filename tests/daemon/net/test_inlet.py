"""The inlet alone, on real sockets, with publishers that hang up or stall."""

import select
import socket
from contextlib import ExitStack, contextmanager

import msgpack
import pytest
import zmq

from fdxd.daemon.net.inlet import DirectInlet
from fdxd.wire.endpoints import ipc_path, tcp_address
from fdxd.wire.update import Update
from support import eventually


@pytest.fixture(params=["ipc", "tcp"])
def endpoint(request, tmp_path_factory):
    if request.param == "ipc":
        return f"ipc://{tmp_path_factory.mktemp('inlet') / 'updates'}"
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture
def inlet(endpoint):
    with ExitStack() as stack:
        inlet = DirectInlet(stack, endpoint, max_frame_bytes=10**6)
        inlet.bind()
        yield inlet


@contextmanager
def subscribed_publisher(inlet, endpoint):
    def has_subscription():
        assert not inlet.read()
        return publisher.poll(0)

    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.linger = 30_000
        publisher.hwm = 0
        publisher.connect(endpoint)
        eventually(has_subscription)
        yield publisher


def small(seq):
    return [b"update", *Update(seq, False, active=[True] * 4).frames()]


def read_seqs(inlet, count):
    """The numbers of the next `count` updates, and of any more that are waiting."""
    seqs = []
    while select.select([inlet.pollable], [], [], 30 if len(seqs) < count else 0)[0]:
        for frames, refusal in inlet.read() or []:
            assert not refusal
            seqs.append(msgpack.unpackb(frames[1])["seq"])
    return seqs


@pytest.mark.parametrize(("count", "all_unread"), [(200, True), (10_000, False)])
def test_a_publisher_that_closes_at_once_loses_nothing(inlet, endpoint, count, all_unread):
    with subscribed_publisher(inlet, endpoint) as publisher:
        for seq in range(1, count + 1):
            publisher.send_multipart(small(seq))
        publisher.close()
        if all_unread:
            publisher.context.term()  # returns once it has hung up
        assert read_seqs(inlet, count) == list(range(1, count + 1))


def test_a_publisher_that_stalls_within_a_message_holds_up_no_other(inlet, endpoint):
    address = tcp_address(endpoint)
    with socket.socket(socket.AF_INET if address else socket.AF_UNIX) as stalled:
        stalled.connect(address or str(ipc_path(endpoint)))
        stalled.sendall(b"\xff" + bytes(8) + b"\x7f\x01\x01\0\0" + b"\x01\x06update\0\xff")
        with subscribed_publisher(inlet, endpoint) as publisher:
            publisher.send_multipart(small(1))
            assert read_seqs(inlet, 1) == [1]
