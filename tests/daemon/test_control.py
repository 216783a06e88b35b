"""Changing a running daemon."""

import json
import signal
import subprocess
import sys
import tomllib

import pytest

from daemon_support import serving
from fdxd import InputError
from fdxd.config import Config
from support import PROFILE, assert_feasible, binder, eventually, fdxd, profile, running, settle, tables


def test_set_is_all_or_nothing():
    with serving() as (daemon, client):
        client.snapshot(binder())
        before, _ = settle(client)
        for bad, named in [
            ({"mode": "magic"}, "magic"),
            ({"speed": 1}, "solver.speed"),
            ({"weights_up": [1, 2]}, "4 lines"),
        ]:
            with pytest.raises(InputError, match=named):
                client.set(weights_down=3, **bad)
        assert (client.status()["seq"], client.status()["overrides"]) == (before["seq"], {})

        fdxd("set", "weights_down=3,3,3,3", "transceiver=linear", "--config", daemon.config_path)
        assert "converged" in fdxd("wait", "--config", daemon.config_path).stdout
        after, allocation = client.allocation()
        assert sum(after["rate_down_bps"]) > sum(before["rate_down_bps"])
        assert_feasible(binder(), allocation, transceiver="linear")
        fdxd("set", "weights_down=", "--config", daemon.config_path)
        assert client.status()["overrides"] == {"transceiver": "linear"}


def test_a_snapshot_that_does_not_fit_the_weights_is_rejected():
    with serving(solver={"weights_up": [1, 2]}) as (_, client):
        client.snapshot(binder())
        with pytest.raises(InputError, match="weights_up has 2 entries, but the channel has 4 lines"):
            client.flush()


def test_reload_applies_the_file_and_the_later_change_wins():
    with running() as (daemon, client):
        client.snapshot(binder())
        client.set(weights_up=0.5, weights_down=2)
        settle(client)
        for text, named in [("[solver", "fdxd.toml"), ("[daemon]\nmax_lines = 5", "needs a restart")]:
            daemon.config_path.write_text(text)
            with pytest.raises(InputError, match=named):
                client.reload()
        lower = {"power_down_dbm": PROFILE.power_down_dbm - 6}
        daemon.write_config(tables(profile=lower, solver={"weights_down": 3}))
        daemon.process.send_signal(signal.SIGHUP)
        eventually(lambda: client.status()["overrides"] == {"weights_up": 0.5})
        assert_feasible(binder(), settle(client)[1], profile(**lower))


def test_status_and_wait():
    with serving(solver={"max_iterations": 2}) as (daemon, client):
        config = "--config", daemon.config_path
        assert "waiting for a snapshot" in fdxd("status", *config).stdout
        assert "waiting for a snapshot" in fdxd("wait", "--timeout", 0, *config, status=1).stderr
        client.snapshot(binder())
        client.update(active=[True, False, True, True])
        client.flush()
        assert "max_iterations" in fdxd("wait", *config, status=1).stderr
        assert "inactive" in fdxd("status", *config).stdout
        assert json.loads(fdxd("status", "--json", *config).stdout)["channel_age_s"] > 0
        command = [sys.executable, "-m", "fdxd_tools", "status", "--watch", "--json", *config]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as watcher:
            ages = [json.loads(watcher.stdout.readline())["channel_age_s"] for _ in range(2)]
            watcher.kill()
        assert ages[1] > ages[0]


def test_status_shows_the_limits_in_force():
    old = {"lines": [1, 2], "preset": "106a", "margin_db": 3}
    with serving(profile={"group": [old]}, solver={"max_rate_up_bps": 2e6}) as (daemon, client):
        config = "--config", daemon.config_path
        client.snapshot(binder())
        said = fdxd("set", "max_rate_up_bps=inf", "max_rate_down_bps=inf,5e6,5e6,inf", *config).stdout
        assert "max_rate_up_bps = inf" in said
        settle(client)
        printed = " ".join(fdxd("status", *config).stdout.split())
        assert "0, 3 any any 2.2-212 2.2-212 0 12 1-2 any 0-5 2.2-106 2.2-106 3 12" in printed
        assert printed.count("3.0 3.0 down at max") == 2 and "tones rewritten" in printed
        reply = json.loads(fdxd("status", "--json", *config).stdout, parse_constant=pytest.fail)
        assert reply["limits"]["max_rate_down_bps"] == [None, 5e6, 5e6, None]
        assert reply["overrides"]["max_rate_up_bps"] is None


def test_check_config_prints_a_file_that_means_the_same(tmp_path):
    (path := tmp_path / "fdxd.toml").write_text("[profile]\npreset = '106b'\nmax_bits = inf")
    printed = Config.from_tables(tomllib.loads(fdxd("check-config", path).stdout))
    assert printed.setup() == Config.load(path).setup() and printed.profile.power_up_dbm == 8
