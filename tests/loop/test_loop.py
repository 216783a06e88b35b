"""Warm starts, cold starts and faults."""

from dataclasses import replace

import numpy as np
import pytest

import fdxd
from fdxd.dsb.pd_dsb import PdDsb
from fdxd.loop.api import results
from fdxd.loop.driving.driver import Driver
from fdxd.loop.loop import Loop
from fdxd.loop.posing.orders import Ordering
from fdxd.loop.selling.steering import Steering
from fdxd.loop.solver import Solver
from fdxd.model.live import LiveChannel
from fdxd.problem.setup import Setup
from support import (
    PROFILE,
    altered,
    answer,
    assert_feasible,
    binder,
    with_alien_noise,
    with_and_without_search,
)

PLAN = Setup.of(PROFILE, fdxd.SolverSettings(), {})


def run(loop, channel, changes=None, setup=PLAN):
    loop.change(channel, setup, changes)
    return list(results(loop))


@pytest.mark.parametrize("name", ["h_up", "h_down", "h_next", "h_echo", "noise_up", "noise_down"])
@pytest.mark.parametrize("alien", [False, True])
@with_and_without_search
def test_an_update_is_answered_from_a_warm_start(name, alien, search):
    setup = Setup.of(PROFILE, fdxd.SolverSettings(search=search), {})
    first, other = binder(echo_db=40), binder(echo_db=35, seed=9, noise_dbm_hz=-130)
    live, loop = LiveChannel(with_alien_noise(first) if alien else first), Loop()
    cold = run(loop, *live.take(), setup)
    live.patch({key: other.arrays()[key][20:24] for key in ("tone", name)})
    channel, changes = live.take()
    warm = run(loop, channel, changes, setup)
    for result in warm:
        assert_feasible(channel, result.tables)
    assert warm[0].iteration == 1
    assert warm[0].weighted_rate_bps > 0.99 * warm[-1].weighted_rate_bps > 0.99 * cold[0].weighted_rate_bps


def test_a_line_that_returns_gets_its_rate_back():
    channel, loop = binder(), Loop()
    before = run(loop, channel)[-1]
    without = altered(channel, active=[True, False, True, True])
    assert_feasible(without, run(loop, without)[-1].tables)
    assert run(loop, channel)[-1].rate_down_bps == pytest.approx(before.rate_down_bps, rel=0.03)


def test_a_snapshot_may_change_tones_and_lines():
    loop = Loop()
    for channel in (binder(), binder((20, 30)), binder((20, 30), every=100)):
        assert_feasible(channel, run(loop, channel)[-1].tables)


def test_a_given_start_is_never_undercut():
    solved = fdxd.solve(binder(), PROFILE)
    first = next(fdxd.iterate(binder(), PROFILE, start=solved.allocation))
    assert first.weighted_rate_bps >= solved.weighted_rate_bps * (1 - 1e-5)
    with pytest.raises(fdxd.InputError, match="starting allocation"):
        fdxd.iterate(binder((20, 30)), PROFILE, start=solved.allocation)


@pytest.mark.parametrize("failure", ["raises", "nan", "nothing"])
@pytest.mark.parametrize("warm", [False, True])
@with_and_without_search
def test_a_failing_mode_gives_a_fault_and_a_safe_allocation(failure, warm, search):
    class Failing(PdDsb):
        def step(self):
            proposal = super().step()
            if failure == "raises":
                raise ZeroDivisionError
            return replace(proposal, psd_up=proposal.psd_up * np.nan) if failure == "nan" else None

    loop, worse = Loop(), binder(noise_dbm_hz=-120)
    setup = Setup.of(PROFILE, fdxd.SolverSettings(search=search), {})
    if warm:
        run(loop, binder(), setup=setup)
    loop.change(worse, replace(setup, mode=Failing))
    result = loop.step()
    assert result.fault.startswith("mode pd-dsb failed: ") and loop.resting and result.weighted_rate_bps > 0
    assert_feasible(worse, result.tables)
    assert run(loop, worse, setup=setup)[-1].status == "converged"


@pytest.mark.parametrize(
    ("owner", "name"), [(Steering, "adapt"), (Ordering, "reconsider"), (Driver, "_tell")]
)
def test_an_error_of_the_loops_own_is_not_laid_at_the_modes_door(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_: 1 / 0)
    loop = Loop()
    loop.change(channel := binder(), PLAN)
    while not (result := loop.step()) or not result.fault:
        assert not loop.resting
    assert result.fault == "the solver failed: ZeroDivisionError: division by zero"
    assert_feasible(channel, result.tables)


