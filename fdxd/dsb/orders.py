"""Chooses the decoding and encoding orders of non-linear transceivers.

The last line to be decoded hears no crosstalk, so the highest weight goes there. By duality the same line is
encoded first downstream, where its beam need spare nobody. That rule is exact only without a gap or a cap,
and no rule of thumb won on every binder. So it gives the first order, and trials on a few tones improve it.
"""

import copy
from collections.abc import Generator, Iterator

import numpy as np

from fdxd.dsb.balanced import balanced_step
from fdxd.dsb.iterate import Iterate
from fdxd.dsb.search import lagrangian
from fdxd.kernels.layout import Indices
from fdxd.link.problem import Problem, Table
from fdxd.model.channel import Channel

Orders = tuple[Indices, Indices]

_STRENGTH_TONES, _TRIAL_TONES = 32, 256
_TYPICAL_PSD_W_HZ = 1e-11
_TRIAL_ITERATIONS, _TRIAL_PASSES = 8, 2
_MOVED_LINES = 10  # each is tried first and last
_STEP_GAIN, _WORTH_A_CHANGE = 5e-5, 5e-4  # of the weighted rate


def strengths_db(channel: Channel) -> Table:
    """Each line's mean SNR with no crosstalk."""
    rows = slice(None, None, -(-channel.tones // _STRENGTH_TONES))
    noise_up = channel.noise_up_w_hz[rows]
    up = (abs(channel.h_up[rows]) ** 2 / np.maximum(noise_up, 1e-30)[:, :, None]).sum(axis=1)
    down = (abs(channel.h_down[rows]) ** 2).sum(axis=2) / np.maximum(channel.noise_down[rows], 1e-30)
    return 10 * np.log10(1 + _TYPICAL_PSD_W_HZ * np.array([up, down])).mean(axis=1)


def by_rule(weights: Table, strengths: Table) -> Orders:
    """Among equal weights the weakest line comes last, where nobody disturbs it."""
    return np.lexsort((-strengths[0], weights[0])), np.lexsort((-strengths[1], -weights[1]))


def _candidates(weights: Table, strengths: Table, best: list[Indices]) -> Iterator[tuple[int, Indices]]:
    """A direction and an order for it. `best` is read anew for each."""
    for way in (1, 0):
        for keys in (strengths, -strengths):
            yield way, by_rule(weights, keys)[way]
            yield way, np.argsort(keys[way])
    for line in np.random.default_rng(0).permutation(weights.shape[1])[:_MOVED_LINES]:
        for way in (1, 0):
            for place in (0, weights.shape[1] - 1):
                yield way, np.insert(best[way][best[way] != line], place, line)


def by_trial(problem: Problem, state: Iterate, strengths: Table) -> Generator[None, None, Orders | None]:
    """Clearly better orders than the problem's, if it finds any. Yields after each iteration of a trial."""
    assert problem.up.order is not None and problem.down.order is not None
    tones = np.unique(np.linspace(0, problem.tones - 1, _TRIAL_TONES).astype(int))
    part, start, tried = problem.take(tones), state.take(tones), set()

    def appraise(orders: list[Indices]) -> Generator[None, None, tuple[float, float]]:
        tried.add(np.array(orders).tobytes())
        ordered, trial = part.ordered(*orders), copy.copy(start)  # moves write to none of its arrays
        trial.listen(ordered)
        for _ in range(_TRIAL_ITERATIONS):
            yield
            balanced_step(ordered, trial, _TRIAL_PASSES, 0.0, search=False)
        values, nats = lagrangian(ordered, trial)
        return values.sum(), nats.sum()

    best = [problem.up.order, problem.down.order]
    present, nats = yield from appraise(best)
    record, weights = present, np.array([problem.up.weights, problem.down.weights])
    for way, order in _candidates(weights, strengths, best):
        orders = [best[0], order] if way else [order, best[1]]
        if np.array(orders).tobytes() not in tried:
            value = (yield from appraise(orders))[0]
            if value > record + _STEP_GAIN * nats:
                record, best[way] = value, order
    return (best[0], best[1]) if record > present + _WORTH_A_CHANGE * nats else None
