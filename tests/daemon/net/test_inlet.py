"""Publishers that hang up, stall or send nonsense."""

import signal
import socket

import msgpack
import pytest
import zmq

from fdxd.wire.endpoints import ipc_path, tcp_address
from fdxd.wire.update import Update
from support import binder, eventually, raw_socket, running, settle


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


def test_a_publisher_that_stalls_within_a_message_holds_up_no_other(served):
    daemon, client = served
    address = tcp_address(endpoint := daemon.config.daemon.updates)
    with socket.socket(socket.AF_INET if address else socket.AF_UNIX) as stalled:
        stalled.connect(address or str(ipc_path(endpoint)))
        stalled.sendall(b"\xff" + bytes(8) + b"\x7f\x01\x01\0\0" + b"\x01\x06update\0\xff")
        with raw_socket(zmq.XPUB, endpoint) as publisher:
            publisher.send_multipart(small(1, "beside"))
            eventually(lambda: "beside" in client.status()["sources"])


def test_a_snapshot_may_begin_the_count_again_but_not_skip(served):
    _, client = served
    before = client.status()["gaps"]
    for seq, gaps in ((5, 0), (5, 0), (1, 0), (3, 1)):
        client.send(Update.of(binder(), seq, "twice"))
        header, _ = settle(client)
        assert (header["update_source"], header["update_seq"]) == ("twice", seq)
        assert client.status()["gaps"] - before == gaps
