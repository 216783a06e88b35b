"""The auditor, and `fdxd audit`."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import tomli_w

from fdxd import Allocation, Group, Profile, SolverSettings, solve
from fdxd.model.limits import Limits
from fdxd_tools.reference.audit import violations
from fdxd_tools.reference.limits import mask_w_hz
from support import PROFILE, altered, binder, estimated, fdxd, profile, tables, trusted

TRUE = binder()


@cache
def good():
    return solve(TRUE, PROFILE).allocation


def test_the_audit_notices_each_kind_of_violation():
    def found(**changes):
        return " ".join(violations(TRUE, PROFILE, "nonlinear", replace(good(), **changes)))

    assert found() == ""
    assert "up: too much power" in found(psd_up=good().psd_up * 1.01)
    assert "down: PSD above the mask" in found(precoder=good().precoder * 3)
    assert "down: more bits" in found(bits_down=good().bits_down + 0.001)
    assert "up: more bits" in found(order_up=good().order_up[::-1])
    assert "up: a negative value" in found(psd_up=-good().psd_up)


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"probes": 100}, "up: more bits than the SINR carries"),
        ({"error_floor_db": -50}, "down: more bits than the SINR carries"),
        ({"margin_db": 0.1}, "up: less than the least margin"),
        ({"margin_db": 6, "min_margin_db": 0}, None),
        ({"coefficient_bits": 16}, "the receiver does not fit words of 16 bits"),
        ({"mask_down_dbm_hz": ((0, -100), (3e8, -100))}, "down: PSD above the mask, or on an inactive line"),
        ({"upbo_a": 90, "upbo_b": 5}, "up: PSD above the mask, or on an inactive line"),
        ({"group": (Group(lines=(2,), margin_db=1),)}, "down: less than the least margin"),
        ({"group": (Group(lines=(2,), max_bits=3),)}, "up: bits above the cap"),
        ({"group": (Group(lines=(2,), max_bits=3), Group(lines=(2,), max_bits=12))}, None),
        ({"group": (Group(lines=(2,), power_up_dbm=-40),)}, "up: too much power"),
        ({"group": (Group(lines=(0,), preset="106a"),)}, "up: bits where the line's mask is zero"),
        ({"group": (Group(lines=(7,), max_bits=1),)}, None),
    ],
)
def test_the_audit_knows_each_key(keys, fault):
    found = violations(TRUE, profile(**keys), "nonlinear", good())
    assert fault in found if fault else found == []


def test_the_audit_knows_maximum_rates():
    rates = good().bits_down.sum(axis=0, dtype=float) * PROFILE.symbol_rate_hz
    for last, faults in ((1.001, []), (0.999, ["down: a rate above its maximum"])):
        settings = SolverSettings(max_rate_down_bps=tuple(rates * [2, 2, 2, last]))
        assert violations(TRUE, PROFILE, "nonlinear", good(), settings) == faults


def test_the_auditors_masks_are_the_librarys_on_every_tone():
    groups = Group(lines=(0,), preset="106b", notches=("FM",)), Group(lines=(1,), upbo_a=65, upbo_b=4)
    limits = Profile(notches=("amateur",), notches_hz=((100.5 * 51750, 120.5 * 51750),), group=groups)
    channel = binder((30, 90), every=1)
    ours = np.array([mask_w_hz(limits, channel, way).T for way in ("up", "down")])
    np.testing.assert_allclose(ours, Limits.for_channel(limits, channel).mask_w_hz, rtol=1e-9)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A configuration that derives errors, and a careful and a bold allocation for one estimate."""
    monkeypatch.chdir(tmp_path)
    keys, estimate = {"margin_db": 6, "probes": 32, "error_floor_db": -35}, trusted(estimated(TRUE))
    (tmp_path / "f.toml").write_text(tomli_w.dumps(tables(profile=keys)))
    monkeypatch.setenv("FDXD_CONFIG", "f.toml")
    np.savez("true.npz", **TRUE.arrays())
    np.savez("estimate.npz", **estimate.arrays())
    np.savez("careful.npz", **solve(estimate, profile(**keys)).allocation.arrays())
    np.savez("bold.npz", **solve(estimate, profile(margin_db=6)).allocation.arrays())
    return tmp_path


def report(*arguments, status):
    return json.loads(fdxd("audit", *arguments, "--json", status=status).stdout)


