"""A profile for each line: groups, masks by direction, back-off, named bands and presets."""

import numpy as np
import pytest

import fdxd
from fdxd import Group, InputError, Profile, SolverSettings
from fdxd.config import Config
from fdxd.loop.api import results
from fdxd.loop.loop import Loop
from fdxd.model.limits import Limits
from fdxd.model.live import LiveChannel
from fdxd.model.profile import w_to_dbm
from fdxd.problem.setup import Setup
from support import PROFILE, altered, answer, assert_feasible, binder, profile

TONE = np.arange(43, 4096)
MODES = ["pd-dsb", "co-asb", "iwf", "zf"]
LOW_BAND = ((2e6, -90.0), (50e6, -90.0))


def mhz(channel):
    return channel.tone * 0.05175


def limits_of(lines=4, **table):
    return Limits.of(Config.from_tables({"profile": table}).profile, TONE, lines)


def test_the_last_group_wins_and_masks_add_up():
    groups = [
        {"lines": [0, 1], "max_bits": 8, "power_up_dbm": 0, "margin_db": 3, "notches": ["fm"]},
        {"lines": [1, 2], "max_bits": 14, "notches": ["dab"]},
    ]
    limits = limits_of(margin_db=6, group=groups)
    assert limits.max_bits.tolist() == [8, 14, 14, 12]
    assert limits.margin_db.tolist() == limits.min_margin_db.tolist() == [3, 3, 6, 6]
    assert w_to_dbm(limits.power_w) == pytest.approx(np.array([[0, 0, 4, 4], [4, 4, 4, 4]]))
    fm, dab = np.searchsorted(TONE * 0.05175, [100, 200])
    for masks in limits.mask_w_hz:
        assert (masks[:, fm] > 0).tolist() == [False, False, True, True]
        assert (masks[:, dab] > 0).tolist() == [True, False, False, True]


def test_a_groups_keys_override_its_preset():
    limits = limits_of(max_bits=15, group=[{"lines": [1], "preset": "106b", "power_up_dbm": 1}])
    assert w_to_dbm(limits.power_w[:, 1]) == pytest.approx([1, 8])
    assert limits.max_bits.tolist() == [15, 12, 15, 15]
    assert np.array_equal(limits.mask_w_hz[1, 1], Profile.preset("106b").mask_w_hz(TONE))


def test_lines_that_the_channel_lacks_are_ignored():
    absent = profile(group=(Group(lines=(4, 40), preset="106a"),))
    expected = fdxd.solve(binder(), PROFILE).weighted_rate_bps
    assert fdxd.solve(binder(), absent).weighted_rate_bps == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("transceiver", ["nonlinear", "linear"])
@pytest.mark.parametrize("mode", MODES)
def test_an_old_modems_wire_is_silent_while_the_others_go_on(mode, transceiver):
    old = Group(lines=(1,), preset="106a", power_up_dbm=-16, power_down_dbm=-16, max_bits=8, margin_db=3)
    channel, mixed = binder(next_db=-30), profile(group=(old,))
    settings = SolverSettings(mode=mode, transceiver=transceiver)
    result, all_new = (fdxd.solve(channel, limits, settings) for limits in (mixed, PROFILE))
    found, above = result.allocation, mhz(channel) > 106
    assert_feasible(channel, found, mixed, transceiver)
    for wire, bits in ((found.psd_up, found.bits_up), (found.wire_psd_down(), found.bits_down)):
        assert not wire[above, 1].any() and not bits[above, 1].any()
        assert 7 < bits[:, 1].max() <= 8 < bits[:, 0].max()
    for name in ("bits_up", "bits_down"):
        now, before = (getattr(each, name)[above][:, [0, 2, 3]].sum() for each in (found, all_new.allocation))
        assert now > 0.7 * before > 0
    assert result.margin_down_db[1] > 2.99 > result.margin_down_db[0]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("way", ["up", "down"])
def test_a_mask_for_one_direction_leaves_the_other_alone(mode, way):
    channel, limits = binder(), profile(**{f"mask_{way}_dbm_hz": LOW_BAND})
    found = fdxd.solve(channel, limits, SolverSettings(mode=mode)).allocation
    assert_feasible(channel, found, limits)
    wires, above = {"up": found.psd_up, "down": found.wire_psd_down()}, mhz(channel) > 50
    masked = wires.pop(way)
    assert not masked[above].any() and -90.5 < w_to_dbm(masked.max()) < -89.999
    assert wires.popitem()[1][above].any()


