"""Estimates that hold only every few tones, and speak for those between.

Such a set of tones is a *comb*, and its *step* is how many tone indices lie from one to the next.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.model.channel import Channel, noise_psd
from fdxd.model.checks import ESTIMATED, MIN_BITS, check_tones
from fdxd.model.frozen import altered
from fdxd.model.positions import Positions, span

Tones = NDArray[np.integer]  # indices, increasing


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


class Reach(NamedTuple):
    """The tones that an update holds, and those that it speaks for, as increasing positions."""

    step: int
    own: Positions
    spoken: Positions  # less than a step from one of its own
    nearest: slice | Positions  # for each of those, the place of the nearest among its own
    own_places: slice | Positions  # of its own among those
    edges: Positions  # its own tone k is the nearest for `spoken[edges[k] : edges[k + 1]]`
    spacing: int  # the fewest indices from one of its own to the next
    is_adjacent: NDArray[np.bool_]  # for each of its own: the one before is so near

    @classmethod
    def of(cls, tone: Tones, own: Positions, step: int) -> Self:
        gaps = np.diff(tone[own])
        spacing = int(gaps.min()) if len(gaps) else 0
        is_adjacent = np.concatenate([[False], gaps == spacing])
        edges = np.arange(len(own) + 1)
        if step == 1:
            return cls(step, own, own, slice(None), slice(None), edges, spacing, is_adjacent)
        places, distance = nearest(tone[own], tone)
        spoken = (distance < step).nonzero()[0]
        own_places = span(np.searchsorted(spoken, own))
        edges = np.searchsorted(places[spoken], edges)
        return cls(step, own, spoken, places[spoken], own_places, edges, spacing, is_adjacent)


def within_channel(
    arrays: Mapping[str, ArrayLike], channel_tone: Tones, step: int
) -> Mapping[str, ArrayLike]:
    """Leave out the tones of a comb that lie up to a step past an end of the channel, as when it rotates."""
    if step == 1 or "tone" not in arrays:
        return arrays
    tone = check_tones(arrays["tone"])
    beyond = np.maximum(channel_tone[0] - tone, tone - channel_tone[-1])
    kept = np.flatnonzero((beyond <= 0) | (beyond > step))
    if len(kept) in (0, len(tone)) or any(np.shape(array)[:1] != tone.shape for array in arrays.values()):
        return arrays  # if anything is wrong with it, the channel's own checks say what
    return {name: np.asarray(array)[span(kept)] for name, array in arrays.items()}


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
    """Give each tone the worse of its two neighbours' noise, NEXT, echo or variance. Bits do not spread."""
    below, above = neighbours(comb, tone)
    if name in MIN_BITS:
        return np.asarray(values[below] * (comb[below] == tone)[:, None])
    between = _worse(name, values, values[np.minimum(np.arange(1, len(comb) + 1), len(comb) - 1)])
    return np.concatenate([values, between])[np.where(below == above, below, below + len(comb))]


def spread_from(whole: NDArray[Any], tone: Tones, reach: Reach) -> NDArray[Any]:
    """Give each spoken tone the larger of its two neighbours' entries among the own tones of `whole`."""
    own = whole[span(reach.own)]
    return own if reach.step == 1 else spread("", own, tone[reach.own], tone[reach.spoken])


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


def on_every_tone(snapshot: Channel) -> Channel:
    """Fill a comb's snapshot in, from its first tone to its last. Each gets the nearest estimate."""
    tone = np.arange(snapshot.tone[0], snapshot.tone[-1] + 1, dtype=np.int32)
    places = nearest(snapshot.tone, tone)[0]
    arrays = {
        name: array[places] if name in ESTIMATED else spread(name, array, snapshot.tone, tone)
        for name, array in snapshot.arrays().items()
        if name != "tone"
    }
    return altered(snapshot, tone=tone, smoothed=False, **arrays)
