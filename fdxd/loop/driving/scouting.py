"""Solves a fair problem on a few tones, before all tones are iterated on.

Weights, orders and multipliers belong to the lines, and which direction a tone should go to changes slowly
with frequency. Finding those takes dozens of iterations. With them, one on all tones comes within 1%.
"""

from itertools import islice

import numpy as np

from fdxd.loop.live_problem import LiveProblem
from fdxd.model.frozen import altered
from fdxd.problem.gate import check
from fdxd.problem.offers import Scouted
from fdxd.problem.problem import Problem, UtilityCurve
from fdxd.problem.slices import Slices

_TONES = 64
_LEAST_SAVING = 8  # times as many tones
_FIRST_STEPS, _LATER_STEPS = 8, 3  # the latter after anything that moves the optimum
_SEARCH_SLICES = 40


def is_worth_scouting(live: LiveProblem) -> bool:
    """Minimum rates are left out: a few tones cannot tell whether one is within reach."""
    utility = live.service.utility
    return utility.fair and not utility.has_minimum and live.configured.tones >= _LEAST_SAVING * _TONES


def scouting(live: LiveProblem, follower: Scouted) -> Slices[None]:
    """Move the service's weights and the orders of `live` with a second mode, for the first to follow."""
    whole, plan, share = live.configured, live.plan, _TONES / live.configured.tones
    part = whole.part(((np.arange(_TONES) + 0.5) / share).astype(int), whole.budgets * share)

    def steered() -> Problem:
        bend = (problem := live.steer(part)).bend
        return altered(problem, bend=bend and UtilityCurve(bend.at_nats * share, bend.curvature / share))

    scout = type(follower)(steered().lent(), plan.mode_settings, None)

    def steps(count: int) -> Slices[None]:
        for _ in range(count):
            yield
            scout.update((problem := steered()).lent(), np.empty(0, int))
            bits = check(problem, scout.step()).bits / share
            live.service.adapt(whole, bits, bits, hurry=True)

    yield from steps(_FIRST_STEPS)
    yield from live.ordering.trying_rules(scout)
    yield from steps(_LATER_STEPS)
    for has_found in islice(scout.explore(), _SEARCH_SLICES if plan.settings.search else 0):
        yield from steps(_LATER_STEPS if has_found else 0)
        yield
    yield from steps(_LATER_STEPS)
    follower.follow(scout, (np.arange(whole.tones) * share).astype(int))
