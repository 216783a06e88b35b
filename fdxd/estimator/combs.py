"""Estimates that hold only every few tones, and speak for those between.

Such a set of tones is a *comb*, and its *step* is how many tone indices lie from one to the next.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.averaging import Matrices
from fdxd.kernels.receivers import turned
from fdxd.model.channel import Channel, noise_psd
from fdxd.model.positions import Positions

Tones = NDArray[np.integer]  # indices, increasing


class Comb(NamedTuple):
    """The tones of a channel on which its mean is kept."""

    step: int  # 1 if those are all
    positions: Positions  # of those tones in the channel


def neighbours(comb: Tones, tone: Tones) -> tuple[Positions, Positions]:
    """For each tone, the places in the comb of the nearest at or below it, and at or above it.

    Beyond an end of the comb, both are that end.
    """
    below = np.searchsorted(comb, tone, side="right") - 1
    above = np.searchsorted(comb, tone)
    return np.maximum(below, 0), np.minimum(above, len(comb) - 1)


def nearest(comb: Tones, tone: Tones) -> tuple[Positions, NDArray[np.integer]]:
    """For each tone, the place of the comb's nearest, and how many indices that is away."""
    below, above = neighbours(comb, tone)
    places = np.where(abs(comb[above] - tone) < abs(comb[below] - tone), above, below)
    return places, abs(comb[places] - tone)


def _worse(name: str, one: NDArray[Any], other: NDArray[Any]) -> NDArray[Any]:
    """Entry by entry where only magnitudes count; else the whole matrix that has more power."""
    if one.ndim == 2:
        return np.asarray(np.maximum(one, other))
    if name == "h_next":
        return np.where(abs(other) > abs(one), other, one)
    if name == "noise_up":
        is_worse = noise_psd(other).sum(axis=1) > noise_psd(one).sum(axis=1)
    else:
        is_worse = np.linalg.norm(other, axis=(1, 2)) > np.linalg.norm(one, axis=(1, 2))
    return np.where(is_worse[:, None, None], other, one)


def spread(name: str, values: NDArray[Any], comb: Tones, tone: Tones) -> NDArray[Any]:
    """Give each tone the worse of its two neighbours' noise, NEXT, echo or variance."""
    below, above = neighbours(comb, tone)
    between = _worse(name, values, values[np.minimum(np.arange(1, len(comb) + 1), len(comb) - 1)])
    return np.concatenate([values, between])[np.where(below == above, below, below + len(comb))]


def spread_over(
    channel: Channel, arrays: Mapping[str, NDArray[Any]], comb: Tones, step: int, tone: Tones
) -> dict[str, NDArray[Any]]:
    """`spread` an update's arrays. Where its comb ends, the next neighbour is what the channel has there."""
    beyond = np.setdiff1d(np.r_[comb - step, comb + step], comb)
    beyond = beyond[np.isin(beyond, channel.tone) & (nearest(comb, beyond)[1] >= step)]
    order = np.argsort(np.r_[comb, beyond])
    spread_arrays = {}
    for name, values in arrays.items():
        known = getattr(channel, name)
        if known is None or known.ndim != values.ndim or not len(beyond):
            spread_arrays[name] = spread(name, values, comb, tone)
        else:
            padded = np.concatenate([values, known[np.searchsorted(channel.tone, beyond)]])
            spread_arrays[name] = spread(name, padded[order], np.r_[comb, beyond][order], tone)
    return spread_arrays


def shifted(
    estimate: Matrices, source: Positions, target: Positions, smooth: Matrices, is_downstream: bool
) -> Matrices:
    """Move an estimate from the tones at `source` to their near neighbours at `target`.

    What is moved is its difference from the `smooth` channel, turned as each NT's direct path turns. So its
    errors stay as they were: as large, and independent from tone to tone.
    """
    direct = np.einsum("knn->kn", smooth)
    turns = np.exp(1j * np.angle(direct[target] * direct[source].conj()))
    moved = turned(estimate - smooth[source], turns, is_downstream)
    moved += smooth[target]
    return moved
