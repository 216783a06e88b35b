import json

import numpy as np
import pytest

from daemon_support import serving
from fdxd import InputError
from fdxd_tools.synthetic.noises import Noises, measured_snrs
from support import binder, fdxd, settle

TRUE = binder()
LOUD = Noises(unreported_db=9).with_unreported(TRUE, 10)
TABLES = {
    "profile": {"margin_db": 6, "noise_averaging": 16, "noise_hold_s": 600},
    "solver": {"objective": "fair", "search": False},
}


def snrs_at_rest(daemon, client, true):
    settle(client)
    header, _, tables = client.export_tables()
    return measured_snrs(true, tables, daemon.config.profile, "nonlinear", np.random.default_rng(0)), header


def send_bursts(client, count):
    for seconds in [2.5, 0] * count:
        client.update(
            {"tone": TRUE.tone, "noise_down": Noises(burst_db=15).with_burst(TRUE, seconds).noise_down}
        )
    client.flush()


def test_what_was_learnt_of_the_noise_is_shown_outlasts_a_restart_and_replays(tmp_path):
    with serving(**TABLES, daemon={"record": str(tmp_path / "day.mcap")}) as (daemon, client):
        client.snapshot(TRUE)
        snrs, header = snrs_at_rest(daemon, client, LOUD)
        client.update(snrs, tables_seq=header["seq"], run_id=header["run_id"])
        send_bursts(client, 2)
        counted, shortfall_db = client.channel()[1].noise_down, client.status()["shortfall_down_db"]
        assert shortfall_db[0] > 3 and shortfall_db[3] == pytest.approx(0.4 * 15, abs=0.3)
        for line, kind in ((0, "shortfall"), (3, "held")):
            asked = "line", line, "--config", daemon.config_path, "--json", "--out", tmp_path / "line.svg"
            assert kind in [finding["kind"] for finding in json.loads(fdxd(*asked).stdout)["findings"]]
            assert "as reported" in (tmp_path / "line.svg").read_text()
        daemon.stop()
        fdxd("replay", tmp_path / "day.mcap", "--offline", "--channel", tmp_path / "c.npz")
        assert np.array_equal(np.load(tmp_path / "c.npz")["noise_down"], counted)
        daemon.start()
        client.update({"tone": TRUE.tone, "noise_down": TRUE.noise_down})
        client.flush()
        assert np.array_equal(client.channel()[1].noise_down, counted)


def test_snrs_of_another_run_are_passed_over_and_those_of_no_tables_rejected():
    with serving(**TABLES) as (daemon, client):
        client.snapshot(TRUE)
        snrs, header = snrs_at_rest(daemon, client, LOUD)
        client.update(snrs, tables_seq=header["seq"], run_id="an earlier one")
        client.flush()
        for tables_seq, cause in ((None, "SNRs need tables_seq"), (10**6, "the latest allocation is")):
            client.update(snrs, tables_seq=tables_seq)
            with pytest.raises(InputError, match=cause):
                client.flush()
        assert not any(client.status()["shortfall_down_db"])