def of_length(lengths_db):
    """Lines without crosstalk, whose loss is exactly their length times the root of the MHz."""
    channel = binder((30, 60))
    h = 10 ** (-np.outer(np.sqrt(mhz(channel)), lengths_db) / 20)[:, :, None] * np.eye(2, dtype=complex)
    return altered(channel, h_up=h, h_down=h, h_next=0 * h)


def assert_backed_off(channel, allocation, lengths_db):
    """Line 0 is short, so the back-off is what holds it down."""
    limit = -70 + np.outer(np.sqrt(mhz(channel)), np.array(lengths_db) - 3.0)
    excess_db = w_to_dbm(allocation.psd_up) - limit
    assert excess_db.max() < 0.01 and excess_db[:, 0].max() > -0.5


def test_back_off_follows_each_lines_length_also_after_a_change():
    setup = Setup.of(profile(upbo_a=70, upbo_b=3), SolverSettings(), {})
    loop, live = Loop(), LiveChannel(of_length([1.5, 4]))
    for lengths_db in ([1.5, 4], [0.5, 4], [1.5, 2]):
        channel = of_length(lengths_db)
        live.patch({"tone": channel.tone, "h_up": channel.h_up})
        run = [answer(loop, live, setup), *results(loop)]
        for result in run:
            assert_feasible(live.current(), result.tables, setup.profile)
        assert_backed_off(channel, run[-1].allocation, lengths_db)


def test_a_groups_back_off_holds_for_its_lines_upstream_alone():
    channel = of_length([1, 1])
    masks = Limits.for_channel(profile(group=(Group(lines=(0,), upbo_a=70, upbo_b=3),)), channel).mask_w_hz
    assert w_to_dbm(masks[0, 0]) == pytest.approx(-70 - 2 * np.sqrt(mhz(channel)), abs=1e-3)
    assert (masks.reshape(4, -1)[1:] == PROFILE.mask_w_hz(channel.tone)).all()


@pytest.mark.parametrize(
    ("name", "band_hz"), [("FM", (87.5e6, 108e6)), ("dab", (174e6, 230e6)), ("amateur-40m", (7e6, 7.3e6))]
)
def test_a_named_band_is_a_notch(name, band_hz):
    assert np.array_equal(limits_of(notches=[name]).mask_w_hz, limits_of(notches_hz=[band_hz]).mask_w_hz)


def test_amateur_names_all_its_bands():
    metres = (160, 80, 60, 40, 30, 20, 17, 15, 12, 10, 6, 4, 2)
    each = limits_of(notches=[f"amateur-{band}m" for band in metres]).mask_w_hz
    assert np.array_equal(limits_of(notches=["amateur"]).mask_w_hz, each) and not each.all()


@pytest.mark.parametrize("band", ["106", "212"])
def test_the_coax_presets_have_the_same_band_at_2_dbm(band):
    assert Profile.preset(f"{band}c") == Profile.preset(f"{band}a", power_up_dbm=2, power_down_dbm=2)


@pytest.mark.parametrize("mode", ["dd-dsb", "osb", "wmmse"])
@pytest.mark.parametrize(
    "mixed",
    [{"group": (Group(lines=(0,), max_bits=8),)}, {"mask_up_dbm_hz": LOW_BAND}, {"upbo_a": 60, "upbo_b": 3}],
)
def test_a_reference_mode_refuses_lines_that_differ(mode, mixed):
    with pytest.raises(InputError, match=f"mode {mode} needs one profile for all lines"):
        fdxd.solve(binder((30, 40)), profile(**mixed), SolverSettings(mode=mode, transceiver="linear"))


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ({"notches": ["am"]}, "amateur, fm, dab"),
        ({"upbo_a": 60}, "upbo_b"),
        ({"margin_db": 3, "min_margin_db": 4}, "min_margin_db"),
        ({"mask_up_dbm_hz": [[2e6, -70]]}, "mask_up_dbm_hz"),
        ({"group": [{"max_bits": 8}]}, "lines"),
        ({"group": [{"lines": [-1]}]}, "lines"),
        ({"group": [{"lines": [0], "preset": "17a"}]}, "preset"),
        ({"group": [{"lines": [0], "snr_gap_db": 9}]}, "snr_gap_db"),
    ],
)
def test_a_bad_profile_names_the_key(table, named):
    with pytest.raises(InputError, match=named):
        limits_of(**table)
