"""Connections that were forgotten, on each of the daemon's own listeners."""

import os
import socket
import time
import urllib.request
from contextlib import ExitStack

import pytest
import zmq

from daemon_support import serving
from fdxd.daemon.net import admission
from fdxd.daemon.net.admission import Admission, Standing
from support import binder, eventually, raw_socket, settle

MOST = 8


def test_the_least_useful_connection_gives_way(monkeypatch):
    door = Admission("test", 3)
    assert [door.admit(guest) for guest in "abcd"] == [None, None, None, "d"]
    monkeypatch.setattr(admission, "_GRACE_S", 0)
    door.note("a", Standing.WORKING)
    door.note("b", Standing.IDLE)
    door.note("d", Standing.WORKING)  # it was turned away
    assert door.admit("e") == "c"
    door.note("e", Standing.WORKING)
    assert door.admit("f") == "b"
    assert door.overdue() == []
    monkeypatch.setattr(admission, "HANDSHAKE_S", 0)
    assert door.overdue() == ["f"]
    door.note("f", Standing.WORKING)
    assert door.admit("g") == "g"


def is_closed(connection):
    try:
        while connection.recv(4096, socket.MSG_DONTWAIT):
            pass
    except BlockingIOError:
        return False
    except ConnectionResetError:
        pass
    return True


@pytest.fixture
def served(monkeypatch):
    monkeypatch.setattr(admission, "_MOST_CONNECTIONS", MOST)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with serving(solver={"search": False}, daemon={"metrics_port": port}) as (daemon, client):
        client.snapshot(binder())
        settle(client)
        yield daemon, client


def connect(daemon, name):
    if name == "metrics":
        return socket.create_connection(("127.0.0.1", daemon.config.daemon.metrics_port))
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(os.fspath(daemon.folder / name))
    return connection


@pytest.mark.parametrize("name", ["updates", "allocations", "control", "metrics"])
def test_they_are_bounded_and_shut_nobody_out(served, name):
    daemon, client = served
    settings = daemon.config.daemon
    with ExitStack() as stack:
        subscriber = stack.enter_context(raw_socket(zmq.SUB, settings.allocations, b"summary"))
        subscriber.recv_multipart()
        monitors = [
            stack.enter_context(each.get_monitor_socket(zmq.EVENT_DISCONNECTED))
            for each in (subscriber, client._publisher)
        ]
        idle = []
        for _ in range(2):
            idle += [stack.enter_context(connect(daemon, name)) for _ in range(3 * MOST)]
            time.sleep(0.3)  # so that the second crowd finds the first past its grace
        eventually(lambda: sum(not is_closed(each) for each in idle) <= MOST)
        client.update(active=[True] * 4)
        with daemon.client() as newcomer:
            newcomer.update(active=[True] * 4)
            settle(newcomer)
        assert b"fdxd_lines 4" in urllib.request.urlopen(f"http://127.0.0.1:{settings.metrics_port}").read()
        assert not any(monitor.poll(0) for monitor in monitors)
        for each in (subscriber, client._publisher):
            each.disable_monitor()


def test_a_handshake_on_updates_has_a_time_limit(served, monkeypatch):
    daemon, client = served
    monkeypatch.setattr(admission, "HANDSHAKE_S", 0.1)
    with connect(daemon, "updates") as mute:
        eventually(lambda: is_closed(mute))
    client.update(active=[True] * 4)
    client.flush()
