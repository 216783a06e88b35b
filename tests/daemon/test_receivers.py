"""A daemon and its tools on the estimates that real receivers make."""

import json
import time
from itertools import islice

import numpy as np
import pytest

from daemon_support import serving
from fdxd import Averager, InputError
from fdxd_tools.readers import read_channel
from fdxd_tools.synthetic.binder import Binder
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.receivers import Receivers
from fdxd_tools.synthetic.stream import Stream
from support import assert_feasible, fdxd, recorded_updates, settle, tables

TRUE = Binder((30, 60, 120), fext_db=8).channel(np.arange(1000, 1257, dtype=np.int32))
PROFILE = {"margin_db": 6, "min_margin_db": 5, "averaging": 32, "smoothing": True, "align_phases": True}
GIVEN = {"profile": PROFILE, "solver": {"search": False}}


def updates(count, **faults):
    moments = Receivers(**faults).moments(Stream(Estimator(64, -40)).moments(TRUE))
    return [moment.update for moment in islice(moments, count)]


def send(client, sent):
    for update in sent:
        client.send(update)
    settle(client)


def test_the_averager_agrees_with_the_daemon_and_the_flaws_are_counted():
    first, *later = updates(8, jitter_ps=300, impulse_share=0.3, bad_tones=1)
    with serving(**GIVEN) as (daemon, client):
        send(client, [first, *later])
        averager = Averager(first.channel(), daemon.config.profile)
        for update in later:
            averager.update(update.arrays)
        known = client.channel()[1]
        for name, array in averager.channel().arrays().items():
            assert np.array_equal(known.arrays()[name], array), name
        status = client.status()
        assert status["impulses"] > 0 and status["bad_tones"] >= 8
        assert_feasible(known, client.export_tables()[2], daemon.config.profile)


def test_a_rotating_comb_outlasts_a_restart():
    sent = updates(6, tone_step=4, rotating=True)
    with serving(**GIVEN) as (daemon, client):
        send(client, sent[:4])
        assert client.status()["tones"] == TRUE.tones
        daemon.stop()
        daemon.start()
        send(client, sent[4:])
        known = client.channel()[1]
        assert client.status()["updates_rejected"] == 0
        assert np.mean(abs(known.h_down - TRUE.h_down) ** 2) < 1.5 * known.error_down.mean()


def test_a_comb_without_smoothing_is_rejected_with_its_cause():
    with serving() as (_, client):
        client.send(updates(1, tone_step=4)[0])
        with pytest.raises(InputError, match="smoothing"):
            client.flush()


def test_only_the_line_whose_row_has_frozen_goes_stale():
    sent = updates(4, frozen_at_s=0.3)
    with serving(**GIVEN) as (daemon, client):
        send(client, sent[:2])
        time.sleep(1)
        since_s = time.monotonic()
        send(client, sent[2:])
        frozen_age_s = client.status()["matrices_age_s"]
        assert frozen_age_s > time.monotonic() - since_s + 0.5
        daemon.write_config(tables(**GIVEN, daemon={"stale_after_s": frozen_age_s - 0.01}))
        client.reload()
        assert client.status()["stale_lines"] == [2]
        assert "of line 2" in fdxd("health", "--config", daemon.config_path, status=1).stdout


def test_an_exported_channel_is_not_smoothed_twice(tmp_path):
    channel_file, allocation_file = tmp_path / "channel.npz", tmp_path / "allocation.npz"
    with serving(**GIVEN) as (daemon, client):
        config = "--config", daemon.config_path
        send(client, updates(2))
        fdxd("export", "--channel", channel_file, "--allocation", allocation_file, *config)
        exported = read_channel(channel_file)
        assert exported.smoothed
        report = json.loads(fdxd("audit", channel_file, allocation_file, "--json", *config).stdout)
        assert not report["faults"]
        fdxd("replay", channel_file, *config)
        assert np.array_equal(client.channel()[1].h_up, exported.h_up)


def test_a_simulated_recording_keeps_its_step(tmp_path):
    path = tmp_path / "comb.mcap"
    faults = "--tone-step", 8, "--rotate", "--jitter-ps", 100, "--stubs", 1
    fdxd("simulate", "--stream", "--lengths", "30,50", "--seconds", 0.5, *faults, "--out", path)
    first, second = recorded_updates(path)
    assert first.tone_step == second.tone_step == 8
    assert second.arrays["tone"][0] == first.arrays["tone"][0] + 1
