"""Whatever a mode proposes, what comes out is feasible."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdxd
from fdxd.link.gate import BadProposal, check, publish
from fdxd.link.mode import Proposal
from fdxd.link.paths import Paths
from fdxd.link.problem import Problem
from fdxd_tools.reference.audit import violations
from support import PROFILE, altered, assert_feasible, binder, complex_normal, profile, with_alien_noise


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


def test_the_audit_notices_each_kind_of_violation():
    channel = binder()
    good = fdxd.solve(channel, PROFILE).allocation

    def found(**changes):
        return " ".join(violations(channel, PROFILE, "nonlinear", replace(good, **changes)))

    assert found() == ""
    assert "up: too much power" in found(psd_up=good.psd_up * 1.01)
    assert "down: PSD above the mask" in found(precoder=good.precoder * 3)
    assert "down: more bits" in found(bits_down=good.bits_down + 0.001)
    assert "up: more bits" in found(order_up=good.order_up[::-1])
