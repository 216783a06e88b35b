"""Fair shares, and minimum and maximum rates."""

from itertools import islice

import numpy as np
import pytest

import fdxd
from fdxd import InputError, SolverSettings
from fdxd.loop.api import results
from fdxd.loop.loop import Loop
from fdxd.model.live import LiveChannel
from fdxd.model.profile import dbm_to_w
from fdxd.problem.setup import Setup
from support import PROFILE, altered, answer, assert_feasible, binder, running, settle

DENSE = binder((30, 30, 32, 35, 35, 40), next_db=10)
INF = np.inf


def solve(channel=DENSE, **solver):
    return fdxd.solve(channel, PROFILE, SolverSettings(**solver))


def rates(result):
    """(direction, line), from the bits themselves."""
    bits = np.array([result.allocation.bits_up, result.allocation.bits_down], float)
    return bits.sum(axis=1) * PROFILE.symbol_rate_hz


def geometric_mean(result):
    return np.exp(np.log(rates(result) + 1).mean())


def jittered(channel, setup):
    """The answer to each update, while the noise changes without a pause."""
    loop, live, rng = Loop(), LiveChannel(channel), np.random.default_rng(0)
    while True:
        noise = channel.noise_down * rng.uniform(0.98, 1.02, channel.noise_down.shape)
        live.patch({"tone": channel.tone, "noise_down": noise})
        yield answer(loop, live, setup)


@pytest.mark.parametrize("mode", ["pd-dsb", "co-asb"])
def test_fairness_beats_the_sums_geometric_mean(mode):
    fair, total = solve(objective="fair", mode=mode), solve(mode=mode)
    assert_feasible(DENSE, fair.tables)
    assert fair.status == "converged"
    assert geometric_mean(fair) > 1.05 * geometric_mean(total)
    assert rates(fair).min() > rates(total).min()


def test_fair_weights_steer_smoothly():
    found = [rates(solve(objective="fair", weights_down=weight)) for weight in (0.5, 0.95, 1, 2, 4)]
    shares = np.array([each[1].sum() / each.sum() for each in found])
    assert (np.diff(shares[[0, 2, 3, 4]]) > 0.03).all() and np.diff(shares).max() < 0.2
    assert abs(shares[2] - shares[1]) < 0.03


@pytest.mark.parametrize("mode", ["pd-dsb", "co-asb"])
def test_fairness_holds_steady_under_ceaseless_updates(mode):
    setup = Setup.of(PROFILE, SolverSettings(objective="fair", mode=mode), {})
    stream = jittered(DENSE, setup)
    assert any(result.settled for result in islice(stream, 5000))
    later = list(islice(stream, 100))
    each = np.array([rates(result) for result in later])
    assert (np.ptp(each, axis=0) < 0.05 * each.mean(axis=0)).all()
    assert min(map(geometric_mean, later)) > 0.98 * geometric_mean(solve(objective="fair", mode=mode))


@pytest.mark.parametrize("whole_bits", [False, True])
@pytest.mark.parametrize("mode", ["pd-dsb", "co-asb", "iwf", "zf"])
def test_no_allocation_exceeds_a_maximum_when_a_few_tones_clear_up(mode, whole_bits):
    channel, most = binder(), np.array([[5e6, INF, 8e6, 0], [6e6, 4e6, INF, 2e6]])
    given = {"max_rate_up_bps": tuple(most[0]), "max_rate_down_bps": tuple(most[1])}
    setup = Setup.of(PROFILE, SolverSettings(mode=mode, whole_bits=whole_bits, **given), {})
    loop, live = Loop(), LiveChannel(channel)
    run = [answer(loop, live, setup), *results(loop)]
    for rows, factor in ((slice(2, 6), 1e4), (slice(2, 6), 1e-2), (slice(8, 10), 1e-2)):
        noise = {name: factor * getattr(channel, name)[rows] for name in ("noise_up", "noise_down")}
        live.patch({"tone": channel.tone[rows]} | noise)
        run += [answer(loop, live, setup), *results(loop)]
    for result in run:
        assert (rates(result) <= most).all()
    assert_feasible(live.current(), run[-1].tables)
    assert (rates(run[-1])[most < INF] >= 0.97 * most[most < INF]).all()


def test_what_a_maximum_frees_goes_to_the_others():
    free = rates(solve(objective="fair"))
    capped = rates(solve(objective="fair", max_rate_up_bps=0.2 * free[0].min()))
    assert (capped[1] > 1.2 * free[1]).all()


@pytest.mark.parametrize("whole_bits", [False, True])
def test_small_plans_save_power(whole_bits):
    result = solve(max_rate_up_bps=0.96e6, max_rate_down_bps=2.4e6, whole_bits=whole_bits)
    assert (rates(result) > 0.97 * np.array([[0.96e6], [2.4e6]])).all()
    assert max(result.power_up_w + result.power_down_w) < 0.01 * dbm_to_w(PROFILE.power_up_dbm)


