"""The offline commands on stormy and extreme channels, and the state of a line with no rate."""

import csv
import json

import numpy as np
import pytest

from fdxd.wire.update import Update
from fdxd_tools.pictures import plots
from fdxd_tools.synthetic.storms import storm
from fdxd_tools.synthetic.timeline import save_recording
from support import PROFILE, altered, binder, fdxd, running, settle

CHANNEL = binder((30, 60), every=256)
ARRAYS = CHANNEL.arrays()


def filled(value, *names):
    return {name: np.full(ARRAYS[name].shape, value) for name in names}


def saved(path, arrays):
    np.savez(path, **ARRAYS | arrays)
    return path


def states(*arguments):
    return [
        row["state"]
        for row in csv.DictReader(fdxd("solve", *arguments, "--format", "csv").stdout.splitlines())
    ]


EXTREMES = {
    "all zeros": filled(0.0, "h_up", "h_down", "h_next"),
    "one tone of one line": {name: array[(slice(1),) * array.ndim] for name, array in ARRAYS.items()},
    "the least noise": filled(5e-324, "noise_up", "noise_down"),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "all zeros" else pytest.mark.slow) for name in EXTREMES]
)
def test_an_extreme_channel_is_solved_audited_and_drawn(tmp_path, name):
    channel, allocation = saved(tmp_path / "c.npz", EXTREMES[name]), tmp_path / "a.npz"
    fdxd("solve", channel, "--out", allocation)
    printed = fdxd("audit", channel, allocation, "--json", "--out", tmp_path / "audit.svg").stdout
    report = json.loads(printed, parse_constant=pytest.fail)
    assert not report["faults"] and len(report["silent"]) == 4 * (name == "all zeros")
    for file in (channel, allocation):
        fdxd("plot", file, "--out", file.with_suffix(".svg"))
    assert len(list(tmp_path.glob("*.svg"))) == 3


def test_a_recording_with_no_active_line_is_drawn(tmp_path):
    save_recording(tmp_path / "r.mcap", iter([(0.0, Update.of(altered(CHANNEL, [False, False]), 1))]))
    fdxd("plot", tmp_path / "r.mcap", "--out", tmp_path / "r.png")
    assert (tmp_path / "r.png").read_bytes()[1:4] == b"PNG"


def test_a_cut_pair_stays_in_the_picture():
    cut = altered(CHANNEL, **storm(CHANNEL, 1, "cut pair"))
    floor_db, _ = plots.channel("cut", cut, PROFILE).axes[0].get_ylim()
    assert floor_db < 20 * np.log10(abs(cut.h_up[:, 1, 1]).max()) - 10


def test_a_channel_of_zeros_keeps_its_frequency_axis():
    low, high = plots.channel("zeros", altered(CHANNEL, **EXTREMES["all zeros"]), PROFILE).axes[0].get_xlim()
    mhz = CHANNEL.tone * PROFILE.tone_spacing_hz / 1e6
    assert low <= mhz[0] and mhz[-1] <= high


@pytest.mark.parametrize(
    ("solver", "state", "silent"),
    [
        ("", "down silent", ["down:1"]),
        ("weights_down = [1, 0]", "ok", []),
        ("max_rate_down_bps = 0", "ok", []),
    ],
)
def test_a_dead_direction_is_not_ok_unless_it_was_switched_off(tmp_path, solver, state, silent):
    (config := tmp_path / "f.toml").write_text(f"[solver]\n{solver}\n")
    channel, allocation = saved(tmp_path / "c.npz", storm(CHANNEL, 1, "dead downstream")), tmp_path / "a.npz"
    assert states(channel, "--config", config, "--out", allocation) == ["ok", state]
    assert (
        json.loads(fdxd("audit", channel, allocation, "--config", config, "--json").stdout)["silent"]
        == silent
    )


def test_a_vanishing_rate_is_not_ok(tmp_path):
    assert (
        states(
            saved(
                tmp_path / "c.npz",
                storm(CHANNEL, None, "noise at both ends") | storm(CHANNEL, None, "cut pair"),
            )
        )
        == ["silent"] * 2
    )


def test_the_status_shows_a_dead_direction():
    with running() as (daemon, client):
        client.snapshot(altered(CHANNEL, **storm(CHANNEL, 1, "dead downstream")))
        settle(client)
        table, trouble = fdxd("status", "--config", daemon.config_path).stdout.split("trouble:")
        assert table.count("silent") == 1 and "line 1 is silent downstream" in trouble
        client.set(weights_down=[1, 0])
        assert "silent" not in fdxd("status", "--config", daemon.config_path).stdout
