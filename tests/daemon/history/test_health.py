"""The ages of a channel, `fdxd health` and `fdxd history`."""

import json
import math
import time

import numpy as np
import pytest

from daemon_support import serving
from fdxd import Channel, InputError
from fdxd.daemon.freshness import Freshness
from fdxd.daemon.history.history import History
from fdxd.estimator.known_channel import KnownChannel
from fdxd.wire.update import Update
from support import PROFILE, binder, events, eventually, fdxd, settle, tables


@pytest.mark.parametrize("given", [[5, 6, 9], [5, 20, 9], [20, 1], [9.0, 6.0], [1, 5, 6, 9, 20]])
def test_only_the_tones_and_arrays_of_an_update_become_fresh(given):
    tone = np.array([1, 5, 6, 9, 20], np.int32)
    channel = binder()
    arrays = {name: values[: len(tone)] for name, values in channel.arrays().items()}
    live = KnownChannel(Channel.from_arrays(arrays | {"tone": tone}), PROFILE)
    freshness = Freshness(live, time.monotonic() - 1000, 0.0)
    update = {"tone": np.array(given)} | {name: arrays[name][: len(given)] for name in ("h_down", "h_next")}
    freshness.note(update, live.patch(update), time.monotonic())
    is_fresh = freshness.reported_at() > time.time() - 500
    assert is_fresh[1].tolist() == np.isin(tone, given).tolist() and not is_fresh[[0, 2, 3]].any()
    assert min(*freshness.line_ages_s(), freshness.noise_age_s()) >= 1000


def test_each_tone_keeps_its_age_through_a_restart():
    channel = binder()

    def send(client, rows, *names):
        client.update({name: getattr(channel, name)[rows] for name in ("tone", *names)})
        client.flush()

    with serving() as (daemon, client):
        assert client.status()["matrices_age_s"] is None
        client.snapshot(channel)
        settle(client)
        time.sleep(1)
        since = time.monotonic()
        send(client, slice(1, None), "h_up", "h_down")
        send(client, slice(None), "noise_up", "noise_down")
        daemon.stop()
        daemon.start()
        status = client.status()
        assert status["matrices_age_s"] > status["noise_age_s"] + 0.9 and not status["stale"]
        send(client, slice(1), "h_up")
        assert client.status()["matrices_age_s"] > status["matrices_age_s"]
        send(client, slice(1), "h_down")
        assert status["noise_age_s"] < client.status()["matrices_age_s"] < time.monotonic() - since + 0.1
        kinds = [event["kind"] for event in client.history()[0]]
        assert [kind for kind in kinds if kind != "rate"] == ["start", "snapshot", "start"]


def test_health_and_history_tell_of_each_trouble(tmp_path):
    with serving() as (daemon, client):

        def ask(*arguments, status=0):
            return fdxd(*arguments, "--config", daemon.config_path, status=status).stdout

        assert "no channel" in ask("health", status=1)
        assert json.loads(ask("history", "--json", "--out", tmp_path / "empty.png"))["time"] == []
        client.snapshot(binder())
        settle(client)
        assert ask("health").startswith("ok: 4 of 4 lines active")

        client.set(min_rate_down_bps=[0, 1e12, 0, 0], max_rate_up_bps=math.inf)
        settle(client)
        daemon.write_config(tables(daemon={"stale_after_s": 0.001}))
        with events(daemon) as next_event:
            client.reload()
            assert next_event()["kind"] == "stale"
        (line,) = ask("health", status=1).splitlines()
        assert "stale" in line and "minimum rate unmet: down:1" in line

        client.send(Update(7, False, {}, [True] * 4, source="\x1b[2J[red]x"))
        client.send(Update(9, False, {}, [True] * 4, source="\x1b[2J[red]x"))
        client.flush()
        client.update({"tone": [1]})
        with pytest.raises(InputError):
            client.flush()
        kinds = {"start", "snapshot", "set", "reload", "stale", "unmet", "gap", "rejected"}
        eventually(lambda: kinds <= {event["kind"] for event in client.history()[0]})
        table = ask("history", "--out", tmp_path / "history.png")
        assert "[red]x" in table and "\x1b" not in table and (tmp_path / "history.png").stat().st_size
        reply = json.loads(ask("history", "--json"))
        assert np.shape(reply["rate_up_bps"]) == (len(reply["time"]), 4)
        assert ask("history", "--hours", 0) == "no events\n"


def test_a_full_history_reaches_the_client(tmp_path):
    history = History(tmp_path)
    for line in range(1000):
        history.note("rate", "x" * 300, line)
    history.close()
    with serving(daemon={"state_dir": str(tmp_path)}) as (_, client):
        assert len(client.history()[0]) == 1001
