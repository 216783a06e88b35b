"""A real daemon, over real sockets."""

import os
import re
import subprocess
import sys

import msgpack
import numpy as np
import pytest
import zmq

import fdxd
from daemon_support import serving
from fdxd.wire.codec import decode, encode
from support import ROOT, altered, assert_feasible, binder, events, eventually, raw_socket, settle


def test_updates_are_tracked_and_the_daemon_rests():
    channel = binder()
    with serving() as (daemon, client):
        assert client.status()["state"] == "waiting" and client.allocation() is None
        client.snapshot(channel)
        first, _ = settle(client)
        noise = channel.noise_down.copy()
        noise[10:30] *= 1000
        client.update({"tone": channel.tone[10:30], "noise_down": noise[10:30]})
        client.update(active=[True, True, False, True])
        header, allocation = settle(client)
        assert_feasible(altered(channel, [True, True, False, True], noise_down=noise), allocation)
        assert (header["update_seq"], header["status"], header["run_id"]) == (3, "converged", first["run_id"])
        assert header["rate_down_bps"] == pytest.approx(allocation.bits_down.sum(axis=0) * 48000, rel=1e-5)

        for topic in (b"allocation", b"summary", b"status"):
            with raw_socket(zmq.SUB, daemon.config.daemon.allocations, topic) as late:
                late_header, arrays = decode(late.recv_multipart()[1:])
            assert late_header["seq"] == header["seq"] and bool(arrays) == (topic == b"allocation")


def test_bad_updates_are_rejected_with_their_cause():
    channel = binder()
    patch = {"tone": channel.tone, "noise_up": channel.noise_up * 1e6}
    header = {"seq": 2, "snapshot": False}
    bad = {
        "header is missing": [],
        "not valid msgpack": [b"\xc1"],
        "v must be 1": encode(header | {"v": 2}, patch),
        "seq must be": encode({"snapshot": False}, patch),
        "one entry for each": encode(header, patch)[:-1],
        "noise_up: shape": [*encode(header, patch)[:-1], b"short"],
        "noise_down is not finite": encode(header, patch | {"noise_down": channel.noise_down * np.nan}),
        "needs h_up": encode(header | {"snapshot": True}, patch),
        "active must list": encode(header | {"active": [True]}, patch),
        "daemon.max_lines": encode(header | {"snapshot": True}, binder((30,) * 5).arrays()),
    }
    with serving(daemon={"max_lines": 4}) as (daemon, client), events(daemon) as next_event:
        client.update(patch)
        with pytest.raises(fdxd.InputError, match="must be a snapshot"):
            client.flush()
        next_event()
        client.snapshot(channel)
        before, _ = settle(client)
        with raw_socket(zmq.XPUB, daemon.config.daemon.updates) as publisher:
            for cause, frames in bad.items():
                publisher.send_multipart([b"update", *frames])
                event = next_event()
                assert event["kind"] == "rejected" and cause in event["error"]
        status = client.status()
        assert (status["updates_rejected"], status["seq"]) == (len(bad) + 1, before["seq"])


def test_each_source_has_its_own_counter():
    with (
        serving() as (daemon, client),
        daemon.config.client(source="probe") as probe,
        events(daemon) as next_event,
    ):
        client.snapshot(binder())
        client.flush()
        for probe.seq in (40, 41, 7):
            probe.update(active=[True] * 4)
        assert next_event() == {"v": 1, "kind": "gap", "error": "seq of source probe jumped from 42 to 8"}
        assert client.status()["gaps"] == 1


def test_bad_requests_get_an_error():
    with serving() as (daemon, _), raw_socket(zmq.REQ, daemon.config.daemon.control) as socket:
        for request in (
            b"",
            b"\xc1",
            msgpack.packb([1]),
            msgpack.packb({"cmd": "dance"}),
            msgpack.packb({"cmd": []}),
        ):
            socket.send(request)
            reply = msgpack.unpackb(socket.recv())
            assert reply["ok"] is False and reply["error"]


def test_the_bare_client_in_the_docs_works(tmp_path):
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/protocol.md").read_text(), re.DOTALL)[1]
    assert set(re.findall(r"import (\w+)", code)) <= {"array", "sys", "time", "msgpack", "zmq"}
    with serving() as (daemon, _):
        done = subprocess.run(
            [sys.executable, "-c", code, daemon.folder], capture_output=True, text=True, timeout=60
        )
    assert re.search(r"converged.* [1-9]\d*\.\d Mbit/s", done.stdout), done.stderr


@pytest.mark.skipif(
    os.access("/run/fdxd", os.F_OK), reason="the default endpoints belong to the system service"
)
def test_it_runs_with_no_configuration_file(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("xdg")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(folder))
    monkeypatch.setenv("XDG_STATE_HOME", str(folder))
    with subprocess.Popen([sys.executable, "-m", "fdxd_tools", "run"]) as process:
        try:
            eventually((folder / "fdxd/control").exists, 300)
            with fdxd.connect() as client:
                client.snapshot(binder())
                assert_feasible(binder(), settle(client)[1], fdxd.Profile())
        finally:
            process.terminate()
