"""FDX-PD-DSB against its definition and against known optima."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdxd
from fdxd import SolverSettings
from fdxd.dsb.iterate import Iterate
from fdxd.kernels import couple, crosstalk
from fdxd.model.profile import dbm_to_w
from fdxd.problem.gate import check, publish
from fdxd.problem.paths import PSD_UNIT_W_HZ, Paths
from fdxd.problem.problem import Problem
from fdxd_tools.reference import naive
from fdxd_tools.reference.audit import sinrs
from support import PROFILE, altered, assert_feasible, binder, estimated, profile, with_alien_noise

UNLIMITED = profile(mask_dbm_hz=(), max_bits=np.inf)


@given(
    lengths_m=st.lists(st.floats(5, 400), min_size=1, max_size=6),
    transceiver=st.sampled_from(["linear", "nonlinear"]),
    limits=st.sampled_from([PROFILE, UNLIMITED, profile(max_bits=4, notches_hz=((1e7, 9e7),))]),
    echo_db=st.sampled_from([None, 30]),
    noise_dbm_hz=st.sampled_from([-180, -140, -90]),
    alien=st.booleans(),
    update=st.sampled_from(["jacobi", "alternating", "balanced"]),
    step_decay=st.sampled_from([0, 0.1]),
)
def test_every_iterate_is_feasible_and_the_rate_never_falls(
    lengths_m, transceiver, limits, echo_db, noise_dbm_hz, alien, update, step_decay
):
    channel = binder(tuple(lengths_m), echo_db=echo_db, noise_dbm_hz=noise_dbm_hz)
    channel = with_alien_noise(channel) if alien else channel
    settings = SolverSettings(transceiver=transceiver, max_iterations=8)
    results = list(
        fdxd.iterate(
            channel, limits, settings, modes={"pd-dsb": {"update": update, "step_decay": step_decay}}
        )
    )
    for result in results:
        assert_feasible(channel, result.tables, limits, transceiver)
    rates = [result.weighted_rate_bps for result in results]
    assert rates == sorted(rates)
    assert [result.iteration for result in results] == list(range(1, len(results) + 1))
    assert [result.status != "running" for result in results] == [False] * (len(results) - 1) + [True]


@pytest.mark.parametrize("transceiver", ["linear", "nonlinear"])
@pytest.mark.parametrize("with_errors", [False, True])
def test_prices_are_the_gradients_of_the_other_users_rates(transceiver, with_errors):
    """Equations (40a) and (40b) against finite differences. Through errors, a user also harms itself."""
    channel = binder(echo_db=20, noise_dbm_hz=-120)
    channel = estimated(channel, probes=1000, floor_db=-25) if with_errors else channel
    settings = SolverSettings(transceiver=transceiver, weights_up=(1, 0.5, 0.7, 0.2), weights_down=0.6)
    problem = Problem.of(Paths.of(channel, UNLIMITED), channel.tone, UNLIMITED, settings)
    state = Iterate.zero_forcing(problem)
    state.move_downstream(problem, state.best_downstream(problem, passes=2))
    state.listen(problem)
    allocation = replace(
        publish(problem, check(problem, state.proposal), channel.tone),
        psd_up=state.psd_up[:, : channel.tones].T.astype(float) * PSD_UNIT_W_HZ,
        psd_down=state.psd_down[:, : channel.tones].T.astype(float) * PSD_UNIT_W_HZ,
    )
    phi, (echoes, sensitivity) = state.price_down(problem, state.noise_down(problem))
    price_down = couple(problem.crosstalk_down(state.beams).leakage, phi, transposed=True)
    price_down += couple(crosstalk(echoes, state.beams, True).leakage, sensitivity, transposed=True)
    if with_errors:
        beam_norms = (abs(allocation.precoder) ** 2).sum(axis=1).T
        price_down[:, : channel.tones] += (phi[:, : channel.tones] * channel.error_down.T).sum(0) * beam_norms

    def nats(at):
        weights = np.array([problem.up.weights, problem.down.weights])[:, None]
        return weights * np.log1p(np.array(sinrs(channel, at, transceiver)) / problem.gap)

    for way, (name, price) in enumerate((("psd_up", state.price_up(problem)), ("psd_down", price_down))):
        for line in range(4):
            nudged = getattr(allocation, name).copy()
            nudged[:, line] += 1e-6 * PSD_UNIT_W_HZ
            loss = nats(allocation) - nats(replace(allocation, **{name: nudged}))
            # The price leaves out what the user's own signal gains, so take that back.
            own = np.array(sinrs(channel, replace(allocation, **{name: nudged}), transceiver))[way, :, line]
            unraised = own * getattr(allocation, name)[:, line] / nudged[:, line]
            gained = np.log1p(own / problem.gap) - np.log1p(unraised / problem.gap)
            loss[way, :, line] += problem.weights[way, line] * gained
            assert price[line, : channel.tones] == pytest.approx(
                loss.sum(axis=(0, 2)) / 1e-6, rel=2e-3, abs=1e-6
            )


@pytest.mark.parametrize("limits", [PROFILE, UNLIMITED])
def test_one_line_gets_the_water_filling_optimum(limits):
    channel = binder((150,))
    floor = 10 * channel.noise_down / abs(channel.h_down[:, 0]) ** 2
    top = np.minimum(limits.mask_w_hz(channel.tone)[:, None], floor * (2**limits.max_bits - 1))
    budget = dbm_to_w([limits.power_down_dbm]) / limits.tone_spacing_hz
    psd = np.clip(1 / naive.water_level(1.0, 0.0, floor, top, budget) - floor, 0, top)
    optimum_bps = np.log2(1 + psd / floor).sum() * limits.symbol_rate_hz
    result = fdxd.solve(channel, limits)
    assert result.rate_up_bps + result.rate_down_bps == pytest.approx((optimum_bps, optimum_bps), rel=2e-4)


def test_update_rules_and_step_sizes_agree_on_the_rate():
    tables = [{}, {"update": "alternating"}, {"update": "jacobi"}, {"update": "jacobi", "step_decay": 0.01}]
    rates = [fdxd.solve(binder(), PROFILE, modes={"pd-dsb": table}).weighted_rate_bps for table in tables]
    assert len(set(rates)) == 4 and max(rates) < 1.005 * min(rates)


def test_weights_move_rate_and_a_zero_weight_is_silent():
    equal = fdxd.solve(binder(), PROFILE)
    tilted = fdxd.solve(binder(), PROFILE, SolverSettings(weights_up=(0.3, 0.3, 0, 0.3)))
    assert sum(tilted.rate_down_bps) > 1.1 * sum(equal.rate_down_bps)
    assert not tilted.allocation.psd_up[:, 2].any()


@pytest.mark.parametrize("transceiver", ["linear", "nonlinear"])
@pytest.mark.parametrize("matrix", [np.zeros((4, 4)), np.full((4, 4), 0.1), np.diag([1e6, 1, 1e-20, 0])])
def test_singular_and_extreme_channels_are_ordinary_input(matrix, transceiver):
    h = np.tile(matrix, (binder().tones, 1, 1))
    channel = altered(binder(), h_up=h, h_down=h)
    result = fdxd.solve(channel, PROFILE, SolverSettings(transceiver=transceiver))
    assert_feasible(channel, result.tables, PROFILE, transceiver)
    assert (result.weighted_rate_bps > 0) == matrix.any()
