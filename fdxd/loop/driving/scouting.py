"""Solves a fair problem on a few tones, before all tones are iterated on.

Weights, orders and multipliers belong to the lines, and which direction a tone should go to changes slowly
with frequency. Finding those takes dozens of iterations. With them, one on all tones comes within 1%.
"""

from itertools import islice

import numpy as np

from fdxd.loop.posing.live_problem import LiveProblem
from fdxd.model.frozen import altered
from fdxd.problem.blame import in_the_mode, slices_in_the_mode
from fdxd.problem.gate import check
from fdxd.problem.offers import Scouted
from fdxd.problem.problem import Problem, UtilityCurve
from fdxd.problem.slices import Slices

_TONES = 64
_LEAST_SAVING = 8  # times as many tones
_FIRST_STEPS = 8
_LATER_STEPS = 3  # after anything that moves the optimum
_SEARCH_SLICES = 40


def is_worth_scouting(live: LiveProblem) -> bool:
    """Whether a cold start should scout. A few tones cannot tell if a minimum rate is within reach."""
    utility = live.steering.utility
    return utility.fair and not utility.has_minimum and live.configured.tones >= _LEAST_SAVING * _TONES


def scouting(live: LiveProblem, follower: Scouted) -> Slices[None]:
    """Move the weights and the orders of `live` with a second mode, for the first to follow."""
    whole = live.configured
    setup = live.setup
    share = _TONES / whole.tones
    part = whole.part(((np.arange(_TONES) + 0.5) / share).astype(int), whole.budgets * share)

    def steered() -> Problem:
        problem = live.steer(part)
        if problem.bend is None:
            return problem
        curve = UtilityCurve(problem.bend.at_nats * share, problem.bend.curvature / share)
        return altered(problem, bend=curve)

    first = steered().lent()
    with in_the_mode():
        scout = type(follower)(first, setup.mode_settings, None)

    def steps(count: int) -> Slices[None]:
        for _ in range(count):
            yield
            problem = steered()
            with in_the_mode():
                scout.update(problem.lent(), np.empty(0, int))
                proposal = scout.step()
            checked = check(problem, proposal)
            live.steering.adapt(whole, checked.bits / share, checked.gross_bits / share)

    yield from steps(_FIRST_STEPS)
    yield from live.ordering.trying_rules(scout)
    yield from steps(_LATER_STEPS)
    if setup.settings.search:
        with in_the_mode():
            search = slices_in_the_mode(scout.explore())
        for has_found in islice(search, _SEARCH_SLICES):
            if has_found:
                yield from steps(_LATER_STEPS)
            yield
    yield from steps(_LATER_STEPS)
    with in_the_mode():
        follower.follow(scout, (np.arange(whole.tones) * share).astype(int))
