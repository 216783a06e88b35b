"""Storms pass and the rate returns; no valid channel faults a built-in mode."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdxd
from fdxd.estimator.known_channel import KnownChannel
from fdxd.loop.api import results
from fdxd.loop.loop import Loop
from fdxd.loop.posing.live_problem import LiveProblem
from fdxd.model.live import LiveChannel
from fdxd.problem.setup import Setup
from fdxd_tools.synthetic.storms import KINDS, calm, storm
from support import altered, answer, assert_feasible, binder, estimated, profile, trusted, with_alien_noise

TRUE = binder((30, 50, 80, 120), fext_db=8)
CHANNEL = estimated(TRUE)
BANDED = profile(margin_db=6, min_margin_db=5)


def setup_of(**solver):
    return Setup.of(BANDED, fdxd.SolverSettings(weights_down=4.0, improve_share=0.0, **solver), {})


def at_rest(loop, live, setup, arrays=None):
    if arrays:
        live.patch({"tone": CHANNEL.tone} | arrays)
    channel, changes = live.take()
    loop.change(channel, setup, changes)
    return list(results(loop))[-1]


def fair_rate(result):
    return np.exp(np.average(np.log([result.rate_up_bps, result.rate_down_bps]).mean(axis=1), weights=(1, 4)))


@pytest.fixture
def fresh_starts():
    with patch.object(LiveProblem, "renew", autospec=True, side_effect=LiveProblem.renew) as renew:
        yield renew


@pytest.mark.parametrize(
    ("mode", "line", "lasts"), [("pd-dsb", 1, True), ("iwf", None, True), ("iwf", 1, False)]
)
def test_after_each_storm_the_rate_is_what_it_was(mode, line, lasts):
    loop, live, setup = Loop(), LiveChannel(CHANNEL), setup_of(mode=mode, objective="fair", search=False)
    before = fair_rate(at_rest(loop, live, setup))
    for kind in KINDS:
        live.patch({"tone": CHANNEL.tone} | storm(CHANNEL, line, kind))
        (at_rest if lasts else answer)(loop, live, setup)
        after = at_rest(loop, live, setup, calm(CHANNEL, kind))
        assert_feasible(CHANNEL, after.tables, BANDED)
        assert fair_rate(after) >= 0.98 * before, kind


def test_the_end_of_a_surge_of_fext_is_noticed(fresh_starts):
    surge = {"h_down": TRUE.h_down * np.where(np.eye(TRUE.lines), 1, 30)}
    loop, live, setup = Loop(), LiveChannel(altered(TRUE, **surge)), setup_of(search=False)
    at_rest(loop, live, setup)
    at_rest(loop, live, setup, {"h_down": TRUE.h_down})
    assert fresh_starts.call_count == 1


def test_under_ceaseless_estimates_only_the_end_of_a_storm_starts_afresh(fresh_starts):
    loop, live, setup = Loop(), LiveChannel(CHANNEL), setup_of(transceiver="linear", search=False)
    at_rest(loop, live, setup)
    seeds = iter(range(1, 1000))

    def stream(true, updates):
        for _ in range(updates):
            live.patch(estimated(true, seed=next(seeds)).arrays())
            assert not answer(loop, live, setup).fault

    stream(TRUE, 40)
    stream(altered(TRUE, **storm(TRUE, 1, "noise at the NT")), 10)
    assert fresh_starts.call_count == 0
    stream(TRUE, 10)
    assert fresh_starts.call_count == 1


def test_the_rate_returns_when_an_averaged_doubt_is_withdrawn():
    averaged = profile(margin_db=6, min_margin_db=5, averaging=32)
    settings = fdxd.SolverSettings(objective="fair", whole_bits=True, search=False)
    loop, live, setup = Loop(), KnownChannel(CHANNEL, averaged), Setup.of(averaged, settings, {})
    before = fair_rate(at_rest(loop, live, setup))
    for factor in (1e9, 1e9, 1, 1):
        errors = {name: factor * getattr(CHANNEL, name) for name in ("error_up", "error_down")}
        after = at_rest(loop, live, setup, errors)
    assert fair_rate(after) >= 0.95 * before


def test_lines_that_leave_and_return_are_no_storm(fresh_starts):
    loop, live, setup = Loop(), LiveChannel(CHANNEL), setup_of(search=False)
    for active in ([True] * 4, [False, False, False, True], [True] * 4):
        live.patch({}, active)
        at_rest(loop, live, setup)
    assert fresh_starts.call_count == 0


SMALL = estimated(binder((30, 90), every=512, echo_db=40))
# Far beyond any real line, but valid.
LEVELS = {
    **dict.fromkeys(("h_up", "h_down", "h_next", "h_echo"), (0.0, 1e-40, 1e-20, 1e-8, 1.0, 9e5)),
    **dict.fromkeys(("noise_up", "noise_down"), (5e-324, 1e-30, 1e-8, 1.0, 1e9, 1e30)),
    **dict.fromkeys(("error_up", "error_down"), (0.0, 1e-40, 1.0, 1e12)),
}


@st.composite
def extremes(draw):
    """A storm, and a few arrays whose largest entry is moved to an extreme for some lines and tones."""
    channel = draw(st.sampled_from([SMALL, with_alien_noise(SMALL)]))
    arrays = channel.arrays() | storm(channel, draw(st.sampled_from([0, None])), draw(st.sampled_from(KINDS)))
    parts = st.sampled_from([slice(None), slice(1)])
    for name in draw(st.lists(st.sampled_from(sorted(LEVELS)), max_size=4, unique=True)):
        array = arrays[name] = SMALL.arrays()[name].astype(complex if name.startswith("h_") else float)
        part, level = array[draw(parts), draw(parts)], draw(st.sampled_from(LEVELS[name]))
        part[:] = level * part / abs(part).max() if name.startswith("h_") and draw(st.booleans()) else level
    return channel, fdxd.Channel.from_arrays(arrays)


SOLVERS = st.fixed_dictionaries(
    {
        "objective": st.sampled_from(["sum", "fair"]),
        "transceiver": st.sampled_from(["linear", "nonlinear"]),
        "whole_bits": st.booleans(),
        "min_rate_down_bps": st.sampled_from([0.0, 1e6]),
    }
)


def suited(mode, solver, channels):
    """The plan and the channels, less what a reference mode refuses."""
    limits = profile(snr_gap_db=0, margin_db=0, max_bits=np.inf) if mode == "wmmse" else BANDED
    solver = solver | ({"transceiver": "linear"} if mode == "wmmse" else {})
    setup = Setup.of(limits, fdxd.SolverSettings(mode=mode, max_iterations=12, **solver), {})
    if mode in ("dd-dsb", "osb"):
        channels = [replace(channel, h_echo=None) for channel in channels]
    return setup, channels if setup.mode.takes_errors else [trusted(channel) for channel in channels]


@pytest.mark.parametrize("mode", ["pd-dsb", "iwf", "co-asb", "zf", "dd-dsb", "osb", "wmmse"])
@settings(max_examples=12)
@given(channels=extremes(), solver=SOLVERS, begins_calm=st.booleans())
def test_no_valid_channel_faults_a_mode(mode, channels, solver, begins_calm):
    loop, (setup, (usual, extreme)) = Loop(), suited(mode, solver, channels)
    for channel in (usual, extreme, usual)[not begins_calm :]:
        loop.change(channel, setup)
        last = list(results(loop))[-1]  # a fault raises
        assert_feasible(channel, last.tables, setup.profile, setup.settings.transceiver)


def test_an_allocation_that_starves_a_line_does_not_outlast_its_storm():
    """With one NT silent, zero-forcing serves the downstream so much better that the fair value is higher."""
    channel = estimated(binder(np.linspace(30, 120, 8), fext_db=8, next_db=2), 64, -40)
    loop, live, noise = Loop(), LiveChannel(channel), channel.noise_up.copy()
    setup = setup_of(mode="zf", transceiver="linear", objective="fair", whole_bits=True)
    before, noise[:, 7] = fair_rate(at_rest(loop, live, setup)), 1e6 * noise[:, 7]
    assert at_rest(loop, live, setup, {"noise_up": noise}).rate_up_bps[7] == 0
    assert fair_rate(at_rest(loop, live, setup, {"noise_up": channel.noise_up})) >= 0.98 * before
