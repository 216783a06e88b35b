"""Gives each tone of a full-duplex binder to both directions, or to the downstream alone.

NEXT runs one way, from the upstream into the downstream. Users who only look after themselves would therefore
leave the upstream every tone. Rates are in nats here, at flat spectra behind zero-forcing.
"""

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Spectrum, couple
from fdxd.modes import Iterate, Problem

ToneFlags = NDArray[np.bool_]
ByUser = NDArray[np.float64]  # upstream users first, along the first axis

_ROUNDS = 3  # of ranking the tones by what the users' rates are then worth
_COUNTS = 513  # of the downstream's own tones that are tried, from none to all
_WORTH_A_CHANGE = 5e-4  # of the weighted rate


class ToneDivision:
    """Knows what each user gains and loses when the upstream leaves a tone."""

    def __init__(self, problem: Problem, flat: Iterate) -> None:
        """`flat` is the zero-forcing start for the problem's present channel."""
        paths = problem.paths
        gap, cap_sinr = (
            values.astype(np.float32)[:, None] for values in (problem.up.gap, problem.up.cap_sinr)
        )

        def nats(sinr: NDArray[np.floating]) -> Spectrum:
            return np.log1p(np.minimum(sinr, cap_sinr) / gap)[:, : problem.tones]

        psd_up = np.minimum(flat.psd_up, cap_sinr / (flat.gain_up + 1e-20))
        quiet = paths.noise_down + flat.fext
        up = nats(psd_up * flat.gain_up)
        down_alone = nats(flat.signal / quiet)
        down_beside_up = nats(flat.signal / (quiet + couple(paths.next, psd_up)))
        self._in_full_duplex = np.vstack([up, down_beside_up]).sum(axis=1, dtype=float)
        self._moves = np.vstack([-up, down_alone - down_beside_up])  # (user, tone)

    def choose(self, problem: Problem, present: ToneFlags | None = None) -> ToneFlags:
        """Choose the downstream's own tones, by the problem's weights. For a trifle, the `present` stay."""
        weights, lines = problem.weights.ravel(), problem.lines
        if not self._moves[lines:].any():  # as under TDD
            return np.zeros(problem.tones, bool)
        counts = np.unique(np.linspace(0, problem.tones, _COUNTS).astype(int))
        slopes = weights
        for _ in range(_ROUNDS):
            lost = -slopes[:lines].astype(np.float32) @ self._moves[:lines]
            gained = slopes[lines:].astype(np.float32) @ self._moves[lines:]
            ranked = np.argsort(lost / (gained + 1e-20), kind="stable")
            moved = np.add.reduceat(self._moves[:, ranked], counts[:-1], axis=1).cumsum(axis=1)
            rates = self._in_full_duplex[:, None] + np.column_stack([0 * weights, moved])
            values, all_slopes = _utility(problem, rates)
            best = int(values.argmax())
            slopes = np.maximum(all_slopes[:, best], 1e-3 * weights)
        chosen = np.zeros(problem.tones, bool)
        chosen[ranked[: counts[best]]] = True
        if present is None:
            return chosen
        present_rates = self._in_full_duplex + self._moves @ present
        gain = values[best] - _utility(problem, present_rates[:, None])[0][0]
        return chosen if gain > _WORTH_A_CHANGE * slopes @ present_rates else present


def _utility(problem: Problem, rates: ByUser) -> tuple[NDArray[np.float64], ByUser]:
    """Value each column of rates as the loop does. Also returns what one more nat is worth to each user."""
    weights = problem.weights.reshape(-1, 1)
    if problem.bend is not None:
        at_nats, curvature = (values.reshape(-1, 1) for values in problem.bend)
        fallen = curvature * (rates - at_nats)
        return (weights * rates - fallen * (rates - at_nats) / 2).sum(axis=0), weights - fallen
    if problem.fair:  # and its weights have not moved yet
        rates = np.maximum(rates, 0) + 0.5
        return (weights * np.log(rates)).sum(axis=0), weights / rates
    return (weights * rates).sum(axis=0), np.broadcast_to(weights, rates.shape)
