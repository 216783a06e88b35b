"""Publishers that hang up, stall or send nonsense."""

import signal
import socket

import msgpack
import pytest
import zmq

from fdxd.daemon.zmtp import Connection
from fdxd.wire.update import Update
from support import binder, eventually, raw_socket, running

HELLO = (b"\xff" + bytes(8) + b"\x7f\x03\x01NULL").ljust(64, b"\0")
HELLO += b"\x04\x19\x05READY\x0bSocket-Type\0\0\0\x03PUB"


@pytest.fixture(scope="module", params=["ipc", "tcp"])
def served(request):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        tcp = {"updates": f"tcp://127.0.0.1:{probe.getsockname()[1]}"}
    with running(daemon=tcp if request.param == "tcp" else {}) as (daemon, client):
        client.snapshot(binder())
        client.flush()
        yield daemon, client


def small(seq, source):
    return [b"update", *Update(seq, False, active=[True] * 4, source=source).frames()]


@pytest.mark.parametrize(("count", "stopped"), [(200, True), (10_000, False)])
def test_a_publisher_that_closes_at_once_loses_nothing(served, count, stopped):
    daemon, client = served
    before, source = client.status()["updates_applied"], f"brief-{count}"
    with raw_socket(zmq.XPUB, daemon.config.daemon.updates, queue=0) as publisher:
        publisher.linger = 30_000
        if stopped:  # so that all of them are unread at the hang-up
            daemon.process.send_signal(signal.SIGSTOP)
        for seq in range(1, count + 1):
            publisher.send_multipart(small(seq, source))
    daemon.process.send_signal(signal.SIGCONT)
    eventually(lambda: client.status()["sources"].get(source) == count)
    assert client.status()["updates_applied"] - before == count


def send_frames(sender, first, count):
    for frame in (first, *[b""] * count):
        sender.send(frame, zmq.SNDMORE)
    sender.send(b"")


def test_an_update_of_too_many_frames_is_refused_and_the_next_is_applied(served):
    daemon, client = served
    with raw_socket(zmq.XPUB, daemon.config.daemon.updates) as publisher:
        send_frames(publisher, b"update", 60_000)
        publisher.send_multipart(small(1, "after"))
        eventually(lambda: "after" in client.status()["sources"])
    status = client.status()
    assert status["updates_rejected"] == 1 and "more than 32 frames" in status["last_rejection"]


def test_a_request_of_too_many_frames_is_refused_and_the_next_is_answered(served):
    with raw_socket(zmq.DEALER, served[0].config.daemon.control) as requester:
        send_frames(requester, b"", 60_000)
        requester.send_multipart([b"", msgpack.packb({"cmd": "status"})])
        assert "more than 32 frames" in msgpack.unpackb(requester.recv_multipart()[1])["error"]
        assert msgpack.unpackb(requester.recv_multipart()[1])["lines"] == 4


def read_in_pieces(stream, piece_bytes):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        connection, messages = Connection(ours, 1000), []
        for at in range(0, len(stream), piece_bytes):
            theirs.send(stream[at : at + piece_bytes])
            connection.read(messages)
        return [(list(map(bytes, frames)), bool(refusal)) for frames, refusal in messages], theirs.recv(999)


@pytest.mark.parametrize("piece_bytes", [1, 7, 100, 5000])
def test_it_does_not_matter_where_the_stream_is_cut(piece_bytes):
    long = b"\x02" + (20).to_bytes(8) + bytes(range(20))
    ping = b"\x04\x09\x04PING\0\0hi"
    stream = HELLO + b"\x01\x02ab" + long + ping + b"\x01\0" * 40 + long + b"\x01\0\0\x01z"
    messages, answer = read_in_pieces(stream, piece_bytes)
    assert messages == [([b"ab", bytes(range(20))], False), ([b""] * 32, True), ([b"", b"z"], False)]
    assert answer.endswith(b"\0\x07\x01update\x04\x07\x04PONGhi")


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        (b"GET / HTTP/1.1", "ZMTP 3"),
        (HELLO.replace(b"NULL\0", b"CURVE"), "encryption"),
        (HELLO.replace(b"PUB", b"REQ"), "neither a PUB"),
        (HELLO + b"\x02" + (1001).to_bytes(8), "1001 bytes"),
    ],
)
def test_a_stream_that_cannot_be_read_says_why(stream, cause):
    with pytest.raises(ConnectionError, match=cause):
        read_in_pieces(stream, 5000)
