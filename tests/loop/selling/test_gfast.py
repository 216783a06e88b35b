"""Time-division duplex, and rates that are net of code and framing."""

import json
import tomllib

import numpy as np
import pytest
import tomli_w

import fdxd
from daemon_support import serving
from fdxd import InputError, Profile, SolverSettings
from fdxd.config import Config
from fdxd.loop.loop import Loop
from fdxd.model.live import LiveChannel
from fdxd.problem.setup import Setup
from fdxd_tools.reference.audit import violations
from support import ROOT, altered, answer, assert_feasible, binder, profile, settle, tables
from support import fdxd as command

BINDER = binder((30, 50, 80, 200), next_db=10)
BINDER = altered(BINDER, h_echo=0.1 * BINDER.h_next)
APART = altered(BINDER, h_next=0 * BINDER.h_next, h_echo=0 * BINDER.h_echo)
TDD = {"duplex": "tdd"}
NET = {"trellis": True, "efficiency": 0.9}


def solve(channel=BINDER, keys=TDD, **solver):
    return fdxd.solve(channel, profile(**keys), SolverSettings(search=False, **solver))


def reported(result):
    return np.array([result.rate_up_bps, result.rate_down_bps])


def by_hand(allocation, keys):
    bits = np.array([allocation.bits_up, allocation.bits_down], float)
    if keys.get("trellis"):
        bits = np.where(bits < 2, 0.75 * bits, bits - 0.5)
    shares = [[7 / 36], [28 / 36]] if "duplex" in keys else 1
    return bits.sum(axis=1) * 48000 * shares * keys.get("efficiency", 1)


@pytest.mark.parametrize("mode", ["pd-dsb", "iwf", "co-asb", "zf", "dd-dsb", "wmmse"])
def test_under_tdd_next_and_echo_count_for_nothing(mode):
    solver = {"mode": mode, "transceiver": "linear", "max_iterations": 30}
    keys = TDD | {"snr_gap_db": 0, "max_bits": np.inf} if mode == "wmmse" else TDD
    divided, apart = (solve(channel, keys, **solver) for channel in (BINDER, APART))
    assert np.array_equal(reported(divided), reported(apart))
    assert_feasible(BINDER, divided.allocation, profile(**keys), "linear")
    assert violations(BINDER, profile(**keys | {"duplex": "full"}), "linear", divided.allocation)


def test_tdd_gives_each_direction_its_share_of_what_it_carries_alone():
    alone = reported(solve(APART, {})).sum(axis=1)
    assert reported(solve()).sum(axis=1) / alone == pytest.approx([7 / 36, 28 / 36], rel=0.005)


@pytest.mark.parametrize("whole_bits", [False, True])
@pytest.mark.parametrize("keys", [TDD, NET, TDD | NET])
def test_rates_stay_net_through_updates_trims_and_holding(keys, whole_bits):
    limits = profile(margin_db=6, min_margin_db=5, **keys)
    settings = SolverSettings(search=False, whole_bits=whole_bits, weights_down=2, max_rate_down_bps=9e6)
    setup, loop, live = Setup.of(limits, settings, {}), Loop(), LiveChannel(BINDER)
    for rows, factor in ((slice(0, 5), 1), (slice(3, 9), 30), (slice(None), 1.4), (slice(None), 0.5)):
        arrays = {"tone": BINDER.tone, "noise_down": factor * BINDER.noise_down, "h_next": 2 * BINDER.h_next}
        live.patch({name: array[rows] for name, array in arrays.items()})
        published = [answer(loop, live, setup)]
        published += filter(None, (loop.step() for _ in range(12) if not loop.resting))
        for result in published:
            rates = by_hand(result.allocation, keys)
            assert reported(result) == pytest.approx(rates, rel=1e-6)
            assert result.weighted_rate_bps == pytest.approx(rates.sum(axis=1) @ [1, 2], rel=1e-6)
            assert_feasible(live.current(), result.tables, limits, settings=settings)


@pytest.mark.parametrize("whole_bits", [False, True])
def test_a_plan_is_kept_in_net_rates(whole_bits):
    solver = {"objective": "fair", "whole_bits": whole_bits}
    free = reported(solve(keys=TDD | NET, **solver))[1]
    sold = 0.5 * free[0]
    setup = {"min_rate_down_bps": (sold, 0, 0, 1.1 * free[3]), "max_rate_down_bps": (sold, 1e9, 1e9, 1e9)}
    result = solve(keys=TDD | NET, **solver, **setup)
    assert sold - 48000 < by_hand(result.allocation, TDD | NET)[1, 0] <= sold
    assert "down:0" not in result.unmet
    assert ("down:3" in result.unmet) == (result.rate_down_bps[3] < 1.1 * free[3])


def test_a_reload_changes_the_division_and_the_duplex():
    with serving(profile=TDD, solver={"search": False, "max_rate_up_bps": 3e6}) as (daemon, client):
        client.snapshot(BINDER)
        before = settle(client)[0]
        line = json.loads(command("line", 0, "--json", "--config", daemon.config_path).stdout)
        assert line["gains_down_bps"]["next"] == 0
        assert line["rate_down_bps"] == pytest.approx(before["rate_down_bps"][0])
        text = daemon.config_path.read_text()
        for keys in (TDD | {"downstream_symbols": 14}, NET):
            given = tomllib.loads(text) | tables(profile=keys)
            daemon.config_path.write_text(tomli_w.dumps(given))
            client.reload()
            config = Config.load(daemon.config_path)
            for header, allocation in client.allocations(until_rest=True):
                if header["seq"] > before["seq"]:
                    assert_feasible(BINDER, allocation, config.profile, settings=config.solver)
            if "duplex" in keys:
                assert sum(header["rate_down_bps"]) == pytest.approx(
                    sum(before["rate_down_bps"]) / 2, rel=0.01
                )
            before = header


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"duplex": "fdd"}, "duplex must be full or tdd"),
        ({"downstream_symbols": 35}, "downstream_symbols"),
        ({"downstream_symbols": 0}, "downstream_symbols"),
        ({"frame_symbols": 23}, "downstream_symbols .of 23"),
        ({"frame_symbols": 2}, "frame_symbols"),
        ({"efficiency": 90}, "efficiency"),
        ({"efficiency": np.nan}, "efficiency"),
    ],
)
def test_a_value_out_of_range_names_its_key(keys, named):
    with pytest.raises(InputError, match=named):
        Profile(**keys)


def test_the_shipped_file_gives_what_a_standard_modem_takes():
    config, channel = Config.load(ROOT / "config/gfast.toml"), binder((30, 80), every=16)
    result = fdxd.solve(channel, config.profile, config.with_solver(search=False).solver)
    bits = np.array([result.allocation.bits_up, result.allocation.bits_down])
    assert result.tables.feedback_down is None and np.array_equal(bits, bits.round())
    assert reported(result) == pytest.approx(by_hand(result.allocation, TDD | NET))
