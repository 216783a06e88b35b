"""Chooses the decoding and encoding orders of non-linear transceivers.

The last line to be decoded hears no crosstalk, so the highest weight goes there. By duality the same line is
encoded first downstream, where its beam need spare nobody. That rule is exact only without a gap or a cap,
and no rule of thumb won on every binder. So it gives the first order, and a mode's trials improve it.
"""

from collections.abc import Generator, Iterator

import numpy as np

from fdxd.kernels import quadratic
from fdxd.kernels.layout import Indices
from fdxd.model.allocation import Allocation
from fdxd.problem.blame import in_the_mode
from fdxd.problem.mode import Mode
from fdxd.problem.offers import Orders, TriesOrders
from fdxd.problem.paths import Paths
from fdxd.problem.problem import ByUser, Problem
from fdxd.problem.setup import Setup

_STRENGTH_TONES = 32
_TYPICAL_PSD = 10.0  # pW/Hz
_MOVED_LINES = 10  # each is tried first and last
_STEP_GAIN = 5e-5  # of the weighted rate: what a candidate must add to the best so far
_WORTH_A_CHANGE = 5e-4  # and what the best must add to the present orders
_NEW_CHANNEL_DB = 3.0  # a line's mean SNR must move this far before the orders are questioned


def _strengths_db(paths: Paths) -> ByUser:
    """Each line's mean SNR with no crosstalk."""
    few = paths.take(np.arange(0, paths.tones, -(-paths.tones // _STRENGTH_TONES)))
    up = quadratic(few.up, 1 / few.noise_up_psd())
    down = quadratic(few.down, 1.0) / few.noise_down
    gains = np.array([up, down], float)
    return 10 * np.log10(1 + _TYPICAL_PSD * gains[:, :, : few.tones]).mean(axis=2)


def _by_rule(weights: ByUser, strengths: ByUser) -> Orders:
    """Among equal weights the weakest line comes last, where nobody disturbs it."""
    return np.lexsort((-strengths[0], weights[0])), np.lexsort((-strengths[1], -weights[1]))


def _candidates(
    weights: ByUser, strengths: ByUser, best: list[Indices], moved_lines: int
) -> Iterator[tuple[int, Indices]]:
    """A direction and an order for it. `best` is read anew for each."""
    for way in (1, 0):
        for keys in (strengths, -strengths):
            yield way, _by_rule(weights, keys)[way]
            yield way, np.argsort(keys[way])
    for line in np.random.default_rng(0).permutation(weights.shape[1])[:moved_lines]:
        for way in (1, 0):
            for place in (0, weights.shape[1] - 1):
                yield way, np.insert(best[way][best[way] != line], place, line)


def _by_trial(
    mode: TriesOrders,
    present: Orders,
    weights: ByUser,
    strengths: ByUser,
    moved_lines: int = _MOVED_LINES,
) -> Generator[None, None, Orders]:
    """Clearly better orders than the present ones, or those."""
    with in_the_mode():
        appraise = mode.order_trial()
        first, rate = yield from appraise(present)
    best = list(present)
    record = first
    tried = {np.array(present).tobytes()}
    for way, order in _candidates(weights, strengths, best, moved_lines):
        orders = (best[0], order) if way else (order, best[1])
        key = np.array(orders).tobytes()
        if key in tried:
            continue
        tried.add(key)
        with in_the_mode():
            merit, _ = yield from appraise(orders)
        if merit > record + _STEP_GAIN * rate:
            record = merit
            best[way] = order
    return (best[0], best[1]) if record > first + _WORTH_A_CHANGE * rate else present


class Ordering:
    """Lasts across updates, so that the orders do not flap."""

    _weights: ByUser  # as configured
    _strengths: ByUser  # each line's mean SNR in dB, when the orders were last questioned

    def __init__(self, start: Allocation | None) -> None:
        self.orders: Orders | None = None  # None: by index, or a linear transceiver
        self._inherited: Orders | None = None  # those of the allocation to go on from, until they are used
        self._tried_under: object = None  # all that the last trial depended on, but the channel
        self._is_trial_due = False  # whether that has changed since
        self._trial: Generator[None, None, Orders] | None = None  # the trial that is under way
        if start is not None:
            self._inherited = start.order_up.astype(int), start.order_down.astype(int)

    @property
    def on_trial(self) -> bool:
        return self._trial is not None

    def take_as_tried(self) -> None:
        """Hold no trial of the present orders until a change questions them."""
        self._is_trial_due = False

    def call_for_trial(self) -> None:
        """Hold a trial of orders at the next chance, as the weights have moved far."""
        self._is_trial_due = True

    def configure(self, problem: Problem, setup: Setup) -> None:
        """Take a new plan, or other lines."""
        settings = setup.settings
        weights = settings.both_ways("weights_{}", problem.lines)
        if settings.order == "index" or problem.up.order is None:
            self.orders = None
            self._trial = None
        elif self.orders is None or not np.array_equal(weights, self._weights):
            self._strengths = _strengths_db(problem.paths)
            self._tried_under = None
            self.orders = self._inherited or _by_rule(weights, self._strengths)
        conditions = (
            problem.paths.active.tolist(),
            settings.min_rate_up_bps,
            settings.min_rate_down_bps,
            setup.profile,
            setup.mode,
            settings.objective,
        )
        if conditions != self._tried_under:
            self._is_trial_due = True
            self._trial = None
        self._tried_under = conditions
        self._weights = weights
        self._inherited = None

    def trying_rules(self, mode: Mode) -> Generator[None]:
        """A short trial of the rules of thumb alone. The whole trial stays due."""
        if self.orders is not None and isinstance(mode, TriesOrders):
            weights = mode.problem.weights
            self.orders = yield from _by_trial(mode, self.orders, weights, self._strengths, 0)

    def reconsider(self, mode: Mode) -> bool:
        """Question the orders, or go on with their trial for one slice. Returns whether they changed."""
        before = self.orders
        if before is None:
            return False
        if self._trial is None:
            self._question(mode, before)
        else:
            try:
                next(self._trial)
            except StopIteration as ended:
                self.orders = ended.value
                self._trial = None
        return not np.array_equal(np.array(self.orders), np.array(before))

    def _question(self, mode: Mode, present: Orders) -> None:
        problem = mode.problem
        strengths = np.where(problem.paths.active, _strengths_db(problem.paths), self._strengths)
        has_moved = abs(strengths - self._strengths).max() > _NEW_CHANNEL_DB
        if isinstance(mode, TriesOrders) and (has_moved or self._is_trial_due):
            self._trial = _by_trial(mode, present, problem.weights, strengths)
        elif has_moved:
            self.orders = _by_rule(self._weights, strengths)
        else:
            return
        self._strengths = strengths
        self._is_trial_due = False
