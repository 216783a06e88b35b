"""A channel that never rests, and users who join."""

import numpy as np
import pytest

import fdxd
from fdxd import SolverSettings
from fdxd.loop.api import results
from fdxd.loop.driving.driver import Driver
from fdxd.loop.loop import Loop
from fdxd.model.live import LiveChannel
from fdxd.problem.mode import Mode
from fdxd.problem.nulling import flat_start
from fdxd.problem.offers import TriesOrders
from fdxd.problem.setup import Setup
from support import PROFILE, altered, answer, assert_feasible, binder, profile, with_alien_noise

DENSE = (30, 30, 32, 35, 35, 40)


def trapped():
    return with_alien_noise(binder(DENSE, next_db=10))


def setup_of(limits=PROFILE, **solver):
    return Setup.of(limits, SolverSettings(**solver), {})


def reports(loop, live, setup, noise, rng):
    """The answer to each of an endless stream of updates, with never a pause between them."""
    tone = live.current().tone
    while True:
        live.patch({"tone": tone, "noise_down": noise * rng.uniform(0.98, 1.02, noise.shape)})
        yield answer(loop, live, setup)


def first_settled(stream):
    return next(result for _, result in zip(range(5000), stream, strict=False) if result.settled)


@pytest.mark.parametrize("whole_bits", [pytest.param(False, marks=pytest.mark.slow), True])
def test_ceaseless_updates_reach_the_resting_rate_from_cold_and_after_a_burst(whole_bits):
    channel, setup = trapped(), setup_of(transceiver="linear", whole_bits=whole_bits)
    resting_bps = fdxd.solve(channel, PROFILE, setup.settings).weighted_rate_bps
    loop, live, rng = Loop(), LiveChannel(channel), np.random.default_rng(0)
    for burst in (1, 1e4, 1):
        stream = reports(loop, live, setup, burst * channel.noise_down, rng)
        assert not next(stream).settled
        last = first_settled(stream)
        assert last.status == "running"
        assert_feasible(live.current(), last.tables, transceiver="linear")
        assert burst > 1 or last.weighted_rate_bps > 0.99 * resting_bps


def test_with_no_share_for_improving_ceaseless_updates_leave_no_time_to_search():
    channel, setup = trapped(), setup_of(transceiver="linear", improve_share=0)
    stream = reports(Loop(), LiveChannel(channel), setup, channel.noise_down, np.random.default_rng(0))
    *_, last = (next(stream) for _ in range(150))
    assert last.weighted_rate_bps < 0.99 * fdxd.solve(channel, PROFILE, setup.settings).weighted_rate_bps


def test_every_other_answer_takes_one_batch_of_a_backlog_along(monkeypatch):
    channel, setup, stepped = binder(DENSE), setup_of(search=False, order="index"), []
    monkeypatch.setattr("fdxd.loop.deciding.tone_record._BATCH_ENTRIES", 4 * channel.lines**2)
    loop, live, step_on = Loop(), LiveChannel(channel), Driver.step_on
    answer(loop, live, setup)
    list(results(loop))
    monkeypatch.setattr(
        Driver, "step_on", lambda *given: stepped.append(given[1].tolist()) or step_on(*given)
    )
    for rows in ([0, 1, 2, 3], [8, 9, 10, 11], [16, 17, 18, 19], [24, 25, 26, 27]):
        live.patch({"tone": channel.tone[rows], "noise_down": 1.01 * channel.noise_down[rows]})
        answer(loop, live, setup)
    assert stepped == [
        [0, 1, 2, 3],
        [0, 1, 2, 3, 8, 9, 10, 11],
        [16, 17, 18, 19],
        [0, 1, 2, 3, 24, 25, 26, 27],
    ]


def test_updates_that_outrun_settling_are_all_answered_feasibly_and_settle_in_the_end(monkeypatch):
    channel, setup, rng = binder(DENSE), setup_of(search=False, order="index"), np.random.default_rng(0)
    monkeypatch.setattr("fdxd.loop.deciding.tone_record._BATCH_ENTRIES", 4 * channel.lines**2)
    loop, live = Loop(), LiveChannel(channel)
    answer(loop, live, setup)
    list(results(loop))
    for rows in np.array_split(np.arange(channel.tones), channel.tones // 4):
        drift = 1 + 0.05 * rng.standard_normal(channel.h_down[rows].shape)
        live.patch({"tone": channel.tone[rows], "h_down": channel.h_down[rows] * drift})
        assert_feasible(live.current(), answer(loop, live, setup).tables)
    *_, last = results(loop)
    assert last.status == "converged"
    assert_feasible(live.current(), last.tables)
    assert (
        last.weighted_rate_bps > 0.998 * fdxd.solve(live.current(), PROFILE, setup.settings).weighted_rate_bps
    )


@pytest.mark.parametrize("mode", ["pd-dsb", "co-asb", "dd-dsb"])
@pytest.mark.parametrize("newcomer", ["line", "notch", "weights_up", "weights_down"])
def test_newcomers_join_without_hurting_the_others(mode, newcomer):
    channel, loop, given = trapped(), Loop(), {"mode": mode, "transceiver": "linear", "max_iterations": 150}
    others = np.arange(channel.lines) != (-1 if newcomer == "notch" else 1)
    away = {
        "line": (altered(channel, others), setup_of(**given)),
        "notch": (channel, setup_of(profile(notches_hz=((2e7, 7e7),)), **given)),
    }.get(newcomer) or (channel, setup_of(**given, **{newcomer: tuple(others * 1.0)}))
    runs = []
    for now, setup in ((channel, setup_of(**given)), away, (channel, setup_of(**given))):
        loop.change(now, setup)
        runs.append(list(results(loop)))
    first, without, after = runs[0][-1], runs[1][-1], runs[2]

    def each(result):
        return np.array([result.rate_up_bps, result.rate_down_bps])[:, others]

    for result in after:
        assert_feasible(channel, result.tables, transceiver="linear")
        assert (each(result) >= 0.85 * np.minimum(each(without), each(after[-1]))).all()
    assert after[-1].weighted_rate_bps > 0.99 * first.weighted_rate_bps


def test_any_mode_may_offer_trials_of_orders():
    class Fussy(TriesOrders, Mode):
        def step(self):
            return flat_start(self.problem)

        def order_trial(self):
            def appraise(orders):
                yield
                return float(orders[0][-1] == 0), 1.0

            return appraise

    loop, settings = Loop(), SolverSettings(weights_up=(0.9, 1, 1, 1))
    loop.change(binder(), Setup(PROFILE, settings, Fussy, None))
    list(results(loop))
    loop.change(binder(noise_dbm_hz=-110), Setup(PROFILE, settings, Fussy, None))  # too much to trim
    assert loop.step().allocation.order_up[-1] == 0


def test_a_plugin_with_only_a_quick_answer_is_asked_for_it_and_then_updated():
    calls = []

    class Quick(Mode):
        def answer(self, part, tones):
            calls.append(("answer", tones.tolist()))
            return flat_start(part)

        def update(self, problem, tones):
            calls.append(("update", tones.tolist()))

        def step(self):
            return flat_start(self.problem)

    loop, live, setup = (
        Loop(),
        LiveChannel(channel := binder()),
        Setup(PROFILE, SolverSettings(), Quick, None),
    )
    answer(loop, live, setup)
    list(results(loop))
    live.patch({"tone": channel.tone[3:5], "noise_up": 100 * channel.noise_up[3:5]})
    assert_feasible(live.current(), answer(loop, live, setup).tables)
    list(results(loop))
    assert calls == [("answer", [3, 4]), ("update", [3, 4])]
