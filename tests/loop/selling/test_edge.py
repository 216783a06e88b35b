"""Minimums for every user, near the edge of what the binder carries."""

import numpy as np
import pytest
from msgspec import structs

import fdxd
from fdxd.loop.posing.live_problem import LiveProblem
from fdxd.problem.setup import Setup
from fdxd_tools.synthetic.binder import thinned
from support import PROFILE, ROOT, binder

EVERY = 32


def test_after_a_search_has_found_more_a_weight_can_fall_again():
    least_bits = 100.0
    settings = fdxd.SolverSettings(min_rate_down_bps=least_bits * PROFILE.symbol_rate_hz)
    live = LiveProblem(binder((30, 40)), Setup.of(PROFILE, settings, {}), None)

    def adapt(*shares):
        bits = least_bits * np.array([[0, 0], shares])
        live.steering.adapt(live.steered(), bits, bits)
        return live.steered().down.weights

    for _ in range(100):  # the two are short by turns, for so long that the weights then only rise
        adapt(0.999, 1.002)
        adapt(1.002, 0.999)
    for _ in range(200):
        before = adapt(0.999, 1.002)
    assert live.steering.is_on_appeal
    live.steering.note_nothing_to_improve()
    assert adapt(0.999, 1.2)[1] < before[1]


def rates_bps(channel, **solver):
    config = fdxd.load_config(ROOT / "config/fdxd.toml", **solver)
    exact = structs.replace(thinned(config.profile, EVERY), probes=0, error_floor_db=-np.inf)
    result = fdxd.solve(channel, exact, config.settings, modes=config.modes)
    return np.array([result.rate_up_bps, result.rate_down_bps])


def misses_a_minimum(seed, share):
    rng = np.random.default_rng(seed)
    lines = int(rng.integers(3, 9))
    channel = binder(tuple(np.sort(rng.uniform(20, 220, lines)).round()), every=EVERY)
    up, down = np.exp(rng.normal(0, 0.7, (2, lines)))
    least = share * rates_bps(channel, weights_up=up.tolist(), weights_down=(3 * down).tolist())
    found = rates_bps(channel, min_rate_up_bps=least[0].tolist(), min_rate_down_bps=least[1].tolist())
    return (found < 0.9999 * least).any()


@pytest.mark.slow
@pytest.mark.parametrize(("share", "most_missed"), [(0.9, 2), (0.97, 15)])
def test_how_often_a_share_of_another_solves_rates_is_missed(share, most_missed):
    assert sum(misses_a_minimum(seed, share) for seed in range(24)) <= most_missed
