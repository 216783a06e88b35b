"""The `changes` topic, and the client that follows it."""

import itertools

import numpy as np
import pytest
import zmq

from fdxd import Allocation
from fdxd.wire.codec import decode
from support import binder, eventually, raw_socket, running, settle

CHANNEL = binder()


@pytest.fixture(scope="module")
def served():
    with running(solver={"search": False}) as daemon_and_client:
        yield daemon_and_client


def assert_same(allocation, other):
    assert all(np.array_equal(array, other.arrays()[name]) for name, array in allocation.arrays().items())


def noisier(rows, factor):
    return {"tone": CHANNEL.tone[rows], "noise_down": factor * CHANNEL.noise_down[rows]}


def test_a_small_update_sends_its_own_tones_and_only_to_those_who_name_the_topic(served):
    daemon, client = served
    client.snapshot(CHANNEL)
    settle(client)
    with raw_socket(zmq.SUB, daemon.config.daemon.allocations, b"") as everything:
        assert {everything.recv_multipart()[0] for _ in range(2)} <= {b"summary", b"allocation", b"status"}
        client.update(noisier([1], 2))
        before, rewritten = settle(client)[0], client.status()["tones_rewritten"]
        assert b"changes" not in [
            everything.recv_multipart()[0] for _ in iter(lambda: everything.poll(50), 0)
        ]
    with raw_socket(zmq.SUB, daemon.config.daemon.allocations, b"changes") as socket:
        header, arrays = decode(socket.recv_multipart()[1:])
        assert (header["seq"], header["base_seq"], len(arrays["tone"])) == (
            before["seq"],
            None,
            CHANNEL.tones,
        )
        client.update(noisier([7, 3], 2))
        header, arrays = decode(socket.recv_multipart()[1:])
    assert header["base_seq"] == before["seq"] and np.array_equal(arrays["tone"], CHANNEL.tone[[3, 7]])
    assert client.status()["tones_rewritten"] >= rewritten + 2


def follow_to_rest(changes, client, table):
    """Writes each change into `table`, as a DPU would."""
    client.flush()
    for header, rows, whole in changes:
        if header["base_seq"] is None:
            table.clear()
        table.update(zip(rows.tone.tolist(), rows.precoder.copy(), strict=True))
        status = client.status()
        if not status["pending"] and status["state"] != "running" and header["seq"] == status["seq"]:
            assert_same(whole, client.allocation()[1])
            assert np.array_equal(list(table.values()), whole.precoder)
            return header


def test_the_client_recovers_from_missed_messages_a_restart_and_another_size():
    with running() as (daemon, client), daemon.client() as follower:
        changes, table = follower.changes(), {}
        client.snapshot(CHANNEL)
        first = follow_to_rest(changes, client, table)
        for step in itertools.count():
            if client.status()["seq"] > first["seq"] + 300:  # more than the queues hold, while nobody reads
                break
            client.update(noisier(slice(None), 1 + step % 7))
            client.flush()
        eventually(lambda: client.status()["state"] != "running")
        follow_to_rest(changes, client, table)

        daemon.kill()
        daemon.start()
        client.snapshot(binder(noise_dbm_hz=-130))
        assert follow_to_rest(changes, client, table)["run_id"] != first["run_id"]
        client.snapshot(binder((20, 30), every=100))
        follow_to_rest(changes, client, table)


def test_a_whole_allocation_that_was_sent_is_not_written_to(served):
    _, client = served
    client.snapshot(CHANNEL)
    kept = [Allocation.from_arrays(settle(client)[1].arrays())]
    for row in range(3):
        client.update(noisier([row], 100))
        *_, (_, _, whole) = client.changes(until_rest=True)
        kept.append(client.allocation()[1])
        assert_same(whole, kept[-1])
    assert all((a.bits_down != b.bits_down).any() for a, b in itertools.pairwise(kept))