def test_an_update_that_changes_nothing_is_answered_at_rest_and_costs_no_work(monkeypatch):
    live, loop = LiveChannel(binder()), Loop()
    before = answer(loop, live, PLAN)
    while not loop.resting:
        before = loop.step() or before
    for name in ("iterate", "improve", "_trim", "_step"):
        monkeypatch.delattr(Solver, name)
    live.patch({}, [True] * 4)
    after = answer(loop, live, PLAN)
    assert (after.status, after.iteration, after.fault) == ("converged", 1, None) and loop.resting
    np.testing.assert_array_equal(after.allocation.bits_down, before.allocation.bits_down)


def test_a_failure_while_improving_falls_back_on_the_newest_channel():
    class Fragile(PdDsb):
        def explore(self):
            while not self.problem.paths.noise_down.max() > 1e3 * quiet:
                yield False
            raise ZeroDivisionError

    setup = replace(PLAN, mode=Fragile, settings=fdxd.SolverSettings(order="index", improve_share=0.9))
    live, loop = LiveChannel(channel := binder()), Loop()
    quiet = channel.noise_down.max() / 1e-12
    for rise in [1] * 20 + [1e4] * 2:
        live.patch({"tone": channel.tone, "noise_down": rise * channel.noise_down})
        result = answer(loop, live, setup)
        assert_feasible(live.current(), result.tables)
        if result.fault:
            return
    pytest.fail("improving got no turn")


@pytest.mark.parametrize(
    ("write", "is_refused"),
    [
        (lambda problem: problem.down.mask.__imul__(100), False),
        (lambda problem: problem.up.budget.__imul__(100), False),
        (lambda problem: problem.up.gap.__imul__(0.01), False),
        (lambda problem: problem.paths.noise_down.__imul__(0.01), True),
        (lambda problem: problem.paths.down.data.__imul__(10), True),
        (lambda problem: problem.paths.next.data.fill(0), True),
        (lambda problem: problem.paths.up.clear(vectors=[0]), True),
    ],
)
def test_a_mode_that_writes_to_its_problem_cannot_mislead_the_gate(write, is_refused):
    class Careless(PdDsb):
        def step(self):
            write(self.problem)
            return super().step()

    live, loop, setup = LiveChannel(channel := binder()), Loop(), replace(PLAN, mode=Careless)
    for _ in range(4):  # on all tones, and on a few
        result = answer(loop, live, setup)
        assert_feasible(channel, result.tables)
        assert ("read-only" in (result.fault or "")) == is_refused
        live.patch({"tone": channel.tone[:3], "noise_up": channel.noise_up[:3]})


def test_a_mode_that_writes_into_its_own_beams_is_measured_anew():
    class Scribbler(PdDsb):
        def step(self):
            self.state.beams.data[:, 0] = self.state.beams.data[:, 1]
            return self.state.proposal

    for result in run(Loop(), binder(), setup=replace(PLAN, mode=Scribbler))[:3]:
        assert_feasible(binder(), result.tables)


@pytest.mark.parametrize("mode", ["pd-dsb", "iwf", "co-asb", "zf"])
@pytest.mark.parametrize("name", ["h_up", "h_down", "h_next", "h_echo", "noise_up", "noise_down"])
def test_changed_tones_are_answered_first_and_feasibly(mode, name):
    limits, active = fdxd.Profile(), [True, True, False, True]
    setup = Setup.of(limits, fdxd.SolverSettings(mode=mode, search=False, order="index", tolerance=1e-3), {})
    other = binder(every=1, echo_db=35, seed=9, noise_dbm_hz=-130)
    live, loop = LiveChannel(altered(binder(every=1, echo_db=40), active)), Loop()
    before = run(loop, *live.take(), setup)[-1].allocation
    kept = before.precoder.copy()
    live.patch({key: other.arrays()[key][200:250] for key in ("tone", name)})
    channel, changes = live.take()
    answers = run(loop, channel, changes, setup)
    first, last = answers[0], answers[-1]
    assert_feasible(channel, first.tables, limits)
    assert np.array_equal(first.allocation.precoder[250:], kept[250:]) and np.array_equal(
        before.precoder, kept
    )
    bits = first.allocation.bits_up.sum(dtype=float) + first.allocation.bits_down.sum(dtype=float)
    assert first.weighted_rate_bps == pytest.approx(bits * limits.symbol_rate_hz)
    assert first.weighted_rate_bps > 0.99 * last.weighted_rate_bps


def test_a_flood_of_small_updates_does_not_stall_the_other_tones():
    limits, channel = fdxd.Profile(), binder(every=1)
    live, loop, setup, rates = LiveChannel(channel), Loop(), Setup.of(limits, fdxd.SolverSettings(), {}), []
    for row in range(12):
        result = answer(loop, live, setup)
        assert_feasible(live.current(), result.tables, limits)
        rates.append(result.allocation.bits_up[500:].sum() + result.allocation.bits_down[500:].sum())
        live.patch({"tone": channel.tone[row : row + 1], "noise_up": 100 * channel.noise_up[row : row + 1]})
    assert len(set(rates)) >= 5
