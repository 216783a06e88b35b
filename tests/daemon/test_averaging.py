"""A real daemon on a stream of estimates."""

import shutil
import socket
import urllib.request
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from daemon_support import serving
from fdxd import Averager, Channel, InputError
from fdxd.config import Config
from fdxd.daemon.host import memory
from fdxd.daemon.intake import Intake
from fdxd.daemon.store.state import load_state
from fdxd.wire.update import Update
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.stream import Stream
from support import ROOT, assert_feasible, binder, eventually, recorded_updates, settle, tables

TRUE = binder()
AVERAGING = {"averaging": 32, "margin_db": 6, "min_margin_db": 5}
ERRORS = ("error_up", "error_down")


def stream(count, true=TRUE, states=1.0):
    """Updates that state this share of their variance."""
    updates = [each.update for each in islice(Stream(Estimator(64, -40)).moments(true), count)]
    return [replace(u, arrays=u.arrays | {name: states * u.arrays[name] for name in ERRORS}) for u in updates]


def send(client, updates):
    """Returns the daemon's channel after them."""
    for update in updates:
        client.send(update)
    client.flush()
    return client.channel()[1]


def reload(daemon, client, **given):
    daemon.write_config(tables(**given))
    client.reload()
    return client.channel()[1]


def assert_rests_feasibly(daemon, client):
    header, allocation = settle(client)
    assert not header["fault"] and header["weighted_rate_bps"] > 0
    assert_feasible(client.channel()[1], allocation, daemon.config.profile)
    return header


def assert_equal(channel, expected):
    assert channel.arrays().keys() == expected.arrays().keys()
    assert np.array_equal(channel.line_is_active, expected.line_is_active)
    for name, array in expected.arrays().items():
        np.testing.assert_array_equal(getattr(channel, name), array, name)


def test_the_channel_is_an_offline_averagers_and_the_allocation_fits_it():
    first, *rest = stream(12)
    rest[3] = replace(rest[3], arrays={name: rest[3].arrays[name][5:30] for name in ("tone", "h_up")})
    rest[5] = replace(rest[5], active=[True, False, True, True])
    with serving(profile=AVERAGING) as (daemon, client):
        assert client.channel() is None
        averager = Averager(Channel.from_arrays(first.arrays), daemon.config.profile)
        assert_equal(send(client, [first]), averager.channel())
        for update in rest:
            averager.update(update.arrays, update.active)
            assert_equal(send(client, [update]), averager.channel())
            assert assert_rests_feasibly(daemon, client)["update_seq"] == client.channel()[0]["update_seq"]
        assert client.status()["scatter_up_db"] == averager.scatter_up_db


def test_every_mode_takes_the_mean_and_the_gate_counts_its_error():
    updates = stream(5, binder((30, 50), every=512))
    with serving(profile={"averaging": 32}) as (daemon, client):
        for mode in ("pd-dsb", "iwf", "co-asb", "zf", "dd-dsb", "osb", "wmmse"):
            keys = {"snr_gap_db": 0, "max_bits": np.inf} if mode == "wmmse" else {}
            transceiver = "linear" if mode == "wmmse" else "nonlinear"
            solver = {"mode": mode, "transceiver": transceiver, "max_iterations": 20}
            daemon.write_config(tables(profile=keys | {"averaging": 32}, solver=solver))
            client.reload()
            channel = send(client, updates)
            header, allocation = settle(client)
            assert (header["mode"], header["fault"]) == (mode, None) and header["weighted_rate_bps"] > 0
            assert 0.15 < np.mean(channel.error_up / updates[0].arrays["error_up"]) < 0.5
            assert_feasible(channel, allocation, daemon.config.profile, transceiver)


def test_an_understated_error_is_warned_of_and_shown():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    first, *rest = stream(10, binder(every=16), states=0.1)
    with serving(profile=AVERAGING, daemon={"metrics_port": port}) as (daemon, client):
        send(client, [first])
        assert client.status()["scatter_down_db"] == [None] * 4
        send(client, rest)
        status = client.status()
        np.testing.assert_allclose(status["scatter_up_db"] + status["scatter_down_db"], 10, atol=0.5)
        eventually(lambda: daemon.log().count("estimation error understated") == 2)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}/metrics") as reply:
            families = {each.name: each for each in text_string_to_metric_families(reply.read().decode())}
    samples = families["fdxd_scatter_decibels"].samples
    assert {(int(s.labels["line"]), s.labels["direction"]): s.value for s in samples} == {
        (line, way): status[f"scatter_{way}_db"][line] for line in range(4) for way in ("up", "down")
    }


