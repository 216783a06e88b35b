"""`fdxd compare` under the fair objective and maximum rates."""

import numpy as np
import pytest
from rich.console import Console

from fdxd.config import Config
from fdxd_tools.studies import comparison
from support import PROFILE, binder


def compared(channel, **solver):
    config, console = Config(PROFILE).with_solver(**solver), Console(width=200)
    found = comparison.schemes(channel, config, Console(quiet=True))
    with console.capture() as printed:
        console.print(comparison.table(found, config))
    return {scheme.name: scheme for scheme in found}, printed.get()


def test_fair_tdd_shares_its_time_by_the_weights_and_is_judged_by_the_fair_mean():
    found, printed = compared(binder(), objective="fair", weights_down=3.0)
    tdd = found["TDD, pd-dsb"]
    assert tdd.rates.sum(axis=1) / tdd.alone.sum(axis=1) == pytest.approx([0.25, 0.75])
    ours, theirs = (np.log(each.rates).mean(axis=1) @ [0.25, 0.75] for each in (found["FDX, pd-dsb"], tdd))
    assert ours > theirs and f"{np.exp(ours - theirs) - 1:+.1%}" in printed and "fair mean" in printed


@pytest.mark.parametrize("objective", ["sum", "fair"])
def test_small_plans_are_met_by_tdd_too(objective):
    found, printed = compared(binder(), objective=objective, max_rate_up_bps=1e6, max_rate_down_bps=3e6)
    for name in ("FDX, pd-dsb", "TDD, pd-dsb", "TDD, zf"):
        assert found[name].rates == pytest.approx(np.repeat([[1e6], [3e6]], 4, axis=1), rel=0.01)
    assert "8 of the first row's 8 rates are at their maximum" in printed
