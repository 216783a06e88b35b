import numpy as np
import pytest

from fdxd import SolverSettings
from fdxd.loop.loop import Loop
from fdxd.problem.setup import Setup
from support import altered, assert_feasible, binder, profile

TRUE = binder()
LEAST = np.zeros((2, TRUE.tones, 4), int)
LEAST[0, 2:12:2, 0] = LEAST[1, 4:16:3, 0] = LEAST[1, 4:10, 3] = 2
LEAST[0, 8:14, 2] = 4
CHANGES = [
    {"max_rate_down_bps": 2e6, "max_rate_up_bps": 2e6},
    {"objective": "sum", "weights_down": 0.1},
    {"weights_up": [0, 1, 0, 1], "weights_down": 9},
    {"mode": "co-asb"},
    {"mode": "iwf"},
    {"mode": "zf"},
    {"transceiver": "linear"},
    {"objective": "fair"},
]


@pytest.mark.parametrize(
    ("whole_bits", "keys"),
    [
        (True, {"min_margin_db": 5, "modulo": True}),
        (True, {"min_margin_db": 5, "duplex": "tdd", "trellis": True}),
        (False, {}),
    ],
)
def test_every_allocation_keeps_them_through_a_mix_of_plans_modes_and_lines(whole_bits, keys):
    limits, loop, rng = profile(margin_db=6, **keys), Loop(), np.random.default_rng(0)
    for index in rng.permutation(2 * len(CHANGES)):
        solver = {"whole_bits": whole_bits, "search": False, "max_iterations": 12}
        settings = SolverSettings(**solver | CHANGES[index % len(CHANGES)])
        active = [True, rng.random() < 0.6, True, True]
        channel = altered(TRUE, active, min_bits_up=LEAST[0], min_bits_down=LEAST[1])
        loop.change(channel, Setup.of(limits, settings, {}))
        while not loop.resting:
            if result := loop.step():
                assert not result.fault and not result.unmet, settings
                assert (np.array([result.tables.bits_up, result.tables.bits_down]) >= LEAST).all()
                last = result
        assert_feasible(channel, last.tables, limits, settings.transceiver, settings)
