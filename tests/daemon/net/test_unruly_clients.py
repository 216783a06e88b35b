"""Clients that flood, send nonsense, or leave or reconnect while the daemon is busy.

SIGSTOP stands in for being busy. All tests of one transport share a daemon.
"""

import os
import signal
import socket
import time
from contextlib import contextmanager

import msgpack
import pytest
import zmq

from fdxd.wire.keys import create_key_pair, load_key_pair
from fdxd.wire.update import Update
from support import binder, eventually, raw_socket, running, settle

KINDS = {"updates": zmq.XPUB, "allocations": zmq.XSUB, "control": zmq.DEALER}
STATUS = [b"", msgpack.packb({"cmd": "status"})]


without_curve = pytest.mark.parametrize("served", ["ipc", "tcp"], indirect=True)


@pytest.fixture(scope="module", params=["ipc", "tcp", "curve"])
def served(request, tmp_path_factory):
    settings = {}
    if request.param != "ipc":
        probes = {name: socket.create_server(("127.0.0.1", 0)) for name in KINDS}
        for name, probe in probes.items():
            with probe:
                settings[name] = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    if request.param == "curve":
        public = create_key_pair(path := tmp_path_factory.mktemp("keys") / "dpu")
        settings |= {"key_file": str(path), "allowed_clients": [public]}
    with running(daemon=settings) as (daemon, client):
        client.snapshot(binder())
        client.flush()
        yield daemon, client


def widen(descriptor):
    """Make room for 100 kB that the daemon has not read, with the kernel's overhead for each write.

    libzmq writes only while the buffer is under a quarter full, and drops the rest when it closes.
    """
    with socket.socket(fileno=os.dup(descriptor)) as connection:
        if connection.family == socket.AF_UNIX:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**18)


@contextmanager
def heartbeating(daemon, name, every_ms=5):
    """A client that the daemon has answered, and that closes properly."""
    with zmq.Context() as context, context.socket(KINDS[name]) as peer:
        peer.heartbeat_ivl, peer.heartbeat_timeout = every_ms, 60_000
        peer.linger, peer.rcvtimeo, peer.hwm = 30_000, 30_000, 0
        if path := daemon.config.daemon.key_file:
            peer.curve_publickey, peer.curve_secretkey = keys = load_key_pair("key", path)
            peer.curve_serverkey = keys.public
        peer.connect(getattr(daemon.config.daemon, name))
        if name != "updates":
            peer.send_multipart(STATUS if name == "control" else [b"\1summary"])
        answer = peer.recv_multipart(copy=False)
        widen(answer[0].get(zmq.SRCFD))
        yield peer


@contextmanager
def stopped(daemon):
    daemon.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        daemon.process.send_signal(signal.SIGCONT)


def small(seq, source):
    return [b"update", *Update(seq, False, active=[True] * 4, source=source).frames()]


def padded(seq, source, size=1500):
    """The daemon reads only a few of these at a time."""
    return [b"update", msgpack.packb(msgpack.unpackb(small(seq, source)[1]) | {"padding": bytes(size)})]


@pytest.mark.parametrize("name", KINDS)
def test_a_client_that_leaves_with_heartbeats_unread_does_not_abort_the_daemon(served, name):
    daemon, client = served
    with heartbeating(daemon, name) as peer, stopped(daemon):
        for seq in range(1, 101):
            other = [STATUS] if name == "control" else [[b"\1summary"]] * 20
            for frames in [small(seq, "leaver")] if name == "updates" else other:
                peer.send_multipart(frames)
            time.sleep(0.001)
        peer.close(linger=30_000 if name == "updates" else 100)
        peer.context.term()
    if name == "updates":
        eventually(lambda: client.status()["sources"].get("leaver") == 100)
    time.sleep(0.2)
    assert client.status()["lines"] == 4


def test_a_publisher_that_closes_with_a_backlog_loses_nothing(served):
    daemon, client = served
    before = client.status()["updates_applied"]
    with heartbeating(daemon, "updates") as publisher:
        with stopped(daemon):
            for seq in range(1, 3001):
                publisher.send_multipart(padded(seq, "backlog", 2000))
            time.sleep(0.05)
        eventually(lambda: client.status()["updates_applied"] > before)
    eventually(lambda: client.status()["sources"].get("backlog") == 3000)
    assert client.status()["updates_applied"] - before == 3000


def test_a_publishers_old_connection_is_read_before_its_new_one(served):
    daemon, client = served
    if daemon.config.daemon.key_file:
        pytest.skip("with CURVE the last few may be overtaken")
    before = client.status()
    with (
        heartbeating(daemon, "updates", 0) as old,
        heartbeating(daemon, "updates", 0) as new,
        stopped(daemon),
    ):
        for publisher, counted in ((old, range(1, 26)), (new, range(26, 31))):
            for seq in counted:
                publisher.send_multipart(padded(seq, "again"))
            publisher.close()
            publisher.context.term()
    eventually(lambda: client.status()["updates_applied"] == before["updates_applied"] + 30)
    assert (client.status()["sources"]["again"], client.status()["gaps"]) == (30, before["gaps"])


def test_a_subscriber_that_floods_is_cut_off(served):
    daemon, client = served
    with (
        heartbeating(daemon, "allocations") as peer,
        peer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor,
    ):
        peer.linger = 0
        for count in range(100):
            peer.send(b"\1%d" % count + bytes(1000))
        assert monitor.poll(30_000)
        peer.disable_monitor()
    assert client.status()["lines"] == 4


def send_frames(sender, first, count):
    for frame in (first, *[b""] * count):
        sender.send(frame, zmq.SNDMORE)
    sender.send(b"")


@without_curve
def test_an_update_of_too_many_frames_is_refused_and_the_next_is_applied(served):
    daemon, client = served
    with raw_socket(zmq.XPUB, daemon.config.daemon.updates) as publisher:
        send_frames(publisher, b"update", 60_000)
        publisher.send_multipart(small(1, "after"))
        eventually(lambda: "after" in client.status()["sources"])
    status = client.status()
    assert status["updates_rejected"] == 1 and "more than 32 frames" in status["last_rejection"]


@without_curve
def test_a_request_of_too_many_frames_is_refused_and_the_next_is_answered(served):
    with raw_socket(zmq.DEALER, served[0].config.daemon.control) as requester:
        send_frames(requester, b"", 60_000)
        requester.send_multipart(STATUS)
        assert "more than 32 frames" in msgpack.unpackb(requester.recv_multipart()[1])["error"]
        assert msgpack.unpackb(requester.recv_multipart()[1])["lines"] == 4


@without_curve
def test_a_snapshot_may_begin_the_count_again_but_not_skip(served):
    _, client = served
    before = client.status()["gaps"]
    for seq, gaps in ((5, 0), (5, 0), (1, 0), (3, 1)):
        client.send(Update.of(binder(), seq, "twice"))
        header, _ = settle(client)
        assert (header["update_source"], header["update_seq"]) == ("twice", seq)
        assert client.status()["gaps"] - before == gaps
