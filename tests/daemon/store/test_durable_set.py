"""Keys changed by `set`, through kills, damage and disks that fail."""

import math
import shutil
import threading
from contextlib import ExitStack

import msgpack
import pytest
import zmq

from daemon_support import resumed, serving
from fdxd.daemon import configurator
from fdxd.daemon.store import override_store
from fdxd.daemon.store.probation import MAX_DEATHS, Probation
from fdxd.daemon.store.state import Override
from fdxd.daemon.store.state_store import StateStore
from fdxd.wire.update import Update
from support import ROOT, binder, fdxd, raw_socket, running, settle


def test_an_acknowledged_set_outlasts_kill_9_and_so_does_taking_it_back():
    changes = {"max_rate_down_bps": [1e6, math.inf, 2e6, 3e6], "weights_up": 2}
    with running(daemon={"state_interval_s": 3600}) as (daemon, client):
        assert client.set(**changes)["durable"]
        daemon.kill()
        with resumed(daemon) as (_, again):  # whose stop leaves a copy of the overrides in the state file
            assert again.status()["overrides"] == changes
            again.snapshot(binder())
            settle(again)
        daemon.start()
        assert client.set(max_rate_down_bps=None, weights_up=None)["durable"]
        daemon.kill()
        with resumed(daemon) as (_, again):
            assert (again.status()["overrides"], again.status()["lines"]) == ({}, 4)


def test_updates_are_answered_while_a_set_waits_for_the_disk(monkeypatch):
    writing, go = threading.Event(), threading.Event()

    def slow_save(path, overrides, save=override_store._save_overrides):
        writing.set()
        go.wait(60)
        save(path, overrides)

    monkeypatch.setattr(override_store, "_save_overrides", slow_save)
    monkeypatch.setattr(configurator, "_DISK_PATIENCE_S", 600)
    with (
        serving() as (daemon, client),
        raw_socket(zmq.REQ, daemon.config.daemon.control) as control,
        raw_socket(zmq.XPUB, daemon.config.daemon.updates) as publisher,
        raw_socket(zmq.SUB, daemon.config.daemon.allocations, b"summary") as subscriber,
    ):
        client.snapshot(binder())
        settle(client)
        control.send(msgpack.packb({"cmd": "set", "solver": {"weights_up": 2}}))
        assert writing.wait(30)
        publisher.send_multipart([b"update", *Update(2, False, active=[True, True, True, False]).frames()])
        while msgpack.unpackb(subscriber.recv_multipart()[1])["update_seq"] != 2:
            pass
        assert not control.poll(0)
        go.set()
        assert msgpack.unpackb(control.recv())["durable"]


def test_a_set_that_cannot_be_saved_says_so_and_is_saved_later(tmp_path):
    with serving(daemon={"state_dir": str(tmp_path)}) as (daemon, client):
        (path := tmp_path / "overrides.json").mkdir()
        assert "a crash would undo it" in fdxd("set", "weights_up=2", "--config", daemon.config_path).stderr
        assert client.status()["overrides"] == {"weights_up": 2} and "set not durable" in daemon.log()
        path.rmdir()
        daemon.stop()  # raises unless the service ends cleanly
        assert "weights_up" in path.read_text()


def start(folder):
    """What a start finds, once it has saved what it is to keep."""
    with ExitStack() as stack:
        store = StateStore(stack, str(folder))
        store.overrides.keep((state := store.load()).overrides)
        store.overrides.flush(30)
        return state


@pytest.fixture
def upgraded(tmp_path):
    """A state folder of format 1, after one start."""
    shutil.copy(ROOT / "tests/formats/state-1.npz", tmp_path / "state.npz")
    assert start(tmp_path).overrides == {"weights_up": Override(0.5, 1.0)}
    return tmp_path


def test_a_damaged_channel_costs_no_setting(upgraded):
    (upgraded / "state.npz").write_bytes(b"damaged")
    state = start(upgraded)
    assert state.checkpoint is None and list(state.overrides) == ["weights_up"]


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1}', '{"version": 99, "overrides": {}}'])
def test_unreadable_overrides_are_set_aside_and_the_copy_in_the_state_file_is_taken(upgraded, text):
    (upgraded / "overrides.json").write_text(text)
    state = start(upgraded)
    assert state.checkpoint and list(state.overrides) == ["weights_up"]
    assert (upgraded / "overrides.set-aside.1.json").read_text() == text


def test_deaths_cost_the_channel_first_and_then_the_settings(upgraded):
    for _ in range(MAX_DEATHS):
        Probation(upgraded / "state.starts").begin()
    state = start(upgraded)
    assert state.checkpoint is None and state.overrides
    Probation(upgraded / "state.starts").begin()
    assert not start(upgraded).overrides and not Probation(upgraded / "state.starts").deaths
