"""What FDX-PD-DSB would make of other decoding and encoding orders, tried on a few tones."""

import copy
from collections.abc import Callable

import numpy as np

from fdxd.dsb.balanced import balanced_step
from fdxd.dsb.iterate import Iterate
from fdxd.dsb.search import worth
from fdxd.problem.offers import Appraisal, Orders
from fdxd.problem.problem import Problem

_TONES, _ITERATIONS, _PASSES = 256, 8, 2


def order_trial(problem: Problem, state: Iterate) -> Callable[[Orders], Appraisal]:
    """As `TriesOrders.order_trial`. The merit is the Lagrangian under the present multipliers."""
    tones = np.unique(np.linspace(0, problem.tones - 1, _TONES).astype(int))
    part, start = problem.take(tones), state.take(tones)

    def appraise(orders: Orders) -> Appraisal:
        ordered, trial = part.ordered(*orders), copy.copy(start)  # moves write to none of its arrays
        trial.listen(ordered)
        for _ in range(_ITERATIONS):
            yield
            balanced_step(ordered, trial, _PASSES, 0.0, search=False)
        values, nats, _ = worth(ordered, trial)
        return values.sum(), nats.sum()

    return appraise
