"""With the profile's `modulo`, every way to an allocation pays for it, and pays no more than it must."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fdxd
from fdxd.loop.api import results
from fdxd.loop.loop import Loop
from fdxd.model.live import LiveChannel
from fdxd.problem.setup import Setup
from fdxd_tools.reference.audit import audit, violations
from support import assert_feasible, binder, profile

CHANNEL = binder((60, 150, 220, 300), every=32)  # long lines, whose tones have few bits
COUNTED = profile(modulo=True)
WHOLE_OR_NOT = pytest.mark.parametrize("whole_bits", [False, True])


@cache
def solve(limits, **solver):
    return fdxd.solve(CHANNEL, limits, fdxd.SolverSettings(objective="fair", **solver))


@WHOLE_OR_NOT
def test_it_costs_little_and_the_audit_sees_if_it_is_not_paid(whole_bits):
    plain, counted = solve(profile(), whole_bits=whole_bits), solve(COUNTED, whole_bits=whole_bits)
    found = violations(CHANNEL, COUNTED, "nonlinear", plain.tables)
    assert found == ["down: more bits than the SINR carries"]
    assert_feasible(CHANNEL, counted.tables, COUNTED)
    assert counted.weighted_rate_bps > 0.98 * plain.weighted_rate_bps


def test_each_whole_number_of_bits_gets_just_the_power_that_it_needs():
    allocation = solve(COUNTED, whole_bits=True).allocation
    margins_db = audit(CHANNEL, COUNTED, "nonlinear", allocation).margins_db[1]
    for bits in range(1, 9):
        assert_allclose(margins_db[allocation.bits_down == bits].max(), 0.01, atol=0.01)


@WHOLE_OR_NOT
@pytest.mark.parametrize("share", [0.5, 0.9, 0.99])
def test_a_trimmed_loading_is_safe_and_its_margins_are_the_audits(whole_bits, share):
    most_bps = tuple(share * np.array(solve(COUNTED, whole_bits=whole_bits).rate_down_bps))
    settings = fdxd.SolverSettings(objective="fair", whole_bits=whole_bits, max_rate_down_bps=most_bps)
    for result in fdxd.iterate(CHANNEL, COUNTED, settings):
        found = audit(CHANNEL, COUNTED, "nonlinear", result.tables, settings)
        assert found.faults == []
        published = np.array([result.margin_up_db, result.margin_down_db], float)
        assert_allclose(published, found.least_margin_db, atol=0.01)


@WHOLE_OR_NOT
def test_held_tones_keep_the_least_margin_as_the_noise_rises(whole_bits):
    limits = profile(modulo=True, margin_db=6.0, min_margin_db=5.0)
    setup = Setup.of(limits, fdxd.SolverSettings(objective="fair", whole_bits=whole_bits), {})
    loop, live, least_db = Loop(), LiveChannel(CHANNEL), []
    for rise_db in (0, 0.6, 1.2, 1.8):
        live.patch({"tone": CHANNEL.tone, "noise_down": CHANNEL.noise_down * 10 ** (rise_db / 10)})
        channel, changes = live.take()
        loop.change(channel, setup, changes)
        for result in results(loop):
            assert_feasible(channel, result.tables, limits)
            least_db.append(min(result.margin_down_db))
    assert 5 <= min(least_db) < 5.9


def test_a_linear_transceiver_has_none():
    plain, counted = (solve(limits, transceiver="linear").allocation for limits in (profile(), COUNTED))
    assert_array_equal(counted.bits_down, plain.bits_down)
    assert_feasible(CHANNEL, counted, COUNTED, "linear")
