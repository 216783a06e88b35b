"""The Python client, against a real daemon."""

import numpy as np
import pytest

import fdxd
from fdxd.config import Config
from fdxd.wire import endpoints
from fdxd.wire.update import Update
from support import binder, running


def test_a_client_made_while_the_service_is_stopped_finds_it_later(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("run")
    monkeypatch.setattr(endpoints, "_SERVICE_FOLDER", folder / "service")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(folder))
    names = endpoints.Endpoints._fields
    pinned = Config.from_tables({"daemon": {name: f"ipc://{folder}/fdxd/{name}" for name in names}})
    with fdxd.connect() as early, pinned.client() as elsewhere:
        with pytest.raises(fdxd.DaemonError, match="no daemon"):
            early.status()
        with running(daemon={name: f"ipc://{folder}/service/{name}" for name in names}):
            early.snapshot(binder())
            early.flush()
            assert early.status()["updates_applied"] == 1
            with pytest.raises(fdxd.DaemonError, match="no daemon"):
                elsewhere.status()


def test_flush_counts_only_the_clients_own_updates():
    """Even a publisher with the same source and seq confirms nothing, and its rejections are its own."""
    small = {"max_lines": 4, "max_tones": 64}
    with running(daemon=small) as (daemon, other), daemon.config.client(timeout_s=1) as client:
        client.snapshot(binder())
        other.update(active=[True])
        with pytest.raises(fdxd.InputError, match="1 of 1"):
            other.flush()
        client.flush()

        client.update({"h_up": np.ones(10**5)})  # dropped unread
        other.update(active=[True] * 4)
        other.flush()
        assert other.status()["sources"] == {"": client.seq}
        with pytest.raises(fdxd.DaemonError, match="only 0 of 1"):
            client.flush()


def test_a_rejection_is_reported_even_if_the_update_cannot_be_decoded():
    with running() as (_, client):
        client.send(Update(7, False, {"tone": np.zeros(0, int)}, source="probe"))
        client.snapshot(binder())
        with pytest.raises(fdxd.InputError, match="1 of 2 updates: tone: shape"):
            client.flush()
        assert client.status()["sources"] == {"probe": 7, "": 8}


def test_the_status_stays_readable_with_many_long_names():
    with running() as (_, client):
        client.snapshot(binder())
        for number in range(300):
            client.send(Update(1, False, active=[True] * 4, source=f"{number:\u20ac>200}"))
        client.flush()
        assert client.status()["sources"][f"{299:\u20ac>200}"] == 1


def test_a_client_outlives_a_restart():
    with running() as (daemon, client):
        client.snapshot(binder())
        client.flush()
        daemon.kill()
        daemon.start()
        client.snapshot(binder())
        client.flush()
        assert client.status()["updates_applied"] == 1
