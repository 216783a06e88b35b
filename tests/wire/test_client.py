"""The Python client, against a real daemon."""

import pytest

import fdxd
from fdxd.config import Config
from fdxd.wire import endpoints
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