@pytest.mark.parametrize("whole_bits", [False, True])
def test_fairness_minimums_and_maximums_work_together(whole_bits):
    free = rates(solve(objective="fair"))
    least, most = 1.2 * free[1, 0], 0.5 * free[1, 1]
    limits = {"min_rate_down_bps": (least, 0, 0, 0, 0, 0), "max_rate_down_bps": (INF, most, *[INF] * 4)}
    result = solve(objective="fair", whole_bits=whole_bits, **limits)
    assert_feasible(DENSE, result.tables)
    found = rates(result)
    assert (result.status, result.unmet) == ("converged", ())
    assert least <= found[1, 0] < 1.05 * least and 0.97 * most < found[1, 1] <= most
    assert (found[0] > 0.7 * free[0]).all() and (found[1, 2:] > 0.7 * free[1, 2:]).all()


@pytest.mark.parametrize("objective", ["sum", "fair"])
@pytest.mark.parametrize("light", [{"weights_up": 1e-5}, {"weights_down": (1e5, 1, 1, 1, 1, 1)}])
def test_weights_that_differ_by_1e5_converge(objective, light):
    settings = SolverSettings(objective=objective, min_rate_up_bps=3e6, **light)
    *_, before, last = fdxd.iterate(DENSE, PROFILE, settings)
    assert (last.status, last.unmet) == ("converged", ())
    assert rates(last) == pytest.approx(rates(before), rel=0.01, abs=1e4)


def test_a_minimum_above_its_maximum_names_the_line():
    with pytest.raises(InputError, match=r"min_rate_down_bps of line 2.*max_rate_down_bps"):
        SolverSettings(min_rate_down_bps=5e6, max_rate_down_bps=(INF, 5e6, 4e6))


def test_maximums_follow_frequent_sets_and_survive_a_restart():
    solver = {"objective": "fair", "whole_bits": True, "max_rate_up_bps": 2e6}
    with running(solver=solver) as (daemon, client):
        client.snapshot(binder())
        settle(client)
        for most in np.random.default_rng(0).uniform(2e6, 6e6, (15, 4)):
            client.set(max_rate_down_bps=most.tolist())
            seq = client.status()["seq"]
            header = next(header for header, _ in client.allocations() if header["seq"] > seq)
            assert (header["rate_down_bps"] <= most).all()
        client.set(max_rate_down_bps=[3e6, 4e6, INF, 5e6], max_rate_up_bps=INF)
        for restart in (False, True):
            if restart:
                daemon.process.terminate()
                daemon.process.wait()
                daemon.start()
            header, _ = settle(client)
            assert client.status()["limits"]["max_rate_down_bps"] == [3e6, 4e6, None, 5e6]
            assert np.delete(header["rate_down_bps"], 2) == pytest.approx([3e6, 4e6, 5e6], rel=0.03)
            assert header["rate_down_bps"][2] > 6e6 and min(header["rate_up_bps"]) > 3e6


@pytest.mark.parametrize("objective", ["sum", "fair"])
@pytest.mark.parametrize("share", [0.9, 0.97])
def test_minimums_that_a_solve_has_shown_to_be_possible_are_met(objective, share):
    channel = binder((26, 120, 140))
    for weights in ({"weights_up": (1, 1, 20)}, {"weights_up": (2, 0.5, 1), "weights_down": (3, 1, 6)}):
        shown = solve(channel, objective="fair", **weights)
        least = share * rates(shown) * (1 if "weights_down" in weights else [[0, 0, 1], [0, 0, 0]])
        limits = {"min_rate_up_bps": least[0], "min_rate_down_bps": least[1]}
        assert not solve(channel, objective=objective, weights_down=4, **limits).unmet


def test_a_hopeless_minimum_is_given_up_soon_and_costs_nobody():
    channel = binder((26, 120, 140))
    free = solve(channel, objective="fair")
    most_bps = solve(channel, weights_up=(0, 0, 1), weights_down=0).rate_up_bps[2]
    result = solve(channel, objective="fair", min_rate_up_bps=(0, 0, 1.15 * most_bps))
    assert result.unmet == ("up:2",) and result.iteration < free.iteration + 40
    assert result.fair_rate_bps > 0.99 * free.fair_rate_bps


def test_the_fair_rate_is_the_weighted_geometric_mean_of_the_active_lines():
    result = solve(altered(DENSE, [True] * 5 + [False]), weights_down=3)
    up, down = np.log(np.maximum(rates(result)[:, :5], 1)).mean(axis=1)
    assert result.fair_rate_bps == pytest.approx(np.exp((up + 3 * down) / 4))
