"""An estimate of every tone is answered by measuring, and solved afterwards, a slice at a time."""

import numpy as np
import pytest

import fdxd
from fdxd import SolverSettings
from fdxd.dsb.pd_dsb import PdDsb
from fdxd.estimator.known_channel import KnownChannel
from fdxd.loop.api import results
from fdxd.loop.driving import driver
from fdxd.loop.loop import Loop
from fdxd.problem import loading, remeasure
from fdxd.problem.frozen_tables import FrozenTables
from fdxd.problem.gate import check, publish
from fdxd.problem.mode import Proposal
from fdxd.problem.paths import Paths
from fdxd.problem.problem import Problem
from fdxd.problem.setup import Setup
from fdxd_tools.synthetic.binder import thinned
from support import altered, answer, assert_feasible, binder, estimated, profile, with_alien_noise

TRUE = binder((30, 40, 50, 70, 90, 120), every=32, next_db=0)
SHIPPED = {"objective": "fair", "weights_down": 4.0, "whole_bits": True}
BAND = {"margin_db": 6.0, "min_margin_db": 5.0}


def fair_bps(result):
    return np.exp(np.average(np.log([result.rate_up_bps, result.rate_down_bps]).mean(axis=1), weights=[1, 4]))


class Stream:
    """Every allocation is audited on the channel that the loop was given."""

    def __init__(self, at_rest=True, averaging=32, **solver):
        limits = thinned(fdxd.Profile(averaging=averaging, **BAND), 32)
        self.setup, self.loop = Setup.of(limits, SolverSettings(**SHIPPED | solver), {}), Loop()
        self.live, self.sent = KnownChannel(estimated(TRUE, 64, -40), limits), 0
        self.answer()
        if at_rest:
            self.rest()

    def audited(self, result):
        assert not result.fault
        assert_feasible(self.live.current(), result.tables, self.setup.profile, settings=self.setup.settings)
        self.last = result
        return result

    def answer(self, rows=slice(None), **arrays):
        if arrays:
            self.live.patch({"tone": TRUE.tone[rows]} | {name: array[rows] for name, array in arrays.items()})
        return self.audited(answer(self.loop, self.live, self.setup))

    def estimate(self, true=TRUE):
        self.sent += 1
        fresh = estimated(true, 64, -40, seed=self.sent)
        return self.answer(h_up=fresh.h_up, h_down=fresh.h_down)

    def rest(self):
        return [self.audited(result) for result in results(self.loop)]

    @property
    def steps(self):
        return self.loop._solver.steps


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(driver, "_LARGE_WORK", 0)
    monkeypatch.setattr(remeasure, "_WINDOW_ENTRIES", 2000)


@pytest.fixture
def whole_steps(monkeypatch):
    """Notes when each step on all tones has begun and ended."""
    noted, original = [], PdDsb.slices

    def noting(mode):
        noted.extend([] if mode.is_narrow else ["begun"])
        proposal = yield from original(mode)
        noted.extend([] if mode.is_narrow else ["ended"])
        return proposal

    monkeypatch.setattr(PdDsb, "slices", noting)
    return noted


def test_the_sinrs_of_a_frozen_tables_are_the_gates_in_windows_of_any_size(monkeypatch):
    channel = estimated(with_alien_noise(binder(every=48, echo_db=30)))
    problem = Problem.of(Paths.of(channel, profile()), channel.tone, profile(), SolverSettings())
    checked = check(
        problem, Proposal.of(fdxd.solve(channel, profile(), SolverSettings(order="index")).allocation)
    )
    frozen = FrozenTables(publish(problem, checked, channel.tone))
    for entries in (1, 600, 10**6):
        monkeypatch.setattr(remeasure, "_WINDOW_ENTRIES", entries)
        bits = checked.loadings
        books = remeasure.Books(bits, bits, checked.wires)
        for tones in (np.arange(channel.tones), np.r_[16:40, 50:70], np.arange(16, 40)):
            found = remeasure.measured_in_windows(problem, frozen, tones, books, whole=False)
            np.testing.assert_allclose(found.sinrs[:, :, : len(tones)], checked.sinrs[:, :, tones], rtol=1e-5)


@pytest.mark.parametrize("whole_bits", [True, False])
def test_an_answer_takes_bits_off_where_the_margin_is_gone_and_changes_nothing_else(whole_bits):
    stream, noise = Stream(whole_bits=whole_bits), 1.0001 * TRUE.noise_down  # news of every tone
    before, steps = stream.last.allocation, stream.steps
    noise[10:30, 5] *= 1e3
    after = stream.answer(noise_down=noise).allocation
    assert stream.steps == steps
    for name in ("precoder", "receiver", "psd_up", "psd_down", "bits_up"):
        np.testing.assert_array_equal(getattr(after, name), getattr(before, name))
    fewer = after.bits_down < before.bits_down
    assert fewer.any() and fewer.sum() == fewer[10:30, 5].sum() == (after.bits_down != before.bits_down).sum()
    assert (after.bits_down % 1 == 0).all() == whole_bits
    trimmed = fair_bps(stream.last)
    assert fair_bps(stream.rest()[-1]) > trimmed


def test_an_answer_solves_first_where_trimming_would_be_a_retreat():
    stream = Stream()
    before = fair_bps(stream.last)
    assert (
        fair_bps(stream.estimate(binder((30, 40, 50, 70, 90, 120), every=32, next_db=0, seed=5)))
        > 0.8 * before
    )


