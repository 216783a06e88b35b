"""Solving a channel that is only estimated."""

import numpy as np
import pytest

import fdxd
from fdxd import Group, InputError, SolverSettings
from fdxd.loop.api import results
from fdxd.loop.loop import Loop
from fdxd.model.live import LiveChannel
from fdxd.problem.mode import Mode, ModeSettings, Proposal
from fdxd.problem.setup import Setup
from fdxd_tools.reference.audit import audit, sinrs
from support import PROFILE, altered, answer, assert_feasible, binder, estimated, profile, trusted

TRUE = binder()
ESTIMATE = estimated(TRUE)
SAFE = profile(margin_db=6)
DERIVING = profile(probes=32, error_floor_db=-35)


@pytest.mark.parametrize("mode", ["pd-dsb", "co-asb", "iwf", "zf"])
@pytest.mark.parametrize("transceiver", ["linear", "nonlinear"])
@pytest.mark.parametrize("whole_bits", [False, True])
def test_every_iterate_of_every_real_time_mode_is_feasible(mode, transceiver, whole_bits):
    limits = profile(margin_db=3, coefficient_bits=10, group=(Group(lines=(1,), max_bits=6),))
    settings = SolverSettings(
        mode=mode, transceiver=transceiver, whole_bits=whole_bits, max_iterations=8, max_rate_up_bps=8e6
    )
    for result in fdxd.iterate(ESTIMATE, limits, settings):
        assert_feasible(ESTIMATE, result.tables, limits, transceiver, settings)
    assert sum(result.rate_up_bps) > 0 and sum(result.rate_down_bps) > 0


def test_a_plugin_that_ignores_the_errors_is_feasible_too():
    bold = fdxd.solve(trusted(ESTIMATE), PROFILE)

    class Trusting(Mode):
        def step(self):
            return Proposal.of(bold.allocation)

    (loop := Loop()).change(ESTIMATE, Setup(PROFILE, SolverSettings(), Trusting, ModeSettings()))
    *_, result = results(loop)
    assert_feasible(ESTIMATE, result.tables)
    assert 0 < result.weighted_rate_bps < 0.9 * bold.weighted_rate_bps


@pytest.mark.parametrize("mode", ["dd-dsb", "osb", "wmmse"])
def test_the_reference_modes_refuse(mode):
    settings = SolverSettings(mode=mode, transceiver="linear" if mode == "wmmse" else "nonlinear")
    with pytest.raises(InputError, match=f"{mode} needs an exact channel.*error_up"):
        fdxd.solve(estimated(binder((30, 40))), profile(snr_gap_db=0, max_bits=np.inf), settings)
    with pytest.raises(InputError, match=f"{mode} needs an exact channel.*probes"):
        fdxd.solve(binder((30, 40)), DERIVING, settings)


def test_errors_of_zero_change_nothing():
    zeros = altered(TRUE, error_up=0 * TRUE.noise_down, error_down=0 * TRUE.noise_down)
    rates = [fdxd.solve(channel, PROFILE).weighted_rate_bps for channel in (TRUE, zeros)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-4)


def assert_tight(channel, limits, result):
    """Feasible, and with no more margin than is asked for: the variances are neither too low nor too high."""
    found = audit(channel, limits, "nonlinear", result.tables)
    bits = np.array([result.allocation.bits_up, result.allocation.bits_down])
    assert found.faults == []
    assert found.margins_db[(bits >= 1) & (bits < limits.max_bits)].max() < limits.margin_db + 0.02


def test_derived_variances_follow_partial_updates():
    live, loop, rows = LiveChannel(trusted(ESTIMATE)), Loop(), slice(10, 16)
    setup = Setup.of(DERIVING, SolverSettings(), {})
    assert_tight(live.current(), DERIVING, answer(loop, live, setup))
    for name, values in (
        ("noise_down", 100 * TRUE.noise_down),
        ("noise_up", 100 * TRUE.noise_up),
        ("h_up", 0.3 * TRUE.h_up),
        ("h_down", 1.5 * TRUE.h_down),
        ("error_down", 5 * ESTIMATE.error_down),
        ("error_down", 0.1 * ESTIMATE.error_down),
        ("error_down", 0 * ESTIMATE.error_down),
        ("noise_up", TRUE.noise_up[:, :, None] * (np.eye(4) + 3)),
    ):
        live.patch({"tone": TRUE.tone[rows], name: values[rows]})
        assert_tight(live.current(), DERIVING, answer(loop, live, setup))


def test_errors_may_first_come_in_a_partial_update():
    live, loop, setup = LiveChannel(TRUE), Loop(), Setup.of(PROFILE, SolverSettings(), {})
    answer(loop, live, setup)
    for name, variance in (("error_up", 1e-4), ("error_down", 1e-4), ("error_up", 1e-3)):
        live.patch({"tone": TRUE.tone[:9], name: np.full((9, 4), variance)})
        assert_tight(live.current(), PROFILE, answer(loop, live, setup))


@pytest.mark.parametrize("whole_bits", [False, True])
def test_the_headers_margins_are_the_auditors(whole_bits):
    limits = profile(margin_db=3, group=(Group(lines=(2,), margin_db=8),))
    live, loop = LiveChannel(altered(ESTIMATE, [True, False, True, True])), Loop()
    setup = Setup.of(limits, SolverSettings(whole_bits=whole_bits), {})
    for factor in (1, 10, 0.1):
        live.patch({"tone": TRUE.tone[:5], "error_up": factor * ESTIMATE.error_up[:5]})
        result = answer(loop, live, setup)
        least_db = audit(live.current(), limits, "nonlinear", result.tables).least_margin_db
        header_db = np.array([result.margin_up_db, result.margin_down_db], float)
        assert header_db == pytest.approx(least_db, abs=0.02, nan_ok=True)
        assert result.margin_up_db[1] is None and result.margin_down_db[2] > 7.999


def test_pricing_the_errors_beats_cutting_bits():
    bold = fdxd.solve(trusted(ESTIMATE), PROFILE).allocation
    carried = np.log2(1 + np.array(sinrs(ESTIMATE, bold, "nonlinear")) / 10 ** (PROFILE.snr_gap_db / 10))
    cut_bps = np.minimum(carried, PROFILE.max_bits).sum() * PROFILE.symbol_rate_hz
    assert fdxd.solve(ESTIMATE, PROFILE).weighted_rate_bps > 1.03 * cut_bps


@pytest.mark.parametrize("transceiver", ["linear", "nonlinear"])
def test_it_holds_on_the_true_channel_where_trust_does_not(transceiver):
    def overloaded(known, limits):
        allocation = fdxd.solve(known, limits, SolverSettings(transceiver=transceiver)).allocation
        return audit(TRUE, limits, transceiver, allocation, is_true=True).overloaded_share

    assert overloaded(ESTIMATE, SAFE) < 0.005
    assert overloaded(trusted(ESTIMATE), profile(margin_db=6, probes=32, error_floor_db=-35)) < 0.005
    assert overloaded(trusted(ESTIMATE), SAFE) > 0.2