def test_a_restart_claims_just_the_certainty_that_there_was():
    states = np.array([1, 1, 0.01, 0.01])  # by line
    *updates, last = stream(13, states=states)
    with serving(profile=AVERAGING) as (daemon, client):
        before = send(client, updates)
        settle(client)
        daemon.stop()
        daemon.start()
        restored = client.channel()[1]
        assert assert_rests_feasibly(daemon, client)["restored"]
        after = send(client, [last])
    assert np.array_equal(restored.h_down, before.h_down)
    for name in ERRORS:
        assert np.allclose(getattr(restored, name), getattr(before, name), rtol=1e-6, atol=0)
    real = (abs(after.h_down - TRUE.h_down) ** 2).mean(axis=2)
    assert (np.mean(real / after.error_down, axis=0) < 1.2).all()


def test_state_of_format_1_opens(tmp_path):
    saved = load_state(
        shutil.copy(ROOT / "tests/formats/state-1.npz", tmp_path / "state.npz")
    ).checkpoint.channel
    keys = AVERAGING | {"probes": 64, "error_floor_db": -40}
    with serving(profile=keys, daemon={"state_dir": str(tmp_path)}) as (daemon, client):
        assert assert_rests_feasibly(daemon, client)["restored"]
        assert_equal(client.channel()[1], Averager(saved, daemon.config.profile).channel())


def test_reloads_turn_averaging_on_and_off_and_change_the_probes():
    updates, keys = stream(18, states=0), {"margin_db": 6, "probes": 64, "error_floor_db": -40}
    with serving(profile=keys) as (daemon, client):
        single = send(client, updates[:2]).error_up

        def assert_counts(channel, share):
            assert np.mean(channel.error_up / single) == pytest.approx(share, rel=0.3)
            assert_rests_feasibly(daemon, client)

        assert_counts(reload(daemon, client, profile=keys | {"averaging": 32}), 1)
        assert_counts(mean := send(client, updates[2:17]), 1 / 14)
        fewer = reload(daemon, client, profile=keys | {"averaging": 32, "probes": 1})
        assert np.array_equal(fewer.h_up, mean.h_up) and (fewer.error_up > mean.error_up).all()
        assert_rests_feasibly(daemon, client)
        assert_counts(reload(daemon, client, profile=keys), 1)
        assert np.array_equal(send(client, updates[17:]).h_up, updates[17].arrays["h_up"])


def test_a_recording_keeps_the_estimates_as_sent_over_all_its_files(tmp_path):
    updates, record = stream(12), {"record": str(tmp_path / "day.mcap"), "record_max_mb": 0.9}
    with serving(profile=AVERAGING, daemon=record) as (daemon, client):
        send(client, updates)
        daemon.stop()
    files = [recorded_updates(path) for path in tmp_path.glob("*.mcap")]
    assert len(files) > 1 and all(file[0].snapshot for file in files)
    recorded = recorded_updates(*tmp_path.glob("*.mcap"))
    assert [update.seq for update in recorded] == list(range(1, 13))
    for update in recorded:
        for name, array in updates[update.seq - 1].arrays.items():
            assert np.array_equal(update.arrays[name], array)


def test_the_memory_guard_counts_averaging(monkeypatch):
    plain, averaging = (Config.from_tables({"profile": {"averaging": most}}).setup() for most in (1, 32))
    room_bytes = 1.05 * memory.solver_need_bytes(memory.Extent(TRUE.lines, TRUE.tones), plain)
    monkeypatch.setattr(memory, "_tightest_limit", lambda: (room_bytes, "the limit"))
    with pytest.raises(InputError, match="needs about"):
        Intake(lambda _: averaging, Config().daemon).apply(Update.of(TRUE, 1))
    (intake := Intake(lambda _: plain, Config().daemon)).apply(Update.of(TRUE, 1))
    with pytest.raises(InputError, match="needs about"):
        intake.set_setup(lambda _: averaging)
    assert intake.setup == plain
