"""Protects the other users while newcomers join.

On its way to the new optimum a mode may take far more from a user than it will in the end. So until it has
got there, only as many of its tones go in force as leave every user most of the rate that it had.
"""

import numpy as np

from fdxd.loop.in_force.books import InForce
from fdxd.problem.gate import Checked, check
from fdxd.problem.mode import Proposal
from fdxd.problem.problem import ByUser, Problem
from fdxd.problem.spread import evenly_spread

_AIM = 0.9  # of the rate before
_LEAST = 0.87  # likewise; a mixture of tones lands near its aim, not on it
_MOST_UPDATES = 200
_NEW_CHANNEL = 0.97  # of the total rate before: below it, the channel has moved too far for the comparison


class RateFloors:
    """What each user carried when the newcomers came, and the best allocation that this has kept back."""

    def __init__(self, bits: ByUser) -> None:
        """`bits` is what each user carries before the newcomers have any."""
        self.withheld: InForce | None = None  # the best that broke a floor, on the present channel
        self._before = bits  # per symbol, (direction, line)
        self._updates = 0  # since the newcomers came

    def end_with_update(self, in_force: InForce) -> bool:
        """Count an update, and say whether the floors should go. Without updates they go at rest."""
        self._updates += 1
        self.withheld = None  # that was gated on the channel before
        has_moved = in_force.totals.bits.sum() < _NEW_CHANNEL * self._before.sum()
        return bool(has_moved or self._updates >= _MOST_UPDATES)

    def allow(self, bits: ByUser, in_force: InForce) -> bool:
        """Whether these bits leave every user its floor, or at least what it has."""
        return bool((bits >= np.minimum(_LEAST * self._before, in_force.totals.bits)).all())

    def tempered(self, problem: Problem, checked: Checked, bits: ByUser, in_force: InForce) -> Checked | None:
        """Mix `checked`, which would carry `bits`, on an even spread of tones with `in_force` on the rest."""
        now = in_force.totals.bits
        aim = _AIM * self._before
        share = np.where(bits < np.minimum(aim, now), (now - aim) / (now - bits), 1).min()
        tones = evenly_spread(problem.tones, share)
        if not len(tones) or not in_force.has_orders_of(problem):
            return None
        mixed = Proposal.of(in_force.tables.whole())
        new = checked.proposal
        assert mixed.filters is not None
        mixed.psd_up[:, tones] = new.psd_up[:, tones]
        mixed.psd_down[:, tones] = new.psd_down[:, tones]
        mixed.beams.put(tones, new.beams, tones)
        mixed.filters.put(tones, checked.filters, tones)
        return check(problem, mixed)
