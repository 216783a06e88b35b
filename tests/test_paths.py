"""`~` and lists of folders, wherever a path is read."""

import pytest

from fdxd import InputError
from fdxd.config import Config
from fdxd.kernels.jit import _cache_roots
from support import fdxd

KEY = "0" * 40


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/a")
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.chdir(tmp_path)
    return "/home/a"


def test_a_tilde_in_any_key_is_the_home_folder(home):
    paths = {key: f"~/{key}" for key in ("state_dir", "record", "key_file")}
    paths |= {key: f"ipc://~/{key}" for key in ("updates", "allocations", "control")}
    client = {"key_file": "~/k", "server_key": KEY}
    config = Config.from_tables({"daemon": paths | {"allowed_clients": [KEY]}, "client": client})
    assert {key: getattr(config.daemon, key) for key in paths} == {
        key: path.replace("~", home) for key, path in paths.items()
    }
    assert config.credentials.key_file == f"{home}/k"


def test_a_tilde_in_the_environment_is_the_home_folder(home, tmp_path, monkeypatch):
    monkeypatch.setattr("fdxd.wire.endpoints._SERVICE_FOLDER", tmp_path / "none")
    monkeypatch.setenv("XDG_STATE_HOME", "~/state")
    monkeypatch.setenv("XDG_RUNTIME_DIR", "~/run")
    settings = Config().daemon
    assert (settings.state_dir, settings.control) == (f"{home}/state/fdxd", f"ipc://{home}/run/fdxd/control")


def test_a_tilde_on_the_command_line_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "a.toml").write_text("")
    fdxd("keygen", "~/a.key")
    fdxd("check-config", "~/a.toml")
    assert (tmp_path / "a.key").exists() and Config.load("~/a.toml").path == tmp_path / "a.toml"


@pytest.mark.usefixtures("home")
def test_without_a_home_folder_a_tilde_is_refused(monkeypatch):
    monkeypatch.delenv("HOME")
    monkeypatch.delenv("XDG_STATE_HOME", raising=False)
    monkeypatch.setattr("os.getuid", lambda: 2**31 - 5)
    assert Config().daemon.state_dir == ""
    with pytest.raises(InputError, match="no home folder"):
        Config.from_tables({"daemon": {"state_dir": "~/kept"}})


@pytest.mark.parametrize(("listed", "first"), [("/v/a:/v/b", "/v/a"), ("/v/a:/v/fdxd", "/v/fdxd")])
def test_systemd_may_list_several_folders(monkeypatch, listed, first):
    monkeypatch.setenv("FDXD_CACHE_DIR", "")
    for name in ("STATE_DIRECTORY", "CACHE_DIRECTORY"):
        monkeypatch.setenv(name, listed)
    assert Config().daemon.state_dir == str(_cache_roots()[0]) == first
