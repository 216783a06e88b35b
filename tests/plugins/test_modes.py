"""Each mode against its definition."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs
from numpy.testing import assert_allclose

import fdxd
from fdxd import SolverSettings
from fdxd.dsb.iterate import Iterate
from fdxd.kernels import Vectors, disturbers, spectrum
from fdxd.loop.api import results
from fdxd.loop.loop import Loop
from fdxd.model.live import LiveChannel
from fdxd.problem.paths import Paths
from fdxd.problem.problem import Problem
from fdxd.problem.setup import Setup
from fdxd_plugins import grid_search
from fdxd_plugins.duality import to_downstream, to_dual
from fdxd_tools.reference import naive
from fdxd_tools.synthetic.binder import thinned
from support import (
    PROFILE,
    ROOT,
    altered,
    answer,
    assert_feasible,
    binder,
    complex_normal,
    profile,
    with_alien_noise,
)

TRANSCEIVERS = ["linear", "nonlinear"]


def solve(channel, mode, limits=PROFILE, table=None, **solver):
    return fdxd.solve(channel, limits, SolverSettings(mode=mode, **solver), modes={mode: table or {}})


@pytest.mark.parametrize("transceiver", TRANSCEIVERS)
@pytest.mark.parametrize("mode", ["iwf", "co-asb", "zf", "dd-dsb", "osb"])
def test_modes_stay_feasible_through_updates_and_dead_lines(mode, transceiver):
    first = with_alien_noise(
        binder((30, 40, 90), every=128, echo_db=None if mode in ("dd-dsb", "osb") else 40)
    )
    limits = profile(max_bits=8, notches_hz=((5e7, 6e7),))
    setup, loop = (
        Setup.of(limits, SolverSettings(mode=mode, transceiver=transceiver, max_iterations=12), {}),
        Loop(),
    )
    dead = altered(first, h_down=first.h_down * [[1], [0], [1]], h_up=first.h_up * [1, 0, 1])
    for channel in (first, dead, altered(first, [True, True, False])):
        loop.change(channel, setup)
        for result in results(loop):
            assert_feasible(channel, result.tables, limits, transceiver)
        assert result.weighted_rate_bps > 1e7


def test_iwf_beams_are_matched_filters():
    channel = binder()
    allocation = solve(channel, "iwf").allocation
    assert abs(np.angle(channel.h_down * allocation.precoder.mT)).max() < 1e-5


@pytest.mark.parametrize("transceiver", TRANSCEIVERS)
@pytest.mark.parametrize("name", ["iwf", "co-asb", "zf"])
def test_fast_modes_stop_oscillating_among_many_lines(name, transceiver):
    channel = binder(np.linspace(30, 45, 32), fext_db=8)
    setup = Setup.of(PROFILE, SolverSettings(mode=name, transceiver=transceiver), {})
    problem = Problem.of(Paths.of(channel, PROFILE), channel.tone, PROFILE, setup.settings)
    mode = setup.mode(problem, setup.mode_settings, None)
    *_, before, last = (mode.step().psd_down.sum() for _ in range(40))
    assert last == pytest.approx(before, rel=0.01)


@pytest.mark.parametrize("transceiver", TRANSCEIVERS)
def test_zero_forcing_nulls_every_disturber(transceiver):
    channel = binder()
    allocation = solve(channel, "zf", transceiver=transceiver).allocation
    for way, heard in (
        ("up", allocation.receiver.mT.conj() @ channel.h_up),
        ("down", channel.h_down @ allocation.precoder),
    ):
        counted = disturbers(4, None if transceiver == "linear" else getattr(allocation, f"order_{way}"))
        assert (abs(heard * counted).max(axis=(1, 2)) < 1e-5 * abs(heard).max(axis=(1, 2))).all()


@pytest.mark.parametrize(("refresh_updates", "pricings"), [(0, 1), (2, 3)])
def test_co_asb_computes_prices_only_when_told_to(monkeypatch, refresh_updates, pricings):
    calls, price_up = [], Iterate.price_up
    monkeypatch.setattr(Iterate, "price_up", lambda *arguments: calls.append(1) or price_up(*arguments))
    setup, loop = (
        Setup.of(PROFILE, SolverSettings(mode="co-asb"), {"co-asb": {"refresh_updates": refresh_updates}}),
        Loop(),
    )
    for _ in range(5):
        loop.change(binder(), setup)
        list(results(loop))
    assert len(calls) == pricings


@given(st.integers(0, 1000), st.integers(1, 6), st.sampled_from(TRANSCEIVERS))
def test_duality_keeps_the_sinrs_and_the_lagrangian(seed, lines, transceiver):
    """Equations (21) and (22), for any beams, in both directions."""
    rng, channel = np.random.default_rng(seed), binder((30,) * lines, every=500, seed=seed)
    problem = Problem.of(
        Paths.of(channel, PROFILE), channel.tone, PROFILE, SolverSettings(transceiver=transceiver)
    )
    h, beams = channel.h_down.mT.conj(), complex_normal(rng, channel.tones, lines, lines)
    dual, diagonal, noise = 10 ** rng.uniform(-3, 0, (3, channel.tones, lines))
    dual[rng.random(dual.shape) < 0.2] = 0
    arguments = spectrum(diagonal), spectrum(noise)
    converted = to_downstream(problem, Vectors.of(beams), spectrum(dual), *arguments)
    down, counted, own = converted[:, : channel.tones].T, problem.down.disturbers, np.eye(lines)

    beam_cost = naive.wire_psd(beams.mT, diagonal)
    sinr_down = naive.overhear(h, beams, down, own) / (naive.overhear(h, beams, down, counted) + noise)
    sinr_dual = naive.overhear(beams, h, dual, own) / (naive.overhear(beams, h, dual, counted.T) + beam_cost)
    assert_allclose(sinr_down, sinr_dual, rtol=1e-4, atol=1e-12)
    assert_allclose((down * beam_cost).sum(axis=1), (dual * noise).sum(axis=1), rtol=1e-4)
    back = to_dual(problem, Vectors.of(beams), converted, *arguments)
    assert_allclose(back[:, : channel.tones].T, dual, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("transceiver", TRANSCEIVERS)
@pytest.mark.parametrize("rule", ["jacobi", "alternating", "gauss-seidel"])
def test_dd_dsb_agrees_with_pd_dsb(rule, transceiver):
    rate = solve(binder(), "dd-dsb", table={"update": rule}, transceiver=transceiver).weighted_rate_bps
    assert rate == pytest.approx(
        solve(binder(), "pd-dsb", transceiver=transceiver).weighted_rate_bps, rel=0.015
    )


def every_loading(h, counted, weights, costs, top, gap, max_bits):
    """Values and PSDs on the whole grid, by matrix inverses."""
    bits = np.array(list(itertools.product(range(max_bits + 1), repeat=len(h))))
    sinr, psd, stack = gap * (2.0**bits - 1), np.zeros(bits.shape), np.tile(h, (len(bits), 1, 1))
    rising = np.arange(len(bits))  # PSDs only rise, so a loading that has passed `top` is out for good
    for _ in range(300):
        before = psd[rising]
        after = np.minimum(sinr[rising] / naive.mmse(stack[rising], before, np.eye(len(h)), counted)[1], 1e6)
        psd[rising] = after
        rising = rising[(after > before).any(axis=1) & (after <= top).all(axis=1)]
        if not rising.size:
            break
    return np.where((psd <= top).all(axis=1), bits * np.log(2) @ weights - psd @ costs, -np.inf), psd


@pytest.mark.parametrize("lines", [1, 2, 3])
@pytest.mark.parametrize("linear", [False, True])
def test_the_pruned_search_equals_brute_force(lines, linear):
    rng, tones = np.random.default_rng(lines), 6
    h = 8 * (np.eye(lines) + 0.4 * complex_normal(rng, 2, tones, lines, lines))
    weights, costs = rng.uniform(0.2, 1, (2, 2, tones, lines))
    coupling = 10 ** rng.uniform(-2, 2, (tones, lines, lines))
    counted = disturbers(lines, None if linear else rng.permutation(lines))
    sides = [(h[0], counted, weights[0], costs[0], 0.7), (h[1], counted.T, weights[1], costs[1], 1e5)]
    halves = [grid_search.half(channel.mT.conj() @ channel, *rest) for channel, *rest in sides]
    shares = []
    found = grid_search.search(*halves, coupling, 2.0, 4, shares.append)[0]
    for k in range(tones):
        (up, psd_up), (dual, psd_dual) = (
            every_loading(g[k], c, w[k], p[k], top, 2.0, 4) for g, c, w, p, top in sides
        )
        assert found[k] == pytest.approx(
            (up[:, None] + dual - psd_up @ coupling[k].T @ psd_dual.T).max(), rel=1e-6
        )
    assert shares[-1] == 1


def test_osb_comes_close_to_its_own_bound_and_to_pd_dsb():
    channel = binder((30, 40))
    result = solve(channel, "osb")
    assert result.weighted_rate_bps == pytest.approx(result.details["dual_bound_bps"], rel=0.005)
    assert result.weighted_rate_bps == pytest.approx(solve(channel, "pd-dsb").weighted_rate_bps, rel=0.015)


@pytest.mark.parametrize("mask", [(), PROFILE.mask_dbm_hz])
def test_wmmse_climbs_to_pd_dsb_at_a_low_sinr(mask):
    channel, limits = (
        binder(noise_dbm_hz=-95, echo_db=30),
        profile(snr_gap_db=0, max_bits=np.inf, mask_dbm_hz=mask),
    )
    steps = list(
        fdxd.iterate(channel, limits, SolverSettings(mode="wmmse", transceiver="linear", max_iterations=150))
    )
    assert_feasible(channel, steps[-1].tables, limits, "linear")
    best = solve(channel, "pd-dsb", limits, transceiver="linear").weighted_rate_bps
    assert steps[0].weighted_rate_bps < 0.98 * best < steps[-1].weighted_rate_bps < 1.01 * best


@pytest.mark.parametrize("transceiver", TRANSCEIVERS)
@pytest.mark.parametrize("apart", [0, 1e-3])
@pytest.mark.parametrize("alike", [[0, 1], [0, 1, 2, 3]])
def test_users_who_cannot_be_separated_are_dropped(transceiver, apart, alike):
    channel = binder((30,) * 4, next_db=-60)
    h_up, h_down = channel.h_up.copy(), channel.h_down.copy()
    h_up[:, :, alike] = h_up[:, :, :1] + apart * h_up[:, :, alike]
    h_down[:, alike] = h_down[:, :1] + apart * h_down[:, alike]
    channel = altered(channel, h_up=h_up, h_down=h_down)
    best = solve(channel, "pd-dsb", transceiver=transceiver)
    for mode in ("zf", "co-asb"):
        result = solve(channel, mode, transceiver=transceiver)
        assert_feasible(channel, result.tables, PROFILE, transceiver)
        assert result.weighted_rate_bps > 0.8 * best.weighted_rate_bps, mode


def fair_solve(name, channel, **solver):
    config = fdxd.load_config(ROOT / f"config/{name}.toml", **solver)
    exact = structs.replace(thinned(config.profile, 32), probes=0, error_floor_db=-np.inf)
    return fdxd.solve(channel, exact, config.settings, modes=config.modes)


@pytest.mark.parametrize(("name", "least_share"), [("fdxd", 0.88), ("gfast", 0.95)])
@pytest.mark.parametrize("lengths_m", [(30, 32, 35, 40, 45), (30, 80, 160, 220)])
def test_with_a_shipped_file_the_fast_modes_keep_most_of_the_fair_rate(name, least_share, lengths_m):
    channel = binder(lengths_m, every=32)
    best_bps = fair_solve(name, channel, search=False).fair_rate_bps
    for mode in ("iwf", "co-asb"):
        result = fair_solve(name, channel, mode=mode)
        assert result.status == "converged" and result.fair_rate_bps > least_share * best_bps


@pytest.mark.parametrize("transceiver", TRANSCEIVERS)
def test_vectored_iwf_nulls_fext_and_leaves_tones_to_the_downstream_as_the_weights_say(transceiver):
    channel, shares = binder((30, 35, 40), next_db=10), []
    for weights_down in (0.2, 1, 5):
        keys = {
            "transceiver": transceiver,
            "order": "index",
            "objective": "fair",
            "weights_down": weights_down,
        }
        allocation = solve(channel, "iwf", table={"vectored": True}, **keys).allocation
        assert_feasible(channel, allocation, transceiver=transceiver)
        shares.append(np.mean(~allocation.psd_up.any(axis=1)))
        received = abs(channel.h_down @ allocation.precoder) ** 2 * allocation.psd_down[:, None]
        fext = np.triu(received, 1).sum(axis=2) * (allocation.bits_down > 0)
        assert np.median(fext / channel.noise_down) < 0.01
    assert shares[0] < shares[1] < shares[2] and shares[2] > 0.6


def test_vectored_iwf_follows_changes_of_a_few_tones_and_of_the_lines():
    live, loop = LiveChannel(channel := binder()), Loop()
    setup = Setup.of(PROFILE, SolverSettings(mode="iwf", objective="fair"), {"iwf": {"vectored": True}})
    moved = {"tone": channel.tone[5:12], "h_down": channel.h_down[5:12] * [1, 1j, -1, 0.5]}
    rates_bps = []
    for update in (
        {"active": [True] * 4},
        {"arrays": moved},
        {"active": [True, False] * 2},
        {"active": [True] * 4},
    ):
        live.patch(update.get("arrays", {}), update.get("active"))
        result = answer(loop, live, setup)
        while not loop.resting:
            assert_feasible(live.channel, result.allocation)
            result = loop.step() or result
        assert not result.fault
        rates_bps.append(result.fair_rate_bps)
    assert min(rates_bps) > 0.95 * rates_bps[0]
