"""The channel and the setup as the problem to solve, kept up to date."""

from typing import NamedTuple

import numpy as np

from fdxd.loop.deciding.machine import News
from fdxd.loop.posing.orders import Ordering
from fdxd.loop.selling.steering import Steering
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.live import ChangedTones
from fdxd.problem.offers import Orders
from fdxd.problem.paths import Paths
from fdxd.problem.problem import ByUser, Problem
from fdxd.problem.setup import Setup

# Where tones are held, the mode leaves this share of each budget, so that a few can be rewritten alone.
_RESERVE = 0.005


def _news_between(old_setup: Setup, old: Problem, setup: Setup, new: Problem) -> News:
    if old_setup.settings.transceiver != setup.settings.transceiver:
        return News.EVERYTHING
    weights = (old.weights_up, new.weights_up), (old.weights_down, new.weights_down)
    if any(((now > 0) & (before == 0)).any() for before, now in weights):
        return News.NEWCOMERS
    was, now = old.paths, new.paths
    same_lines = np.array_equal(was.active, now.active) and np.array_equal(was.training, now.training)
    if not (same_lines and np.array_equal(was.min_bits, now.min_bits)):  # type: ignore[arg-type]
        return News.LINES
    same_masks = np.array_equal(old.up.mask, new.up.mask) and np.array_equal(old.down.mask, new.down.mask)
    if not same_masks:
        return News.SETUP
    if setup == old_setup:
        return News.VALUES
    has_leavers = any(((now == 0) & (before > 0)).any() for before, now in weights)
    return News.PLAN if setup.differs_only_in_service(old_setup) and not has_leavers else News.SETUP


def _lengths_in_use(paths: Paths) -> object:
    """The same object for as long as the electrical lengths, and with them the upstream masks, stay."""
    return None if paths.lengths is None else paths.lengths.in_use_db


class _Steered(NamedTuple):
    version: int  # of the steering
    orders: Orders | None  # of the ordering
    problem: Problem  # with both


class LiveProblem:
    """Owns the solver's copy of the channel, and the weights and orders that steer it, for one binder."""

    configured: Problem  # with the configured weights, the lines in index order, and the reserve kept back
    budgets: ByUser  # each line's whole budget, in pW/Hz summed over the tones
    has_band: bool  # whether any line's least margin is below its target, so that tones may be held
    _steered: _Steered | None  # the last result of `steered`

    def __init__(self, channel: Channel, setup: Setup, start: Allocation | None) -> None:
        self.tone = channel.tone  # the tones' indices
        self.setup = setup  # the profile and the settings
        self.steering = Steering(channel.lines)  # chooses the weights
        self.ordering = Ordering(start)  # chooses the decoding and encoding orders
        self._configure(Paths.of(channel, setup.profile))

    def fits(self, channel: Channel) -> bool:
        """Whether the channel has the same tones and lines."""
        same_tones = channel.tone is self.tone or np.array_equal(channel.tone, self.tone)
        return same_tones and channel.lines == self.configured.lines

    def _configure(self, paths: Paths) -> None:
        problem = Problem.of(paths, self.tone, self.setup.profile, self.setup.settings)
        self.budgets = problem.budgets
        self.has_band = bool((problem.up.least_gap < problem.up.gap).any())
        usable = self.budgets * (1 - _RESERVE) if self.has_band else self.budgets
        self.configured = problem.with_budgets(*usable)
        self.ordering.configure(self.configured, self.setup)
        self.steering.configure(self.configured, self.setup)
        self._steered = None

    def take_in(self, channel: Channel, setup: Setup, changes: ChangedTones | None) -> News:
        """Copy what has changed. Returns what is new beyond the values that `changes` lists."""
        paths = self.configured.paths
        same_setup = setup is self.setup or setup == self.setup
        same_profile = same_setup or setup.profile == self.setup.profile
        lengths = _lengths_in_use(paths)
        if changes is None or not same_profile:
            paths = Paths.of(channel, setup.profile, paths.lengths if same_profile else None)
        elif changes:
            paths.put(channel, changes)
        if changes != {}:
            self.steering.note_update()
        if same_setup and paths is self.configured.paths and lengths is _lengths_in_use(paths):
            return News.NONE
        old_problem = self.steered()
        old_setup = self.setup
        self.setup = setup
        self._configure(paths)
        return _news_between(old_setup, old_problem, setup, self.steered())

    def renew(self) -> None:
        """Forget the weights and orders that were found."""
        self.steering = Steering(self.configured.lines)
        self.ordering = Ordering(None)
        self._configure(self.configured.paths)

    def steer(self, problem: Problem) -> Problem:
        """The problem with the present weights and orders."""
        problem = self.steering.steer(problem)
        orders = self.ordering.orders
        return problem.ordered(*orders) if orders else problem

    def steered(self) -> Problem:
        """The whole problem after `steer`; one object until weights or orders change."""
        version = self.steering.version
        orders = self.ordering.orders
        if self._steered is None or self._steered.version != version or self._steered.orders is not orders:
            self._steered = _Steered(version, orders, self.steer(self.configured))
        return self._steered.problem
