import json

import numpy as np
import pytest

from daemon_support import serving
from fdxd import InputError
from fdxd.daemon import persistence
from fdxd.loop.deciding.steadiness import Steadiness
from support import altered, binder, complex_normal, estimated, eventually, fdxd, settle

TRUE = binder()
ALL_ON, VISITOR = np.ones(4, bool), np.arange(4) == 1
PROFILE = {"margin_db": 6, "min_margin_db": 5, "averaging": 32}
SOLVER = {"objective": "fair", "whole_bits": True, "search": False}


def learn(client, seeds, channel=TRUE):
    for seed in seeds:
        client.snapshot(estimated(channel, seed=seed), resume=True)
        settle(client)
    return client.export_tables()


def troubles(client):
    return [(trouble["kind"], trouble.get("line")) for trouble in client.status()["troubles"]]


def test_from_an_empty_port_through_training_to_service(tmp_path):
    with serving(profile=PROFILE, solver=SOLVER | {"min_rate_down_bps": 1e6}) as (daemon, client):
        client.snapshot(altered(TRUE, active=~VISITOR))
        settle(client)
        assert troubles(client) == []
        unreported = {"tone": TRUE.tone, "h_down": TRUE.h_down * ~VISITOR[:, None]}
        client.update(unreported, active=ALL_ON, training=VISITOR)
        header, tables = settle(client)
        assert tables.bits_up[:, 1].max() == tables.bits_down[:, 1].max() == 2
        assert header["rate_up_bps"][1] == header["rate_down_bps"][1] == 0 and troubles(client) == []
        daemon.stop()
        daemon.start()
        assert client.status()["training"] == VISITOR.tolist()
        files = tmp_path / "c.npz", tmp_path / "a.npz"
        fdxd("export", "--channel", files[0], "--allocation", files[1], "--config", daemon.config_path)
        fdxd("audit", *files, "--config", daemon.config_path)
        client.update({"tone": TRUE.tone, "h_down": TRUE.h_down}, training=[False] * 4)
        assert settle(client)[0]["rate_down_bps"][1] > 1e6
        client.update(training=[1, 0, 0, 0])
        with pytest.raises(InputError, match="training must hold only true and false"):
            client.flush()


@pytest.mark.parametrize("transceiver", ["nonlinear", "linear"])
def test_a_restart_begins_with_the_tables_in_force_and_resumes(transceiver):
    with serving(profile=PROFILE, solver=SOLVER | {"transceiver": transceiver}) as (daemon, client):
        _, known, before = learn(client, range(12))
        daemon.stop()
        daemon.start()
        settle(client)
        after = client.latest_tables()[1].arrays()
        assert all(np.array_equal(array, after[name]) for name, array in before.arrays().items())
        assert np.median(learn(client, [12])[1].error_down / known.error_down) < 1.5
        rough = 1 + 0.2 * complex_normal(np.random.default_rng(0), *TRUE.h_up.shape)
        moved = altered(TRUE, h_down=TRUE.h_down * rough)
        known = learn(client, [13], moved)[1]
        assert np.mean((abs(known.h_down - moved.h_down) ** 2).mean(axis=2) / known.error_down) < 1.5
        assert learn(client, [14], binder((30, 40)))[1].lines == 2


def test_a_line_that_comes_is_saved_long_before_the_interval(monkeypatch):
    monkeypatch.setattr("fdxd.daemon.persistence._LINES_INTERVAL_S", 0.1)
    with serving(solver=SOLVER, daemon={"state_interval_s": 3600}) as (daemon, client):
        path = daemon.folder / "state" / "state.npz"
        for active in (~VISITOR, ALL_ON):
            client.snapshot(altered(TRUE, active=active))
            eventually(lambda active=active: path.exists() and (np.load(path)["active"] == active).all())


def test_min_bits_that_no_tone_can_carry_are_a_trouble_and_fail_the_audit(tmp_path):
    least = np.zeros((TRUE.tones, 4), int)
    least[-1, 3] = 15
    with serving(solver=SOLVER) as (daemon, client):
        client.snapshot(altered(TRUE, min_bits_down=least))
        settle(client)
        assert troubles(client) == [("unmet", 3)]
        files = tmp_path / "c.npz", tmp_path / "a.npz"
        fdxd("export", "--channel", files[0], "--allocation", files[1], "--config", daemon.config_path)
        report = json.loads(fdxd("audit", *files, "--config", daemon.config_path, "--json", status=1).stdout)
        assert (report["faults"], report["below_min_bits"]) == ([], ["down:3"])
        for wrong in (-1, 1.5, 16, np.nan):
            client.update({"tone": TRUE.tone, "min_bits_up": least + wrong})
            with pytest.raises(InputError, match="min_bits_up must be a whole number from 0 to 15"):
                client.flush()


def test_a_line_that_leaves_before_the_first_save_is_saved_without_waiting_for_rest(monkeypatch):
    monkeypatch.setattr(persistence, "_LINES_INTERVAL_S", 0.1)
    monkeypatch.setattr(Steadiness, "is_level", property(lambda _: False, lambda *_: None), raising=False)
    with serving(profile=PROFILE, solver=SOLVER, daemon={"state_interval_s": 1000}) as (daemon, client):
        client.snapshot(TRUE)
        settle(client)
        path = daemon.folder / "state/state.npz"
        assert not path.exists()
        client.update(active=~VISITOR)
        eventually(lambda: path.exists() and not np.load(path)["active"][1])
