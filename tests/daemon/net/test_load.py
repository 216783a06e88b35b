"""Floods, stuck subscribers, oversized input and a second daemon."""

import json
import threading

import numpy as np
import pytest
import zmq

from fdxd.wire.codec import decode
from support import (
    altered,
    assert_feasible,
    binder,
    eventually,
    fdxd,
    fdxd_process,
    profile,
    raw_socket,
    running,
    settle,
)


@pytest.fixture(scope="module")
def served():
    with running(daemon={"max_lines": 4, "max_tones": 64, "log_format": "json"}) as daemon_and_client:
        yield daemon_and_client


def test_a_flood_loses_nothing(served):
    _, client = served
    channel, rng = binder(), np.random.default_rng(0)
    noise = channel.noise_down.copy()
    client.snapshot(channel)
    for row in rng.integers(channel.tones, size=(3000, 1)):
        noise[row] = 1e-17 * rng.uniform(1, 1000, 4)
        client.update({"tone": channel.tone[row], "noise_down": noise[row]})
    assert_feasible(altered(channel, noise_down=noise), settle(client)[1])
    assert (client.status()["updates_applied"], client.status()["gaps"]) == (3001, 0)


def test_a_stuck_subscriber_is_cut_loose_and_catches_up_later():
    channel = binder((30,) * 10, every=1)
    with (
        running(
            profile={"power_up_dbm": 4, "power_down_dbm": 4}, solver={"tolerance": 0, "max_iterations": 40}
        ) as (daemon, client),
        raw_socket(zmq.SUB, daemon.config.daemon.allocations, b"allocation", queue=1) as stuck,
    ):
        client.snapshot(channel)
        last, allocation = settle(client)
        assert_feasible(channel, allocation, profile(power_up_dbm=4, power_down_dbm=4))
        assert "stuck subscriber disconnected" in daemon.log()
        assert any(decode(stuck.recv_multipart()[1:])[0]["seq"] == last["seq"] for _ in range(40))


def test_subscribers_may_come_and_go_during_a_solve():
    with running(solver={"tolerance": 0}) as (daemon, client):
        for _ in range(60):
            client.snapshot(binder())
            with raw_socket(zmq.SUB, daemon.config.daemon.allocations, b"allocation") as socket:
                assert decode(socket.recv_multipart()[1:])[1]["bits_up"].any()


def test_an_oversized_frame_is_never_read(served):
    daemon, client = served
    before = client.status()["updates_rejected"]
    with (
        raw_socket(zmq.XPUB, daemon.config.daemon.updates) as publisher,
        publisher.get_monitor_socket(zmq.EVENT_DISCONNECTED) as disconnections,
    ):
        publisher.send_multipart([b"update", b"", bytes(10**6)])
        assert disconnections.poll(30_000)
        publisher.disable_monitor()
    assert client.status()["updates_rejected"] == before


def test_a_second_daemon_refuses_to_start(served):
    daemon, client = served
    second = fdxd_process("run", "--config", daemon.config_path)
    assert second.returncode == 1 and "Another fdxd" in second.stderr
    assert client.status()["ok"]


def test_logs_are_json_on_request_and_rate_limited(served):
    daemon, client = served
    with raw_socket(zmq.XPUB, daemon.config.daemon.updates) as publisher:
        for _ in range(200):
            publisher.send(b"update")
        eventually(lambda: client.status()["updates_rejected"] == 200)
    logged = [json.loads(line)["event"] for line in daemon.log().splitlines()]
    assert 10 <= logged.count("rejected") <= 40


@pytest.mark.slow
def test_a_short_soak():
    done = fdxd_process("soak", "--minutes", 0.1, "--kills", 1)
    report = json.loads(done.stdout)
    assert (
        report["kills"] == 1 and report["allocations"]["audited"] and not report["allocations"]["infeasible"]
    )


def test_wait_returns_once_the_rate_has_settled_under_endless_updates():
    channel, done = binder((30, 30, 32, 35, 35, 40), every=16), threading.Event()
    with running(solver={"tolerance": 0}) as (daemon, client):
        client.snapshot(channel)

        def report():
            with daemon.client() as reporter:
                while not done.wait(0.001):
                    reporter.update({"tone": channel.tone, "noise_down": channel.noise_down})

        (thread := threading.Thread(target=report)).start()
        try:
            waited = fdxd("wait", "--config", daemon.config.path)
            status = client.status()
        finally:
            done.set()
            thread.join()
    assert waited.stdout.startswith("settled"), waited.stderr
    assert (status["state"], status["settled"]) == ("running", True)
