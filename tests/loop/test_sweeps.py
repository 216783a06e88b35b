"""What someone who sweeps a parameter passes to the solver."""

import json

import numpy as np
import pytest

import fdxd
from support import PROFILE, ROOT, binder
from support import fdxd as command

CHANNEL = binder((30, 60))


def test_numpy_values_do_as_settings():
    given = fdxd.SolverSettings(
        weights_up=np.array([1, 2], "f"),
        weights_down=np.float32(3),
        search=np.False_,
        max_iterations=np.int64(50),
    )
    assert given == fdxd.SolverSettings(weights_up=(1, 2), weights_down=3, search=False, max_iterations=50)
    group = fdxd.Group(lines=np.arange(1), max_bits=np.int8(9))
    profile = fdxd.Profile(margin_db=np.float32(3), notches_hz=np.array([[1e7, 2e7]]), group=(group,))
    assert hash(profile) and profile.notches_hz == ((1e7, 2e7),) and type(profile.group[0].max_bits) is int
    assert fdxd.solve(CHANNEL, profile, given, modes={"pd-dsb": {"passes": np.int64(2)}}).fair_rate_bps > 0


def test_arrays_do_as_the_channel_and_a_result_as_the_start():
    first = fdxd.solve(CHANNEL.arrays(), PROFILE)
    assert fdxd.solve(CHANNEL, PROFILE, start=first).weighted_rate_bps >= 0.999 * first.weighted_rate_bps


@pytest.mark.parametrize("name", ["channel", "profile", "settings", "modes", "start"])
def test_an_argument_of_another_kind_is_named(name):
    with pytest.raises(fdxd.InputError, match=f"{name} must be of the type .*, not str"):
        fdxd.solve(**{"channel": CHANNEL, name: "file.npz"})


def test_a_configuration_loads_with_some_keys_changed():
    profile, settings, modes = fdxd.load_config(ROOT / "config/gfast.toml", weights_down=np.float64(2))
    assert (profile.duplex, settings.transceiver, settings.weights_down) == ("tdd", "linear", 2)
    assert modes == {"iwf": {"vectored": True}}
    with pytest.raises(fdxd.InputError, match=r"unknown key solver\.weight"):
        fdxd.load_config(ROOT / "config/gfast.toml", weight=2)


def test_the_command_takes_keys_on_top_of_the_file(tmp_path):
    np.savez(path := tmp_path / "channel.npz", **CHANNEL.arrays())
    keys = "--set", "mode=zf", "--set", "max_rate_down_bps=5M"
    header = json.loads(command("solve", path, *keys, "--format", "json").stdout)
    assert header["mode"] == "zf" and 4.5e6 < max(header["rate_down_bps"]) <= 5e6
    assert 0 < header["fair_rate_bps"] < max(header["rate_up_bps"])
    assert "solver.nothing" in command("solve", path, "--set", "nothing=1", status=2).stderr
