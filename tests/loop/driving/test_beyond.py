"""The search, the orders, minimum rates and whole bits."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fdxd
from fdxd import SolverSettings
from fdxd.dsb import search
from fdxd.loop.api import results
from fdxd.loop.loop import Loop
from fdxd.model.live import LiveChannel
from fdxd.problem.setup import Setup
from support import (
    PROFILE,
    altered,
    answer,
    assert_feasible,
    binder,
    profile,
    running,
    settle,
    with_alien_noise,
)

DENSE = (30, 30, 32, 35, 35, 40)


def solve(channel, limits=PROFILE, **solver):
    return fdxd.solve(channel, limits, SolverSettings(**solver))


def follow(loop, live, **solver):
    channel, changes = live.take()
    loop.change(channel, Setup.of(PROFILE, SolverSettings(**solver), {}), changes)
    return list(results(loop))


def trapped():
    return with_alien_noise(binder(DENSE, next_db=10))


def test_the_search_leaves_a_local_optimum_feasibly_and_repeatably():
    channel = trapped()
    found = list(fdxd.iterate(channel, PROFILE, SolverSettings(transceiver="linear")))
    for result in found:
        assert_feasible(channel, result.tables, transceiver="linear")
    rates = [result.weighted_rate_bps for result in found]
    assert rates == sorted(rates) and found[-1].status == "converged"
    assert rates[-1] > 1.02 * solve(channel, transceiver="linear", search=False).weighted_rate_bps
    assert rates[-1] == solve(channel, transceiver="linear").weighted_rate_bps


def test_the_search_ends_when_its_gains_have_dwindled(monkeypatch):
    def steps_and_rate():
        loop, steps, rate_bps = Loop(), 0, 0
        loop.change(channel, Setup.of(PROFILE, SolverSettings(transceiver="linear"), {}))
        while not loop.resting:
            steps += 1
            if result := loop.step():
                rate_bps = result.weighted_rate_bps
        return steps, rate_bps

    channel = trapped()
    monkeypatch.setattr(search, "_STRETCH", 2 * channel.tones)  # as with all of G.fast's tones
    steps, rate_bps = steps_and_rate()
    monkeypatch.setattr(search, "_DWINDLED", 0)
    endless_steps, endless_rate_bps = steps_and_rate()
    assert steps < 0.9 * endless_steps
    assert rate_bps > 0.995 * endless_rate_bps


def test_what_the_search_found_survives_an_update_to_other_tones():
    live, loop = LiveChannel(channel := trapped()), Loop()
    before = follow(loop, live, transceiver="linear")[-1]
    live.patch({"tone": channel.tone[:2], "noise_down": 1.1 * channel.noise_down[:2]})
    after = follow(loop, live, transceiver="linear")
    assert min(result.weighted_rate_bps for result in after) > 0.995 * before.weighted_rate_bps


def test_an_update_during_idle_work_is_answered_by_the_next_step():
    loop, setup = Loop(), Setup.of(PROFILE, SolverSettings(), {})
    loop.change(trapped(), setup)
    while loop.step() is not None:
        assert not loop.resting
    loop.change(noisy := binder(DENSE, noise_dbm_hz=-110), setup)
    first = loop.step()
    assert first.iteration == 1
    assert_feasible(noisy, first.tables)


def test_idle_work_gets_done_between_frequent_updates():
    live, loop, setup = LiveChannel(channel := binder(DENSE)), Loop(), Setup.of(PROFILE, SolverSettings(), {})
    for _ in range(100):
        now, changes = live.take()
        loop.change(now, setup, changes)
        if any(loop.step() and loop.resting for _ in range(50)):
            break
        live.patch({"tone": channel.tone[:1], "noise_up": channel.noise_up[:1]})
    assert loop.resting


def test_without_search_and_in_index_order_it_is_the_papers_algorithm():
    plain = SolverSettings(search=False, order="index", weights_up=(0.2, 0.1, 0.4, 0.3))
    result = fdxd.solve(binder(), PROFILE, plain)
    alternating = fdxd.solve(binder(), PROFILE, plain, modes={"pd-dsb": {"update": "alternating"}})
    assert result.weighted_rate_bps == alternating.weighted_rate_bps
    assert result.allocation.order_up.tolist() == result.allocation.order_down.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("mode", ["pd-dsb", "zf"])
def test_heavy_lines_are_decoded_last(mode):
    channel, uncapped = binder(DENSE, fext_db=14), profile(max_bits=np.inf)
    given = {"mode": mode, "weights_up": (1, 1, 1, 0.2, 0.2, 0.2), "weights_down": 0.1}
    auto, index = (solve(channel, uncapped, order=order, **given) for order in ("auto", "index"))
    assert set(auto.allocation.order_up[3:]) == {0, 1, 2}
    assert auto.weighted_rate_bps > 1.005 * index.weighted_rate_bps
    assert_feasible(channel, auto.tables, uncapped)


@pytest.mark.parametrize("mode", ["pd-dsb", "co-asb"])
def test_orders_do_not_flap_between_lines_that_are_alike(mode):
    channel, rng, loop = binder((30,) * 4), np.random.default_rng(0), Loop()
    live = LiveChannel(channel)
    first = follow(loop, live, mode=mode, search=False)[-1].allocation
    for _ in range(5):
        noises = {name: channel.noise_up * rng.uniform(0.7, 1.4, 4) for name in ("noise_up", "noise_down")}
        live.patch({"tone": channel.tone} | noises)
        last = follow(loop, live, mode=mode, search=False)[-1].allocation
        assert np.array_equal([last.order_up, last.order_down], [first.order_up, first.order_down])


@pytest.mark.parametrize("whole_bits", [False, True])
def test_minimum_rates_are_met_and_tracked(whole_bits):
    live, loop, free = LiveChannel(channel := binder(DENSE)), Loop(), solve(binder(DENSE))
    minimum = 1.4 * max(free.rate_down_bps)
    for _ in range(2):
        last = follow(loop, live, min_rate_down_bps=minimum, whole_bits=whole_bits)[-1]
        assert (last.status, last.unmet) == ("converged", ())
        assert minimum <= min(last.rate_down_bps) < 1.1 * minimum
        assert last.weighted_rate_bps > 0.93 * free.weighted_rate_bps
        live.patch({"tone": channel.tone, "h_next": 1.5 * channel.h_next})


def test_a_line_with_no_weight_gets_its_minimum_and_little_more():
    last = solve(binder(), weights_up=0, min_rate_up_bps=(5e6, 0, 0, 0))
    assert 5e6 <= last.rate_up_bps[0] < 5.5e6 and not any(last.rate_up_bps[1:])


@pytest.mark.parametrize("beyond", [1.02, 1000])
def test_an_impossible_minimum_is_named_and_starves_nobody(beyond):
    channel = binder(DENSE)
    most = solve(channel, weights_up=0, weights_down=(0, 1, 0, 0, 0, 0)).rate_down_bps[1]
    last = solve(channel, min_rate_down_bps=(1e6, beyond * most, 0, 0, 0, 0))
    assert (last.status, last.unmet) == ("converged", ("down:1",))
    assert last.weighted_rate_bps > 0.998 * solve(channel).weighted_rate_bps


def test_minimums_that_exclude_each_other_are_met_as_far_as_they_can_be():
    channel = binder((30, 30), next_db=20)
    most = solve(channel, weights_up=0).rate_down_bps[0]
    last = solve(channel, min_rate_down_bps=(0.97 * most, 0), min_rate_up_bps=(0, 0.97 * most))
    assert last.status == "converged" and len(last.unmet) == 1


@pytest.mark.parametrize("possible", [True, False])
def test_minimums_are_pursued_and_given_up_under_a_flood(possible):
    live, loop, free = LiveChannel(channel := binder(DENSE)), Loop(), solve(binder(DENSE), search=False)
    minimum = 1.4 * free.rate_down_bps[1] if possible else 1e12
    setup = Setup.of(PROFILE, SolverSettings(min_rate_down_bps=(0, minimum, 0, 0, 0, 0)), {})
    for _ in range(120):
        last = answer(loop, live, setup)
        live.patch({"tone": channel.tone[:1], "noise_up": channel.noise_up[:1]})
    assert (last.rate_down_bps[1] > 0.99 * minimum) == possible
    assert last.weighted_rate_bps > 0.98 * free.weighted_rate_bps


def test_the_daemon_takes_minimums_live_and_reports_the_unmet():
    with running() as (_, client):
        client.snapshot(binder())
        settle(client)
        client.set(min_rate_up_bps=[0, 0, 1e12, 0], whole_bits=True)
        header, allocation = settle(client)
        assert list(header["unmet"]) == list(client.status()["unmet"]) == ["up:2"]
        assert not np.mod(allocation.bits_down, 1).any()


@settings(max_examples=15)
@given(
    lengths_m=st.lists(st.floats(5, 300), min_size=1, max_size=5),
    transceiver=st.sampled_from(["linear", "nonlinear"]),
    mode=st.sampled_from(["pd-dsb", "zf"]),
    limits=st.sampled_from([PROFILE, profile(mask_dbm_hz=(), max_bits=np.inf), profile(max_bits=6.5)]),
    echo_db=st.sampled_from([None, 30]),
)
# A tone at the mask carries 3.0026 bits here, and gets 2.
@example(
    lengths_m=[105.0694], transceiver="linear", mode="pd-dsb", limits=profile(max_bits=6.5), echo_db=None
)
def test_whole_bits_are_feasible_and_no_worse_than_rounding_down(
    lengths_m, transceiver, mode, limits, echo_db
):
    """The loading keeps 0.7% of each SINR in hand against rounding, which is up to 0.0102 bits."""
    channel = binder(tuple(lengths_m), echo_db=echo_db)
    given = {"transceiver": transceiver, "mode": mode, "search": False, "order": "index"}
    for result in fdxd.iterate(channel, limits, SolverSettings(whole_bits=True, **given)):
        assert_feasible(channel, result.tables, limits, transceiver)
        assert not np.mod([result.allocation.bits_up, result.allocation.bits_down], 1).any()
    continuous = solve(channel, limits, **given).allocation
    sure_bits = np.maximum(np.array([continuous.bits_up, continuous.bits_down]) - 0.0102, 0)
    rounded_bps = np.floor(sure_bits).sum() * limits.symbol_rate_hz
    assert result.weighted_rate_bps >= rounded_bps


@pytest.mark.parametrize("max_iterations", [2, 1000])
def test_whole_bits_win_back_most_of_what_rounding_loses(max_iterations):
    channel, given = altered(binder(), active=[True, True, False, True]), {"max_iterations": max_iterations}
    continuous, whole = solve(channel, **given), solve(channel, whole_bits=True, **given)
    bits = np.array([continuous.allocation.bits_up, continuous.allocation.bits_down])
    lost_bps = np.mod(bits, 1).sum() * PROFILE.symbol_rate_hz
    assert continuous.weighted_rate_bps - whole.weighted_rate_bps < 0.5 * lost_bps
    assert_feasible(channel, whole.tables)
