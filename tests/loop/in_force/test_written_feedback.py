"""A data path keeps the feedback that it was given, and a new plan rewrites only what it must."""

import numpy as np
import pytest

import fdxd
from fdxd import SolverSettings
from fdxd.loop.api import results
from fdxd.loop.loop import Loop
from fdxd.model.live import LiveChannel
from fdxd.model.tables import packed_pairs
from fdxd.problem import remeasure
from fdxd.problem.setup import Setup
from fdxd_tools.reference.audit import audit, violations
from support import altered, answer, binder, profile

CHANNEL = binder((30, 32, 35, 40), fext_db=10, next_db=0)
BAND = profile(margin_db=6.0, min_margin_db=5.0, modulo=True)
RETAIL = {"objective": "fair", "weights_down": 4.0, "whole_bits": True, "search": False}


def differing(one, other):
    """For each tone, whether any array differs."""
    rows = [(a != other.arrays()[n]) for n, a in one.arrays().items() if not n.startswith("order")]
    return np.any([row.reshape(len(one.tone), -1).any(axis=1) for row in rows], axis=0)


class Dpu:
    """Audits all tables as written, and counts the tones that they rewrite."""

    def __init__(self, limits=BAND, **solver):
        self.loop, self.live, self.solver, self.limits = Loop(), LiveChannel(CHANNEL), RETAIL | solver, limits
        self.last = None
        self.change()
        self.rest()

    def take(self, result):
        settings = self.setup.settings
        assert not violations(self.live.current(), self.limits, settings.transceiver, result.tables, settings)
        rewritten = differing(result.tables, self.last.tables) if self.last else None
        self.last = result
        return rewritten

    def change(self, **solver):
        self.solver |= solver
        self.setup = Setup.of(self.limits, SolverSettings(**self.solver), {})
        return self.take(answer(self.loop, self.live, self.setup))

    def rest(self):
        """The whole tables that it rewrites on the way."""
        return sum(self.take(result).mean() for result in results(self.loop))

    def turn_first_user(self, rows, degrees):
        """No SINR feels this while the feedback is exact."""
        h_up = CHANNEL.h_up[rows].copy()
        h_up[:, :, self.last.tables.order_up[0]] *= np.exp(1j * np.radians(degrees))
        self.live.patch({"tone": CHANNEL.tone[rows], "h_up": h_up})


