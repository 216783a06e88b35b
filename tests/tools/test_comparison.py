"""`fdxd compare` under the fair objective and maximum rates."""

import numpy as np
import pytest
from rich.console import Console

from fdxd import SolverSettings, solve
from fdxd.config import Config
from fdxd_tools import comparison
from support import PROFILE, altered, binder, profile


def compared(channel, limits=PROFILE, **solver):
    config, console = Config(limits).with_solver(**solver), Console(width=200)
    found = comparison.schemes(channel, config, Console(quiet=True))
    with console.capture() as printed:
        console.print(comparison.table(found, channel, config))
    return {scheme.name: scheme for scheme in found}, printed.get()


def test_tdd_has_the_profiles_frame_and_is_judged_by_the_fair_mean():
    found, printed = compared(binder(), objective="fair", weights_down=3.0)
    tdd = found["TDD, pd-dsb"]
    assert tdd.rates.sum(axis=1) / tdd.alone.sum(axis=1) == pytest.approx([7 / 35, 28 / 35])
    ours, theirs = (np.log(each.rates).mean(axis=1) @ [0.25, 0.75] for each in (found["FDX, pd-dsb"], tdd))
    assert ours > theirs and f"{np.exp(ours - theirs) - 1:+.1%}" in printed and "fair mean" in printed


@pytest.mark.parametrize("objective", ["sum", "fair"])
def test_small_plans_are_met_by_tdd_too(objective):
    found, printed = compared(binder(), objective=objective, max_rate_up_bps=1e6, max_rate_down_bps=3e6)
    for name in ("FDX, pd-dsb", "TDD, pd-dsb", "TDD, zf"):
        assert found[name].rates == pytest.approx(np.repeat([[1e6], [3e6]], 4, axis=1), rel=0.01)
    assert "8 of the first row's 8 rates are at their maximum" in printed


def test_each_line_gets_its_net_gain_over_the_tdd_that_a_daemon_would_run():
    limits, channel = profile(duplex="tdd", downstream_symbols=20, trellis=True, efficiency=0.9), binder()
    found, printed = compared(channel, limits, objective="fair", search=False)
    now = solve(channel, limits, SolverSettings(objective="fair", search=False))
    full = found["FDX, pd-dsb"].rates
    row = next(line.split() for line in printed.splitlines() if line.startswith("2 "))
    assert row[4:] == [
        f"{now.rate_down_bps[2] / 1e6:.1f}",
        f"{full[1, 2] / 1e6:.1f}",
        f"{full[1, 2] / now.rate_down_bps[2] - 1:+.1%}",
    ]
    assert "Rates are net" in printed and "too hopeful" not in printed


def test_a_gain_without_next_is_called_too_hopeful():
    channel = binder((30, 40))
    assert "too hopeful" in compared(altered(channel, h_next=0 * channel.h_next), search=False)[1]