def test_the_command_counts_what_the_solver_counts_unless_the_channel_is_true(files):
    careful = report("estimate.npz", "careful.npz", status=0)
    assert careful["faults"] == [] and careful["margin_up_db"] == pytest.approx([6] * 4, abs=0.02)
    assert report("estimate.npz", "bold.npz", status=1)["faults"]
    assert report("true.npz", "careful.npz", "--true", status=0)["overloaded_share"] == 0
    bold = report("true.npz", "bold.npz", "--true", status=1)
    overloaded, loaded = (sum(bold[f"{key}_up"] + bold[f"{key}_down"]) for key in ("overloaded", "loaded"))
    assert bold["overloaded_share"] == overloaded / loaded > 0.2


def test_the_table_and_the_picture(files):
    printed = fdxd("audit", "true.npz", "bold.npz", "--true", "--out", "m.png", status=1).stdout
    assert "median" in printed and "not feasible:\n  up: more bits" in printed
    assert (files / "m.png").read_bytes()[1:4] == b"PNG"


def test_wrong_and_damaged_files(files):
    assert "the channel comes first" in fdxd("audit", "bold.npz", "true.npz", status=2).stderr
    assert "--out" in fdxd("audit", "true.npz", "bold.npz", "--out", "m.txt", status=2).stderr
    np.savez("other.npz", **binder((30, 40)).arrays())
    assert "not the channel's" in fdxd("audit", "other.npz", "bold.npz", "--out", "m.svg", status=1).stdout
    arrays = dict(np.load("bold.npz"))
    np.savez("complex.npz", **arrays | {"bits_up": 1j * arrays["bits_up"]})
    assert "bits_up must be real" in fdxd("audit", "true.npz", "complex.npz", status=2).stderr
    np.savez("deaf.npz", **arrays | {"receiver": 0 * arrays["receiver"]})
    assert report("true.npz", "deaf.npz", status=1)["margin_up_db"] == [-300] * 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("noise_w_hz", "carried"), [(1e300, False), (5e-324, True)])
def test_an_extreme_noise_is_audited_quietly(noise_w_hz, carried):
    channel = binder((30,))
    allocation = solve(channel, PROFILE).allocation
    noise = np.full((channel.tones, 1), noise_w_hz)
    extreme = altered(channel, noise_up=noise, noise_down=noise)
    assert (violations(extreme, PROFILE, "nonlinear", allocation) == []) == carried


def test_feedback_counts_as_it_is_in_the_file_and_an_older_file_says_what_is_assumed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f.toml").write_text(tomli_w.dumps(tables(solver={"search": False, "tolerance": 1e-2})))
    np.savez("c.npz", **TRUE.arrays())
    fdxd("solve", "c.npz", "--out", "new.npz", "--config", "f.toml")
    written = dict(np.load("new.npz"))
    np.savez("old.npz", **Allocation.from_arrays(written).arrays())
    np.savez("turned.npz", **TRUE.arrays() | {"h_up": TRUE.h_up * np.exp(1j * np.arange(TRUE.lines))})

    def report(*files, status=0):
        return json.loads(
            fdxd("audit", *files, "--true", "--json", "--config", "f.toml", status=status).stdout
        )

    assert not report("c.npz", "new.npz")["feedback_assumed"]
    assert report("turned.npz", "new.npz", status=1)["overloaded_share"] > 0.1
    assert report("turned.npz", "old.npz")["feedback_assumed"]
    assert "assumes a feedback" in fdxd("audit", "c.npz", "old.npz", "--config", "f.toml").stdout
    assert "assumes" not in fdxd("audit", "c.npz", "new.npz", "--config", "f.toml").stdout

    def mean_snr_db(allocation):
        files = "--channel", "turned.npz", "--allocation", allocation, "--config", "f.toml"
        said = json.loads(fdxd("line", written["order_up"][-1], *files, "--json").stdout)
        return np.nanmean(np.array(said["snr_up"], float))

    assert mean_snr_db("new.npz") < mean_snr_db("old.npz") - 3

    for name, damage in (("feedback_up", written["feedback_up"][:, 1:]), ("gain_down", None)):
        np.savez("bad.npz", **{key: a for key, a in (written | {name: damage}).items() if a is not None})
        assert name in fdxd("audit", "c.npz", "bad.npz", "--config", "f.toml", status=2).stderr
