"""Looks for better local optima, tone by tone.

Given the multipliers of the total powers, the tones are independent. So rival solutions are grown on many
tones at once under the present multipliers, and each tone keeps whichever has the highest Lagrangian (16).
"""

from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.dsb.balanced import balanced_step, expected_gain
from fdxd.dsb.iterate import Iterate
from fdxd.kernels import Spectrum
from fdxd.kernels.layout import Indices
from fdxd.problem.problem import ByUser, Problem, UtilityCurve, column
from fdxd.problem.spread import spread_rank

_PATIENCE = 16  # rivals in a row that may lose before a tone is left alone
_RIVALS_IN_ALL, _RIVALS = 2**17, (32, 256)  # for all tones after a change; the least and most for one
_SLICE_ENTRIES, _WIDTHS = 60_000, (64, 1024)  # rivals times lines squared, so that an update waits little
_COPIES = 8  # few tones each get several rivals in a round
_NEW_CHANNEL_BITS = 0.5  # for each user, on average: a tone that has moved less keeps its search
_NEW_WEIGHT = 0.02  # as a share
_FORCED, _FREE = 2, 6  # a rival's iterations with only its chosen transmitters, and then with all
_PASSES = 2
_MARGIN = 2e-4  # of a tone's weighted rate: a rival that wins by less has found the same optimum
_WORTH_PUBLISHING = 1e-4  # of the whole weighted rate
_STRETCH = 8192  # rivals, by whose gains the search is judged; two for each of G.fast's tones
_DWINDLED = 3e-4  # of the whole weighted rate: after a stretch that gains less, the search ends

_UPSTREAM_OFF, _DOWNSTREAM_OFF, _ALL_ON, _NEIGHBOUR, _SWITCHED = range(5)
_OPENING = (_UPSTREAM_OFF, _DOWNSTREAM_OFF, _NEIGHBOUR, _ALL_ON)


def _nats(problem: Problem, state: Iterate) -> tuple[NDArray[np.float32], Spectrum]:
    """Scaled into the mask: each user's nats (direction, line, tone), and the downstream PSD on the wire."""
    factor = np.fmin.reduce(problem.down.mask / state.wire, axis=0, initial=1)  # as the gate would scale
    noise = state.noise_down(problem) - (1 - factor) * state.fext
    sinrs = state.psd_up * state.gain_up, factor * state.signal / np.maximum(noise, problem.paths.noise_down)
    return np.log1p(
        np.minimum(sinrs, column(problem.up.cap_sinr)) / column(problem.up.gap)
    ), factor * state.wire


class Worth(NamedTuple):
    lagrangian: NDArray[np.float64]  # for each tone: weighted nats less the price of power
    weighted_nats: NDArray[np.float64]
    nats: NDArray[np.float32]  # (direction, line, tone)


def worth(problem: Problem, state: Iterate) -> Worth:
    nats, wire = _nats(problem, state)
    weighted = (problem.weights_up * nats[0] + problem.weights_down * nats[1]).sum(axis=0, dtype=float)
    price = column(state.level_up) * state.psd_up + column(state.level_down) * wire
    return Worth(weighted - price.sum(axis=0, dtype=float), weighted, nats)


def _worth_adopting(
    bend: UtilityCurve, nats: ByUser, gains: NDArray[np.float64], moves: NDArray[np.float32]
) -> Indices:
    """The rivals that raise a concave utility, one at a time. `moves` is the change in each user's nats.

    The weighted sum alone would flip all tones at once, since most are worth about the same either way.
    """
    curvature, moves = bend.curvature.ravel(), moves.reshape(nats.size, -1).T.astype(float)
    excess, own = (nats - bend.at_nats).ravel(), gains - moves**2 @ curvature / 2
    size, adopted = abs(moves).sum(axis=1) + 1e-30, []
    for _ in range(len(gains)):
        net = own - moves @ (curvature * excess)
        if net[best := int((net / size).argmax())] <= 0:
            break
        adopted.append(best)
        excess, own[best] = excess + moves[best], -np.inf
    return np.array(adopted, int)


