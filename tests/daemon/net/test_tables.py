"""The `tables` topic and command, and the client that follows them."""

import numpy as np
import pytest
import zmq

from daemon_support import serving
from fdxd import Allocation, Tables
from fdxd.wire.codec import decode
from support import assert_feasible, binder, profile, raw_socket, settle

CHANNEL = binder(fext_db=10)
BAND = {"margin_db": 6.0, "min_margin_db": 5.0, "modulo": True}


@pytest.fixture(scope="module")
def shared():
    with serving(profile=BAND, solver={"search": False, "objective": "fair"}) as daemon_and_client:
        yield daemon_and_client


@pytest.fixture
def served(shared):
    shared[1].set(transceiver=None)
    shared[1].snapshot(CHANNEL)
    settle(shared[1])
    return shared


def assert_same(tables, other):
    assert tables.arrays().keys() == other.arrays().keys()
    assert all(np.array_equal(array, other.arrays()[name]) for name, array in tables.arrays().items())


def disturb(client, rows):
    noises = {name: 1e3 * getattr(CHANNEL, name)[rows] for name in ("noise_up", "noise_down")}
    client.update({"tone": CHANNEL.tone[rows]} | noises)
    return settle(client)[0]


def next_on(socket):
    return decode(socket.recv_multipart()[1:], allow_empty=True)


def test_a_tone_whose_feedback_alone_is_renewed_is_on_both_topics(served):
    daemon, client = served
    endpoint = daemon.config.daemon.allocations
    with (
        raw_socket(zmq.SUB, endpoint, b"tables") as tables,
        raw_socket(zmq.SUB, endpoint, b"changes") as changes,
    ):
        header, whole = next_on(tables)
        assert (header["base_seq"], header["transceiver"], header["modulo"]) == (None, "nonlinear", True)
        assert len(whole) == 13 and len(next_on(changes)[1]) == 9
        turned = CHANNEL.h_up * np.exp(0.2j * (np.arange(CHANNEL.lines) == whole["order_up"][0]))
        client.update({"tone": CHANNEL.tone, "h_up": turned})
        (first, rows), (_, plain) = next_on(tables), next_on(changes)
    at = np.searchsorted(CHANNEL.tone, rows["tone"])
    assert first["base_seq"] == header["seq"] and len(at) and np.array_equal(plain["tone"], rows["tone"])
    assert np.array_equal(rows["bits_up"], whole["bits_up"][at])
    assert (rows["feedback_up"] != whole["feedback_up"][at]).any(axis=1).all()
    assert_feasible(*client.export_tables()[1:], profile(**BAND))


def test_only_those_who_name_the_topic_get_it_and_the_old_commands_keep_their_arrays(served):
    daemon, client = served
    with raw_socket(zmq.SUB, daemon.config.daemon.allocations, b"t") as socket:
        disturb(client, [3])
        assert not socket.poll(50)
    assert len(client._ask("allocation")[1]) == 9 and "gain_up" not in client._ask("export")[1]
    assert type(client.export()[2]) is Allocation


def test_since_gives_what_was_rewritten_after_that_allocation(served):
    _, client = served
    (first, before), second = client.latest_tables(), disturb(client, [3, 4])
    last = disturb(client, [20])
    after = client.latest_tables()[1]
    for since, tones in ((first["seq"], [3, 4, 20]), (second["seq"], [20]), (last["seq"], [])):
        header, rows = client._ask("tables", since=since)
        assert header["base_seq"] == since and set(CHANNEL.tone[tones]) <= set(rows["tone"])
        assert len(rows["tone"]) <= 4 * len(tones)
    rows = client._ask("tables", since=first["seq"])[1]
    kept = ~np.isin(CHANNEL.tone, rows["tone"])
    assert np.array_equal(before.feedback_down[kept], after.feedback_down[kept])
    assert np.array_equal(rows["feedback_down"], after.feedback_down[~kept])


def test_what_is_no_base_gets_all_tones(served):
    daemon, client = served
    seq = client.status()["seq"]
    for fields in ({}, {"since": None}, {"since": 0}, {"since": 10**6, "run_id": "an earlier run"}):
        header, arrays = client._ask("tables", **fields)
        assert header["base_seq"] is None and len(arrays["tone"]) == CHANNEL.tones
    with raw_socket(zmq.SUB, daemon.config.daemon.allocations, b"tables") as socket:
        next_on(socket)
        client.set(transceiver="linear")
        header, arrays = next_on(socket)
    assert (header["base_seq"], header["transceiver"], header["modulo"]) == (None, "linear", False)
    assert Tables.from_arrays(arrays).feedback_up is None
    assert client._ask("tables", since=seq)[0]["base_seq"] is None


@pytest.mark.parametrize("since", [-1, 1.0, "3", True, [1], 10**9, 2**64 - 1])
def test_a_bad_since_is_named(shared, since):
    shared[1].snapshot(CHANNEL)
    settle(shared[1])
    reply = shared[1]._ask("tables", since=since)[0]
    assert not reply["ok"] and "since" in reply["error"]


def follow_to_rest(tables, client):
    client.flush()
    for header, _, whole in tables:
        status = client.status()
        if not status["pending"] and status["state"] != "running" and header["seq"] == status["seq"]:
            assert_same(whole, client.latest_tables()[1])
            return header


def test_the_client_fetches_only_what_it_missed_and_follows_a_restart_and_another_transceiver(monkeypatch):
    with serving(profile=BAND, solver={"search": False}) as (daemon, client), daemon.client() as follower:
        tables, fetched, ask = follower.tables(), [], follower._ask
        assert client.latest_tables() is None
        client.snapshot(CHANNEL)
        first = follow_to_rest(tables, client)

        def noting(cmd, **fields):
            reply = ask(cmd, **fields)
            fetched.extend([len(reply[1]["tone"])] if cmd == "tables" else [])
            return reply

        monkeypatch.setattr(follower, "_ask", noting)
        receive = zmq.Socket.recv_multipart

        def losing_one(socket, *arguments, **options):
            if socket.context is follower._context:
                monkeypatch.setattr(zmq.Socket, "recv_multipart", receive)
                receive(socket)
            return receive(socket, *arguments, **options)

        disturb(client, [3])
        disturb(client, [9])
        monkeypatch.setattr(zmq.Socket, "recv_multipart", losing_one)
        follow_to_rest(tables, client)
        assert len(fetched) == 1 and 2 <= fetched[0] < CHANNEL.tones / 4

        client.set(transceiver="linear")
        assert follow_to_rest(tables, client)["transceiver"] == "linear"
        daemon.stop()
        daemon.start()
        assert follow_to_rest(tables, client)["run_id"] != first["run_id"]