@pytest.mark.parametrize("lines", [1, 2, 5])
@pytest.mark.parametrize("transceiver", ["nonlinear", "linear"])
def test_new_tables_fit_their_channel(lines, transceiver):
    channel = binder(np.linspace(30, 90, lines))
    result = fdxd.solve(channel, BAND, SolverSettings(transceiver=transceiver, max_iterations=3, **RETAIL))
    tables, exact = result.tables, fdxd.Feedback.of(channel, result.allocation, transceiver)
    assert (result.transceiver, result.modulo) == (transceiver, transceiver == "nonlinear")
    assert len(result.allocation.arrays()) == 9 and len(tables.arrays()) == (
        11 if transceiver == "linear" else 13
    )
    for way in ("up", "down"):
        np.testing.assert_allclose(getattr(tables, f"gain_{way}"), getattr(exact, f"gain_{way}"), rtol=1e-4)
        if transceiver == "nonlinear":
            later, earlier = packed_pairs(getattr(tables, f"order_{way}"))
            expected = getattr(exact, way)[:, later, earlier] * (
                getattr(tables, f"bits_{way}")[:, earlier] > 0
            )
            np.testing.assert_allclose(getattr(tables, f"feedback_{way}"), expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("mode", ["pd-dsb", "iwf"])
@pytest.mark.parametrize(("rows", "window"), [(slice(None), 10**6), (slice(None), 300), (slice(12), 10**6)])
def test_feedback_that_is_out_of_date_is_renewed_and_the_bits_stay(mode, rows, window, monkeypatch):
    monkeypatch.setattr(remeasure, "_WINDOW_ENTRIES", window)
    dpu = Dpu(mode=mode)
    before = dpu.last.tables
    dpu.turn_first_user(rows, 10)
    assert violations(dpu.live.current(), BAND, "nonlinear", before)
    assert not violations(dpu.live.current(), BAND, "nonlinear", before.allocation)
    rewritten = dpu.change()
    assert rewritten.any() and rewritten.sum() == rewritten[rows].sum()
    assert differing(dpu.last.allocation, before.allocation).mean() <= (0.05 if rows.stop else 0)


@pytest.mark.parametrize("rows", [slice(None), slice(12)])
def test_the_reported_margins_count_a_leak_that_is_held(rows):
    dpu = Dpu()
    dpu.turn_first_user(rows, 3)
    dpu.change()
    channel, reported = dpu.live.current(), [dpu.last.margin_up_db, dpu.last.margin_down_db]
    written_db, exact_db = (
        audit(channel, BAND, "nonlinear", each).least_margin_db
        for each in (dpu.last.tables, dpu.last.allocation)
    )
    assert (written_db < exact_db - 0.05).any()
    np.testing.assert_allclose(np.array(reported, float), written_db, atol=0.02)


def test_with_equal_margins_no_leak_is_held_and_the_same_channel_rewrites_nothing():
    dpu = Dpu(profile(margin_db=6.0))
    dpu.live.patch({"tone": CHANNEL.tone, "h_up": CHANNEL.h_up})
    assert not dpu.change().any()
    dpu.turn_first_user(slice(None), 0.3)
    assert dpu.change().any()


def test_a_start_from_older_tables_gets_feedback_for_the_present_channel():
    old = fdxd.solve(CHANNEL, BAND, SolverSettings(**RETAIL)).tables
    channel = altered(CHANNEL, h_up=CHANNEL.h_up * np.exp(1j * np.arange(CHANNEL.lines)))
    first = next(fdxd.iterate(channel, BAND, SolverSettings(**RETAIL), start=old))
    assert violations(channel, BAND, "nonlinear", old) and not violations(
        channel, BAND, "nonlinear", first.tables
    )


def only_line_2(rate_bps, others=np.inf):
    return (others, others, rate_bps, others)


@pytest.mark.parametrize(
    "solver", [{}, {"whole_bits": False}, {"transceiver": "linear"}, {"max_iterations": 9}]
)
def test_a_new_maximum_holds_at_once_and_costs_few_tables_there_and_back(solver):
    dpu = Dpu(**solver)
    free = dpu.last
    most_bps = 0.5 * free.rate_down_bps[2]
    assert dpu.change(max_rate_down_bps=only_line_2(most_bps)).mean() + dpu.rest() <= 4
    assert 0.97 * most_bps < dpu.last.rate_down_bps[2] <= most_bps
    assert sum(dpu.last.rate_up_bps) > sum(free.rate_up_bps)
    assert not dpu.change(max_rate_down_bps=np.inf).any()
    assert dpu.rest() <= 3 and dpu.last.rate_down_bps[2] > 0.8 * free.rate_down_bps[2]


def test_a_maximum_that_binds_nobody_rewrites_nothing_but_every_iteration_is_published():
    dpu = Dpu()
    assert not dpu.change(max_rate_down_bps=only_line_2(10 * dpu.last.rate_down_bps[2])).any()
    assert dpu.rest() == 0 and dpu.last.iteration > 3 and dpu.last.status == "converged"


def test_new_weights_and_minimums_are_reached_in_full_and_are_not_settled_before():
    dpu = Dpu(order="index")
    free = dpu.last
    dpu.change(weights_down=only_line_2(8.0, others=4.0))
    for result in results(dpu.loop):
        dpu.take(result)
        assert not result.settled or result.rate_down_bps != free.rate_down_bps
    fresh = fdxd.solve(CHANNEL, BAND, dpu.setup.settings)
    assert dpu.last.rate_down_bps[2] == pytest.approx(fresh.rate_down_bps[2], rel=0.04)
    dpu.change(min_rate_up_bps=1.2 * max(dpu.last.rate_up_bps))
    assert dpu.last.unmet and dpu.rest() <= 6 and not dpu.last.unmet


def test_small_plans_still_save_power():
    dpu = Dpu()
    free_w = max(dpu.last.power_down_w)
    dpu.change(max_rate_up_bps=0.96e6, max_rate_down_bps=2.4e6)
    dpu.rest()
    assert max(dpu.last.power_down_w) < 0.1 * free_w and min(dpu.last.rate_down_bps) > 0.97 * 2.4e6


@pytest.mark.parametrize("rows", [slice(None), slice(4)])
def test_a_plan_is_written_even_if_updates_leave_no_pause(rows):
    dpu, rng = Dpu(), np.random.default_rng(0)
    free_bps = dpu.last.rate_up_bps[2]
    dpu.change(weights_up=only_line_2(4.0, others=1.0))
    for _ in range(80):
        noise = CHANNEL.noise_down[rows]
        dpu.live.patch(
            {"tone": CHANNEL.tone[rows], "noise_down": noise * rng.uniform(0.98, 1.02, noise.shape)}
        )
        dpu.take(answer(dpu.loop, dpu.live, dpu.setup))
    assert dpu.last.rate_up_bps[2] > 1.15 * free_bps
