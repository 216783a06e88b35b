"""Settings that are valid, but silence a direction or touch no tone."""

import signal

import numpy as np
import pytest

from fdxd import Group, Profile
from fdxd.config import Config
from fdxd.model.profile_warnings import profile_warnings
from fdxd.model.settings import SolverSettings
from support import ROOT, altered, binder, eventually, fdxd, running, settle

CHANNEL = binder((30, 50, 80), every=8)
BOTH = "the upstream{0} and the downstream{0};"
BACK_OFF = {"upbo_a": 80.95, "upbo_b": 40.95}


def warnings(channel=CHANNEL, **keys):
    return profile_warnings(Profile(**keys), SolverSettings(), channel)


@pytest.mark.parametrize("channel", [None, CHANNEL])
@pytest.mark.parametrize("in_group", [False, True])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (BACK_OFF, "upbo_a with upbo_b silences the upstream{0};"),
        ({"upbo_a": 60, "upbo_b": 35}, "upbo_a with upbo_b silences the upstream{0};"),
        ({"mask_up_dbm_hz": ((2, -65), (212, -79))}, "mask_up_dbm_hz silences the upstream{0};"),
        ({"mask_down_dbm_hz": ((2e6, -150), (212e6, -150))}, "mask_down_dbm_hz silences the downstream{0};"),
        ({"mask_dbm_hz": ((2e3, -65), (212e3, -79))}, f"mask_dbm_hz silences {BOTH}"),
        ({"notches_hz": ((0, 1e9),)}, f"notches_hz silences {BOTH}"),
        ({"power_up_dbm": -99}, "power_up_dbm silences the upstream{0};"),
        ({"notches_hz": ((87.5, 108), (7e6, 7.3e6))}, "notches_hz has [87.5, 108] outside every tone"),
        ({"notches_hz": ((1690, 2087),)}, "notches_hz has [1690, 2087] outside every tone"),
        ({"notches_hz": ((87500, 108000),)}, "notches_hz has [87500, 108000] outside every tone"),
        ({"notches_hz": ((7e9, 8e9),)}, "notches_hz has [7000000000, 8000000000] outside every tone"),
    ],
)
def test_the_one_key_at_fault_is_named(channel, in_group, keys, expected):
    groups = Group(lines=(0,), preset="106a"), Group(lines=(1, 2), **keys)
    (said,) = warnings(channel, **{"group": groups} if in_group else keys)
    table, whose = ("profile.group[1].", " of lines 1, 2") if in_group else ("profile.", "")
    assert said.startswith(table + expected.format(whose))


def test_keys_that_silence_only_together():
    (said,) = warnings(mask_up_dbm_hz=((120e6, -70), (212e6, -70)), group=(Group(lines=(2,), preset="106a"),))
    assert "profile.mask_up_dbm_hz with profile.group[0].preset silences the upstream of line 2;" in said
    (said,) = warnings(snr_gap_db=40, margin_db=40)
    assert said.startswith("profile.snr_gap_db with profile.margin_db silences")


def test_a_rate_in_megabits():
    (said,) = profile_warnings(Profile(), SolverSettings(max_rate_up_bps=(500.0, 1e9)))
    assert said.startswith("solver.max_rate_up_bps")


@pytest.mark.parametrize("channel", [None, CHANNEL])
def test_sound_settings_get_none(channel):
    for path in sorted((ROOT / "config").glob("*.toml")):
        config = Config.load(path)
        assert profile_warnings(config.profile, config.solver, channel) == [], path
    assert warnings(channel, upbo_a=60, upbo_b=2.5, notches=("amateur", "fm"), mask_dbm_hz=()) == []
    assert warnings(channel, mask_up_dbm_hz=((3e6, -70), (3.2e6, -70))) == []  # between the sampled tones
    assert warnings(channel, notches_hz=((10.1e6, 10.11e6),)) == []


def test_a_dead_line_or_an_absent_one_is_no_fault_of_the_profile():
    assert (
        warnings(altered(CHANNEL, h_up=0 * CHANNEL.h_up, h_down=1e-6 * CHANNEL.h_down), upbo_a=60, upbo_b=2)
        == []
    )
    assert warnings(group=(Group(lines=(7,), **BACK_OFF),)) == []


def test_the_commands_warn_and_still_accept(tmp_path):
    (config := tmp_path / "fdxd.toml").write_text("[profile]\nnotches_hz = [[87.5, 108]]\n")
    np.savez(path := tmp_path / "binder.npz", **CHANNEL.arrays())
    for command in (["check-config"], ["convert", path, "--out", tmp_path / "out.npz"]):
        assert "warning: profile.notches_hz has" in fdxd(*command, "--config", config).stderr


def test_the_daemon_logs_at_start_snapshot_and_reload():
    with running(profile={"notches_hz": [[87.5, 108]]}) as (daemon, client):
        assert daemon.log().count("profile.notches_hz") == 1
        for _ in range(2):
            client.snapshot(binder())
            settle(client)
        eventually(lambda: daemon.log().count("profile.notches_hz") == 2)  # now with the channel's tones
        daemon.process.send_signal(signal.SIGHUP)
        eventually(lambda: "reloaded" in daemon.log())
        assert daemon.log().count("profile.notches_hz") == 3
