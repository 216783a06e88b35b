"""Whatever a mode proposes, what comes out is feasible."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdxd
from fdxd.problem.gate import BadProposal, check, publish
from fdxd.problem.mode import Proposal
from fdxd.problem.paths import Paths
from fdxd.problem.problem import Problem
from support import (
    PROFILE,
    altered,
    assert_feasible,
    binder,
    complex_normal,
    estimated,
    profile,
    with_alien_noise,
)


@given(
    seed=st.integers(0, 1000),
    transceiver=st.sampled_from(["linear", "nonlinear"]),
    psd_exponent=st.integers(-20, -3),
    echo_db=st.sampled_from([None, 20]),
    alien=st.booleans(),
    own_filters=st.booleans(),
    masked=st.booleans(),
)
def test_any_finite_proposal_becomes_feasible(
    seed, transceiver, psd_exponent, echo_db, alien, own_filters, masked
):
    rng, channel = np.random.default_rng(seed), binder(seed=seed, echo_db=echo_db)
    channel = altered(with_alien_noise(channel) if alien else channel, active=rng.random(4) < 0.8)
    limits = profile(notches_hz=((5e7, 6e7),)) if masked else profile(mask_dbm_hz=(), max_bits=np.inf)
    problem = Problem.of(
        Paths.of(channel, limits), channel.tone, limits, fdxd.SolverSettings(transceiver=transceiver)
    )
    psds = 10.0**psd_exponent * rng.random((2, channel.tones, 4))
    beams, filters = complex_normal(rng, 2, channel.tones, 4, 4)
    proposal = Proposal.from_arrays(*psds, beams, filters if own_filters else None)
    assert_feasible(channel, publish(problem, check(problem, proposal), channel.tone), limits, transceiver)


GROUPS = (
    fdxd.Group(lines=(0, 9), preset="106a", power_up_dbm=-20, power_down_dbm=-25),
    fdxd.Group(lines=(0, 2), notches=("fm",), max_bits=5, margin_db=9, min_margin_db=7),
    fdxd.Group(lines=(1,), mask_down_dbm_hz=((3e7, -80), (1.5e8, -90))),
    fdxd.Group(lines=(3,), mask_up_dbm_hz=((1e6, -70), (6e7, -85)), upbo_a=70, upbo_b=3),
)


@given(
    seed=st.integers(0, 1000),
    transceiver=st.sampled_from(["linear", "nonlinear"]),
    psd_exponent=st.integers(-16, -6),
    errors=st.sampled_from(["none", "reported", "some"]),
    keys=st.fixed_dictionaries(
        {},
        optional={
            "probes": st.just(16),
            "error_floor_db": st.just(-25),
            "margin_db": st.just(4),
            "modulo": st.just(True),
            "coefficient_bits": st.sampled_from([2, 6, 16, 32]),
            "group": st.lists(st.sampled_from(GROUPS), max_size=4).map(tuple),
            "mask_up_dbm_hz": st.just(((1e7, -75), (1.8e8, -85))),
        },
    ),
    alien=st.booleans(),
    own_filters=st.booleans(),
)
def test_any_proposal_keeps_each_lines_limits_on_an_estimate(
    seed, transceiver, psd_exponent, errors, keys, alien, own_filters
):
    rng, channel, limits = np.random.default_rng(seed), binder(seed=seed, echo_db=30), profile(**keys)
    channel = with_alien_noise(channel) if alien else channel
    channel = channel if errors == "none" else estimated(channel, floor_db=-20)
    some = (
        {"error_up": channel.error_up * rng.integers(2, size=(channel.tones, 4))} if errors == "some" else {}
    )
    channel = altered(channel, active=rng.random(4) < 0.9, **some)
    settings = fdxd.SolverSettings(transceiver=transceiver)
    problem = Problem.of(Paths.of(channel, limits), channel.tone, limits, settings)
    psds = 10.0**psd_exponent * rng.random((2, channel.tones, 4))
    # Near the inverse, so that tones carry bits and the errors decide how many.
    inverses = np.array([np.linalg.inv(channel.h_down), np.linalg.inv(channel.h_up).mT.conj()])
    beams, filters = inverses * (1 + 0.01 * complex_normal(rng, *inverses.shape))
    proposal = Proposal.from_arrays(*psds, beams, filters if own_filters else None)
    assert_feasible(channel, publish(problem, check(problem, proposal), channel.tone), limits, transceiver)


def test_a_silent_wire_does_not_silence_the_others():
    channel, limits = binder(), profile(group=GROUPS[:1])
    problem = Problem.of(Paths.of(channel, limits), channel.tone, limits, fdxd.SolverSettings())
    psd = np.full((channel.tones, 4), 1e-12)
    proposal = Proposal.from_arrays(0 * psd, psd, np.linalg.inv(channel.h_down))
    allocation = publish(problem, check(problem, proposal), channel.tone)
    above = channel.tone * limits.tone_spacing_hz > 106e6
    assert not allocation.wire_psd_down()[above, 0].any() and not allocation.bits_down[above, 0].any()
    assert allocation.bits_down[above, 1].all()


@pytest.mark.parametrize("part", range(4))
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_proposal_that_is_not_a_number_is_refused(part, poison):
    channel = binder()
    problem = Problem.of(Paths.of(channel, PROFILE), channel.tone, PROFILE, fdxd.SolverSettings())
    parts = [np.full((channel.tones, 4), 1e-12) for _ in range(2)] + [
        np.ones((channel.tones, 4, 4)) for _ in range(2)
    ]
    parts[part][5, 1] = poison
    with pytest.raises(BadProposal):
        check(problem, Proposal.from_arrays(*parts))


@pytest.mark.parametrize("noise_w_hz", [1e9, 1e30, 1e200])
def test_no_filter_uses_a_port_whose_noise_is_off_the_scale(noise_w_hz):
    noise = (channel := binder()).noise_up.copy()
    noise[:, 1] = noise_w_hz
    allocation = fdxd.solve(deaf := altered(channel, noise_up=noise), PROFILE).allocation
    assert_feasible(deaf, allocation)
    assert allocation.bits_up[:, 0].sum() > 0 and not allocation.receiver[:, 1].any()


def test_whole_bits_with_no_cap_give_none_to_a_user_without_weight():
    limits, channel = profile(max_bits=np.inf), binder()
    settings = fdxd.SolverSettings(whole_bits=True, weights_up=(1, 0, 1, 1), max_iterations=4)
    allocation = fdxd.solve(channel, limits, settings).allocation
    assert_feasible(channel, allocation, limits, settings=settings)
    assert allocation.bits_up[:, 0].any() and not allocation.bits_up[:, 1].any()
