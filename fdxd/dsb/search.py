"""Looks for better local optima, tone by tone.

Given the multipliers of the total powers, the tones are independent. So rival solutions are grown on many
tones at once under the present multipliers, and each tone keeps whichever has the highest Lagrangian (16).
"""

from collections.abc import Callable, Generator, Iterator

import numpy as np
from numpy.typing import NDArray

from fdxd.dsb.balanced import balanced_step, expected_gain
from fdxd.dsb.iterate import Iterate
from fdxd.kernels.layout import Indices, take_tones
from fdxd.link.gate import within_mask
from fdxd.link.problem import Problem, column

_ROUNDS = 32  # the most that a tone takes part in after it has changed
_PATIENCE = 16  # rivals in a row that may lose before a tone is left alone
_WIDTH, _COPIES = 4096, 8  # few tones each get several rivals in a round, since width is cheap
_FORCED, _FREE = 2, 6  # a rival's iterations with only its chosen transmitters, and then with all
_PASSES = 2
_MARGIN = 2e-4  # of a tone's weighted rate: a rival that wins by less has found the same optimum
_WORTH_PUBLISHING = 1e-4  # of the whole weighted rate

_UPSTREAM_OFF, _DOWNSTREAM_OFF, _ALL_ON, _NEIGHBOUR, _SWITCHED = range(5)
_OPENING = (_UPSTREAM_OFF, _DOWNSTREAM_OFF, _NEIGHBOUR, _ALL_ON)


def lagrangian(problem: Problem, state: Iterate) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For each tone, scaled into the mask: weighted nats less the price of power, and those nats."""
    factor = within_mask(problem, state.wire)
    noise = state.noise_down(problem) - (1 - factor) * state.fext
    sinrs = state.psd_up * state.gain_up, factor * state.signal / np.maximum(noise, problem.paths.noise_down)
    nats = sum(
        weights * np.log1p(np.minimum(sinr, problem.cap_sinr) / problem.gap)
        for weights, sinr in zip((problem.weights_up, problem.weights_down), sinrs, strict=True)
    )
    price = column(state.level_up) * state.psd_up + column(state.level_down) * factor * state.wire
    return np.sum(nats - price, axis=0, dtype=float), np.sum(nats, axis=0, dtype=float)


class Search:
    """Remembers how far it has got on each tone, so an update undoes the search of its own tones alone."""

    def __init__(self, tones: int) -> None:
        self._rng = np.random.default_rng(0)
        self._rounds, self._tried, self._lost = np.zeros((3, tones), int)

    def forget(self, tones: Indices) -> None:
        self._rounds[tones] = self._tried[tones] = self._lost[tones] = 0

    def explore(self, current: Callable[[], Problem], state: Iterate) -> Iterator[bool]:
        """As `Mode.explore`. `current` gives the problem, whose weights may change after a True."""
        gained = 0.0
        while len(tones := self._open_tones(problem := current())):
            gained += yield from self._round(problem, state, tones)
            if gained > _WORTH_PUBLISHING:
                gained = 0.0
                yield True

    def _open_tones(self, problem: Problem) -> Indices:
        usable = problem.mask[:, : problem.tones].any(axis=0)
        return np.flatnonzero(usable & (self._rounds < _ROUNDS) & (self._lost < _PATIENCE))

    def _round(self, problem: Problem, state: Iterate, tones: Indices) -> Generator[bool, None, float]:
        """Returns what the winners gained, as a share of the weighted rate."""
        copies = int(np.clip(_WIDTH // len(tones), 1, _COPIES))
        tiled = np.tile(tones, copies)
        part = problem.take(tiled)
        yield False
        kinds = self._kinds(self._tried[tiled] + np.arange(len(tiled)) // len(tones))
        forced = part.only(*self._transmitters(problem, state, tiled, kinds))
        rivals = Iterate.zero_forcing(forced)
        rivals.level_up, rivals.level_down = state.level_up, state.level_down
        rivals.diagonal = take_tones(state.diagonal, tiled, padding=1)
        rivals.gain_down = expected_gain(part, rivals)
        borrowers = np.flatnonzero(kinds == _NEIGHBOUR)
        yield False
        rivals.put(borrowers, state, self._neighbours(tiled[borrowers], problem.tones))
        rivals.listen(part)
        for stage in [forced] * _FORCED + [part] * _FREE:
            yield False
            balanced_step(stage, rivals, _PASSES, 0.0, search=False)

        values, nats = lagrangian(problem, state)
        rival_values = np.nan_to_num(lagrangian(part, rivals)[0][: len(tiled)], nan=-np.inf)
        best = rival_values.reshape(copies, -1).argmax(axis=0) * len(tones) + np.arange(len(tones))
        gains = rival_values[best] - values[tones]
        won = gains > _MARGIN * nats[tones] + 1e-6
        state.put(tones[won], rivals, best[won])
        self._rounds[tones] += 1
        self._tried[tones] += copies
        self._lost[tones] += copies
        for offset in (-1, 0, 1):
            self._lost[np.clip(tones[won] + offset, 0, problem.tones - 1)] = 0
        return float(gains[won].sum() / (nats.sum() + 1e-6))

    def _kinds(self, tried: Indices) -> Indices:
        later = np.where(self._rng.random(len(tried)) < 0.4, _NEIGHBOUR, _SWITCHED)
        return np.where(tried < len(_OPENING), np.take(_OPENING, tried, mode="clip"), later)

    def _transmitters(
        self, problem: Problem, state: Iterate, tones: Indices, kinds: Indices
    ) -> NDArray[np.bool_]:
        """Who sends at each rival's start: (direction, line, rival)."""
        sinrs = np.array([state.psd_up * state.gain_up, state.signal / state.noise_down(problem)])
        on = sinrs[:, :, tones] > problem.gap
        on ^= self._rng.random(on.shape) < 0.5 / problem.lines
        way, line = np.divmod(self._rng.integers(2 * problem.lines, size=len(tones)), problem.lines)
        on[way, line, np.arange(len(tones))] ^= True
        on[:, :, kinds != _SWITCHED] = True
        on[0][:, kinds == _UPSTREAM_OFF] = on[1][:, kinds == _DOWNSTREAM_OFF] = False
        return on

    def _neighbours(self, tones: Indices, count: int) -> Indices:
        """Mostly near, now and then far: up to a sixteenth of the band."""
        distance = (max(count / 16, 2) ** self._rng.random(len(tones))).astype(int)
        return np.clip(tones + distance * self._rng.choice([-1, 1], len(tones)), 0, count - 1)