def test_an_answer_solves_first_rather_than_miss_a_minimum_rate():
    least = 0.999 * Stream().last.rate_down_bps[5]
    stream, noise = Stream(min_rate_down_bps=(0, 0, 0, 0, 0, least)), TRUE.noise_down.copy()
    steps, noise[:, 5] = stream.steps, noise[:, 5] * 4
    stream.answer(noise_down=noise)
    assert stream.steps > steps


def test_a_large_binder_in_trouble_is_trimmed_at_once_but_not_twice_running(large):
    stream, others = (
        Stream(),
        [binder((30, 40, 50, 70, 90, 120), every=32, next_db=0, seed=seed) for seed in (5, 6)],
    )
    before, steps = fair_bps(stream.last), stream.steps
    assert fair_bps(stream.estimate(others[0])) < 0.8 * before and stream.steps == steps
    assert fair_bps(stream.estimate(others[1])) > 0.8 * before


def test_on_a_still_channel_the_rate_never_dips_and_in_the_end_most_estimates_need_no_whole_step(whole_steps):
    stream, steps = Stream(), []
    first = fair_bps(stream.last)
    for _ in range(48):
        before = fair_bps(stream.last)
        assert fair_bps(stream.estimate()) > 0.99 * before
        steps.append(len(whole_steps))
        stream.rest()
    assert fair_bps(stream.last) > 1.08 * first
    assert np.median(np.diff(steps[-16:])) == 0


def test_tones_on_which_nothing_is_sent_are_taken_up_when_their_noise_falls():
    stream, noise = Stream(), TRUE.noise_down.copy()
    noise[101:103] *= 1e9
    stream.answer(noise_down=noise)
    assert not stream.rest()[-1].allocation.bits_down[101:103].any()
    stream.answer(noise_down=TRUE.noise_down)
    assert stream.steps < (stream.rest(), stream.steps)[1]


def test_slices_reach_what_whole_steps_do(monkeypatch):
    whole = Stream().last.allocation
    monkeypatch.setattr(driver, "_LARGE_WORK", 0)
    np.testing.assert_array_equal(Stream().last.allocation.bits_down, whole.bits_down)


@pytest.mark.parametrize("rows", [slice(None), slice(3)])
def test_updates_that_leave_no_pause_come_between_the_slices_and_none_is_lost(large, whole_steps, rows):
    stream = Stream(at_rest=False, search=False, order="index")
    first, slices = fair_bps(stream.last), whole_steps
    for seed in range(60):
        fresh = estimated(TRUE, 64, -40, seed=seed + 1)
        stream.answer(rows, h_up=fresh.h_up, h_down=fresh.h_down)
    assert 4 <= slices.count("ended") >= slices.count("begun") - 1
    assert fair_bps(stream.last) > 1.01 * first


def test_a_few_tones_are_not_gated_on_a_channel_that_has_been_replaced():
    stream, noise = Stream(), TRUE.noise_down.copy()
    noise[10:20, 2] *= 1e3
    stream.live = KnownChannel(altered(stream.live.as_stated(), noise_down=noise), stream.setup.profile)
    stream.answer()
    assert stream.rest()


def test_a_fair_solve_is_within_a_percent_and_a_half_after_scouting_and_one_more_iteration():
    channel = estimated(binder((30, 40, 50, 70, 90, 120), every=4, next_db=0), 64, -40)
    limits = thinned(fdxd.Profile(**BAND), 4)
    rates = [fair_bps(result) for result in fdxd.iterate(channel, limits, SolverSettings(**SHIPPED))]
    assert rates[0] < 0.97 * rates[-1] and rates[1] > 0.985 * rates[-1]


def test_whole_bits_are_the_same_in_windows(monkeypatch):
    channel, limits = estimated(binder((30, 50, 90), every=6)), thinned(fdxd.Profile(), 6)
    settings = SolverSettings(whole_bits=True, max_iterations=2)
    whole = fdxd.solve(channel, limits, settings).allocation
    monkeypatch.setattr(loading, "_SLICE_ENTRIES", 1)
    for name, array in fdxd.solve(channel, limits, settings).allocation.arrays().items():
        np.testing.assert_array_equal(array, getattr(whole, name))


@pytest.mark.parametrize("rows", [slice(None), slice(3)])
@pytest.mark.parametrize("rise", [1.01, 2.0])
def test_whole_bits_are_gated_on_a_channel_that_changed_while_they_were_loaded(large, rows, rise):
    undisturbed, stream = next(results(Stream(at_rest=False).loop)), Stream(at_rest=False)
    while stream.loop._solver._under_way is None:
        assert stream.loop.step() is None
    stream.answer(rows, noise_down=rise * TRUE.noise_down)
    loaded = stream.rest()[0] if stream.loop._solver.is_mid_step else stream.last
    assert fair_bps(loaded) > (0.998 if rise < 1.1 else 0.95) * fair_bps(undisturbed)


@pytest.mark.parametrize("was_active", [True, False])
def test_the_band_may_go_just_as_a_line_comes_or_goes(was_active):
    stream = Stream(search=False)
    stream.live.patch({}, [was_active, *[True] * 5])
    stream.answer()
    stream.rest()
    stream.live.patch({}, [not was_active, *[True] * 5])
    limits = thinned(fdxd.Profile(averaging=32, margin_db=6), 32)
    stream.setup = Setup.of(limits, stream.setup.settings, {})
    stream.answer()
    stream.rest()
    stream.estimate()
    stream.rest()
    assert (stream.last.rate_down_bps[0] > 0) != was_active