def _fingerprint(problem: Problem, state: Iterate, tones: Indices) -> NDArray[np.float32]:
    """For each user on these tones, in bits: what it gets, and what it could get at its mask."""
    noise, mask = problem.paths.noise_down[:, tones], problem.mask[:, tones]
    gain_up, gain_down = state.gain_up[:, tones], state.gain_down[:, tones] * state.diagonal[:, tones]
    sinrs = (
        gain_up * state.psd_up[:, tones],
        gain_up * mask,
        state.signal[:, tones] / noise,
        gain_down * mask / noise,
    )
    return np.log2(1 + np.vstack(sinrs) / problem.gap)


class Search:
    """Remembers how far it has got on each tone, and begins a tone anew only once it has really changed."""

    def __init__(self, problem: Problem) -> None:
        self._rng = np.random.default_rng(0)
        self._tried, self._lost = np.zeros((2, problem.tones), int)
        self._touched = np.zeros(problem.tones, bool)
        self._reweighed = np.zeros(problem.tones, bool)  # these get a rival for the other direction
        self._searched_at = np.zeros((4 * problem.lines, problem.tones), np.float32)
        self._weights = problem.weights
        self._stretch_rivals = 0  # since the search was last judged
        self._stretch_gain = 0.0  # as a share of the weighted rate, likewise

    def touch(self, tones: Indices) -> None:
        """Their channel was updated, perhaps only by the jitter of a measurement."""
        self._touched[tones] = True

    def explore(self, current: Callable[[], Problem], state: Iterate) -> Iterator[bool]:
        """As `Mode.explore`. `current` gives the problem, which may change at any yield, as may `state`."""
        gained = 0.0
        while len(tones := self._open_tones(current(), state)):
            gain = yield from self._round(current, state, tones)
            self._end_if_dwindled(gain)
            gained += gain
            if gained > _WORTH_PUBLISHING:
                gained = 0.0
                yield True

    def _end_if_dwindled(self, gain: float) -> None:
        """Book a round's gain. After a poor stretch, leave the tones alone that have had their opening."""
        self._stretch_gain += gain
        if self._stretch_rivals >= _STRETCH:
            if self._stretch_gain < _DWINDLED:
                self._lost[self._tried >= len(_OPENING)] = _PATIENCE
            self._stretch_rivals = 0
            self._stretch_gain = 0.0

    def _open_tones(self, problem: Problem, state: Iterate) -> Indices:
        """Those with the fewest rivals so far come first, and among them any few span the band."""
        if not np.allclose(problem.weights, self._weights, rtol=_NEW_WEIGHT, atol=0):
            # Weights that follow the rates move often, and mostly shift which direction wins a tone.
            self._weights, self._reweighed[:] = problem.weights, problem.bend is not None
            if problem.bend is None:
                self._tried[:] = self._lost[:] = 0
        touched = np.flatnonzero(self._touched & (self._tried > 0))
        moved_bits = abs(_fingerprint(problem, state, touched) - self._searched_at[:, touched]).sum(axis=0)
        changed = touched[moved_bits > _NEW_CHANNEL_BITS * 2 * problem.lines]
        self._tried[changed] = self._lost[changed] = 0
        self._touched[:] = False
        usable = problem.mask[:, : problem.tones].any(axis=0)
        most = np.clip(_RIVALS_IN_ALL // problem.tones, *_RIVALS)
        tones = np.flatnonzero(usable & (self._reweighed | ((self._tried < most) & (self._lost < _PATIENCE))))
        return tones[np.argsort(self._tried[tones] + spread_rank(tones))]

    def _round(
        self, current: Callable[[], Problem], state: Iterate, tones: Indices
    ) -> Generator[bool, None, float]:
        """For the first of `tones`. Returns what the winners gained, as a share of the weighted rate."""
        problem = current()
        width = int(np.clip(_SLICE_ENTRIES // problem.lines**2, *_WIDTHS))
        tones = np.sort(tones[:width])
        copies = min(width // len(tones), _COPIES)
        tiled = np.tile(tones, copies)
        rivals = yield from self._grow(problem, state, tiled, np.arange(len(tiled)) // len(tones))

        yield False
        problem = current()  # rivals from a slightly older channel are still good starts
        part = problem.take(tiled)
        rivals.level_up, rivals.level_down = state.level_up, state.level_down
        rivals.listen(part)
        balanced_step(part, rivals, _PASSES, 0.0, search=False)
        held, grown = worth(part, state.take(tiled)), worth(part, rivals)
        values, nats = held.lagrangian[: len(tones)], held.weighted_nats[: len(tones)]
        rival_values = np.nan_to_num(grown.lagrangian[: len(tiled)], nan=-np.inf)
        best = rival_values.reshape(copies, -1).argmax(axis=0) * len(tones) + np.arange(len(tones))
        gains = rival_values[best] - values
        won = gains > _MARGIN * nats + 1e-6
        if problem.bend is not None and len(winners := np.flatnonzero(won)):
            moves = grown.nats[:, :, best[winners]] - held.nats[:, :, winners]
            now = _nats(problem, state)[0].sum(axis=2, dtype=float)
            won[:] = False
            won[winners[_worth_adopting(problem.bend, now, gains[winners], moves)]] = True
        state.put(tones[won], rivals, best[won])

        renewed = tones[won | ~self._touched[tones] | (self._tried[tones] == 0)]
        self._searched_at[:, renewed] = _fingerprint(problem, state, renewed)
        self._reweighed[tones] = False
        self._stretch_rivals += len(tiled)
        self._tried[tones] += copies
        self._lost[tones] += copies
        for offset in (-1, 0, 1):
            self._lost[np.clip(tones[won] + offset, 0, problem.tones - 1)] = 0
        return float(gains[won].sum() / (nats.mean() * problem.tones + 1e-6))

    def _grow(
        self, problem: Problem, state: Iterate, tones: Indices, copy: Indices
    ) -> Generator[bool, None, Iterate]:
        """A rival on each of `tones`, all but its last iteration. It works on a copy of the channel."""
        part, held = problem.take(tones), state.take(tones)
        kinds = self._kinds(self._tried[tones] + copy)
        if (turned := self._reweighed[tones] & (copy == 0) & (self._tried[tones] > 1)).any():
            up, down = _nats(part, held)[0].sum(axis=1)[:, : len(tones)]
            kinds[turned] = np.where(up > down, _UPSTREAM_OFF, _DOWNSTREAM_OFF)[turned]
        forced = part.only(*self._transmitters(part, held, kinds))
        rivals = Iterate.zero_forcing(forced)
        rivals.level_up, rivals.level_down, rivals.diagonal = held.level_up, held.level_down, held.diagonal
        rivals.gain_down = expected_gain(part, rivals)
        borrowers = np.flatnonzero(kinds == _NEIGHBOUR)
        rivals.put(borrowers, state, self._neighbours(tones[borrowers], problem.tones))
        rivals.listen(part)
        for stage in [forced] * _FORCED + [part] * (_FREE - 1):
            yield False
            balanced_step(stage, rivals, _PASSES, 0.0, search=False)
        return rivals

    def _kinds(self, tried: Indices) -> Indices:
        later = np.where(self._rng.random(len(tried)) < 0.4, _NEIGHBOUR, _SWITCHED)
        return np.where(tried < len(_OPENING), np.take(_OPENING, tried, mode="clip"), later)

    def _transmitters(self, part: Problem, held: Iterate, kinds: Indices) -> NDArray[np.bool_]:
        """Who sends at each rival's start: (direction, line, rival)."""
        sinrs = np.array([held.psd_up * held.gain_up, held.signal / held.noise_down(part)])
        on = sinrs[:, :, : part.tones] > part.gap
        on ^= self._rng.random(on.shape) < 0.5 / part.lines
        way, line = np.divmod(self._rng.integers(2 * part.lines, size=part.tones), part.lines)
        on[way, line, np.arange(part.tones)] ^= True
        on[:, :, kinds != _SWITCHED] = True
        on[0][:, kinds == _UPSTREAM_OFF] = on[1][:, kinds == _DOWNSTREAM_OFF] = False
        return on

    def _neighbours(self, tones: Indices, count: int) -> Indices:
        """Mostly near, now and then far: up to a sixteenth of the band."""
        distance = (max(count / 16, 2) ** self._rng.random(len(tones))).astype(int)
        return np.clip(tones + distance * self._rng.choice([-1, 1], len(tones)), 0, count - 1)
