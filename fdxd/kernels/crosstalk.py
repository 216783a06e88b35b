"""Who hears whom: the sums of |a^H b|^2 in the SINRs (4) and (10) and in the prices (40)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import (
    WIDTH,
    Lane,
    Lanes,
    abs2,
    alike,
    complex_lanes,
    real_lanes,
    real_scratch,
    single,
    sqrt,
    where,
)
from fdxd.kernels.layout import Coupling, Indices, Spectrum, Vectors, aligned, checked, floats, seal
from fdxd.kernels.masks import flags
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.vectors import norm2, two_dots

ROUNDING = 2.0**-24  # the relative error of a number stored in single precision
_SINR_MARGIN = 1 - 2e-5  # covers single-precision sums of positive terms, and the logarithm
_ALL_SEND = np.empty((0, WIDTH), np.float32)


def disturbers(lines: int, order: Indices | None) -> NDArray[np.bool_]:
    """[victim, source]: later lines in `order` disturb, or all others if it is None."""
    if order is None:
        return ~np.eye(lines, dtype=bool)
    rank = np.argsort(order)
    return rank[None, :] > rank[:, None]


@kernel
def _crosstalk(
    work: Work, channels_: Any, vectors_: Any, slot: Any, loads_: Any, leakage_: Any, spectra: Any
) -> None:
    channels, vectors, leakage = complex_lanes(channels_), complex_lanes(vectors_), real_lanes(leakage_)
    direct, channel_norms, norms = real_lanes(spectra[0]), real_lanes(spectra[1]), real_lanes(spectra[2])
    loads = real_lanes(loads_)
    users = channels.shape[1]
    sends = np.ones(users, np.bool_)
    partners = np.empty(users + 1, np.uint64)
    gains = real_scratch(1, users + 1, np.float32)[0]
    for b in claimed(work):
        for n in range(len(loads)):
            sends[n] = flags(loads[n, b] > 0.0) != 0
        for n in range(users):
            count = _list_partners(n, slot[n], sends, partners, leakage[b])
            for first in range(0, count, 2):
                p, q = vectors[b, partners[first]], vectors[b, partners[first + 1]]
                one, two = two_dots(channels[b, n], p, q)
                gains[first], gains[first + 1] = abs2(one), abs2(two)
            direct[n, b] = gains[0]
            for place in range(count):
                at = slot[n, partners[place]]
                if at >= 0:
                    leakage[b, at, 0] = gains[place]
            channel_norms[n, b], norms[n, b] = norm2(channels[b, n]), norm2(vectors[b, n])


@inline
def _list_partners(n: int, slot: Any, sends: Any, partners: Any, leakage: Lanes) -> int:
    """List the vectors for channel n: its own, the others that count, and its own again to fill a pair.

    Returns how many there are without the last. The leakage of a pair that is left out is set to zero.
    """
    partners[0] = n
    count = 1
    for m in range(len(slot)):
        if slot[m] >= 0 and m != n:
            if sends[n] and sends[m]:
                partners[count] = m
                count += 1
            else:
                leakage[slot[m], 0] = single(0.0)
    partners[count] = n
    return count


@inline
def _bound(
    leakage: Lanes, slot: Any, given: Any, loads: Lanes, b: int, n: int, reach: Lane
) -> tuple[Lane, Lane]:
    heard = single(0.0)
    for m in range(len(loads)):
        if slot[n, m] >= 0:
            heard += leakage[b, slot[n, m], 0] * loads[m, b]
    doubt = reach * sqrt(real_lanes(given[1])[n, b])
    least, most = max(sqrt(loads[n, b] * real_lanes(given[0])[n, b]) - doubt, 0.0), sqrt(heard) + doubt
    return least * least, most * most


@inline
def _reach(given: Any, loads: Lanes, b: int, error: np.float32) -> Lane:
    sent, source_norms = single(0.0), real_lanes(given[2])
    for m in range(len(loads)):
        sent += loads[m, b] * source_norms[m, b]
    return error * sqrt(sent)


@inline
def dot_error(lines: int) -> np.float32:
    """The most that rounding adds to h^H t, over |h| |t|, and to the feedback that is made from it."""
    return np.float32((3 * lines + 6) * ROUNDING)


@kernel
def _bounds(work: Work, heard: Any, spectra: Any) -> None:
    leakage, slot, given = real_lanes(heard[0]), heard[1], heard[2]
    loads, signal, noise = alike(spectra)
    error = dot_error(len(loads))
    for b in claimed(work):
        reach = _reach(given, loads, b, error)
        for n in range(len(loads)):
            signal[n, b], noise[n, b] = _bound(leakage, slot, given, loads, b, n, reach)


@inline
def _least_sinr(heard: Any, b: int, error: np.float32, loads: Lanes, other: Lanes, sinr: Lanes) -> None:
    leakage, slot, given = real_lanes(heard[0]), heard[1], heard[2]
    reach = _reach(given, loads, b, error)
    for n in range(len(loads)):
        signal, noise = _bound(leakage, slot, given, loads, b, n, reach)
        noise += other[n, b]
        ratio = where(noise < 1e-30, 0.0, signal / noise)  # a filter that passes no noise is a zero filter
        sinr[n, b] = ratio * _SINR_MARGIN + (ratio + noise) * 0.0  # an overflow leaves NaN


@kernel
def _least_sinrs(work: Work, up: Any, down: Any, spectra: Any, sinrs: Any) -> None:
    psd_up, other_up, psd_down, other_down, sinr_up, sinr_down = alike((*spectra, sinrs[0], sinrs[1]))
    error = dot_error(len(psd_up))
    for b in claimed(work):
        _least_sinr(up, b, error, psd_up, other_up, sinr_up)
        _least_sinr(down, b, error, psd_down, other_down, sinr_down)


class Crosstalk(NamedTuple):
    """Between each user's channel h_n and each user's beam or filter t_m."""

    leakage: Coupling  # |h_n^H t_m|^2 for the pairs that count, and zero elsewhere
    direct: Spectrum  # |h_n^H t_n|^2
    channel_norms: Spectrum  # |h_n|^2
    norms: Spectrum  # |t_m|^2

    def bounds(self, loads: ArrayLike, at_filters: bool) -> tuple[Spectrum, Spectrum]:
        """The least signal and the most leakage that rounding allows, at each channel or at each filter.

        A null is a difference of large terms, so its error goes with the vectors' lengths. Each part of
        h^H t sums 2N products, and h may have been rounded too: the error is below
        (2 N sqrt(2) + 2) ROUNDING |h| |t|.
        """
        shape = self.direct.shape
        spectra = checked(loads, *shape), aligned(*shape), aligned(*shape)
        heard = self._as_heard(at_filters)
        share(_bounds, len(heard[0]), 2 * shape[0] ** 2, heard, spectra)
        return spectra[1:]

    def _as_heard(self, at_filters: bool) -> tuple[Any, ...]:
        leakage, direct, channel_norms, norms = self
        if at_filters:
            return leakage.memory, leakage.transposed_slot, (direct, norms, channel_norms)
        return leakage.memory, leakage.slot, (direct, channel_norms, norms)


def least_sinrs(up: Crosstalk, down: Crosstalk, spectra: tuple[Spectrum, ...]) -> NDArray[np.float32]:
    """(direction, line, tone): the ratio of the `bounds` at the filters of `up` and the channels of `down`.

    `spectra` are the upstream's loads and the noise to add to its leakage, and then the downstream's.
    """
    lines, width = shape = up.direct.shape
    if down.direct.shape != shape:
        raise ValueError("the directions differ in shape")
    sinrs, given = aligned(2, lines, width), tuple(map(floats, spectra))
    share(_least_sinrs, width // WIDTH, 4 * lines**2, up._as_heard(True), down._as_heard(False), given, sinrs)
    return sinrs


def among_senders(
    channels: Vectors, vectors: Vectors, pairs: NDArray[np.bool_], loads: Spectrum
) -> Crosstalk:
    """As `crosstalk`, for the SINRs under these `loads` alone: users without any may be left out."""
    return _overheard(channels, vectors, pairs, checked(loads, channels.count, channels.width))


def _overheard(
    channels: Vectors, vectors: Vectors, pairs: NDArray[np.bool_], loads: Spectrum = _ALL_SEND
) -> Crosstalk:
    blocks, users, lines, _, _ = shape = channels.memory.shape
    if vectors.memory.shape != shape:
        raise ValueError("the channels and the vectors differ in shape")
    leakage, spectra = Coupling(blocks, pairs), aligned(3, users, channels.width)
    cost = (leakage.memory.shape[1] + 2 * users) * lines
    share(
        _crosstalk,
        blocks,
        cost,
        channels.memory,
        vectors.memory,
        leakage.slot,
        loads,
        leakage.memory,
        spectra,
    )
    spectra.setflags(write=False)
    seal(leakage)
    return Crosstalk(leakage, spectra[0], spectra[1], spectra[2])


def crosstalk(channels: Vectors, vectors: Vectors, counted: ArrayLike) -> Crosstalk:
    """`counted` is [n, m]. The result is read-only, and is not computed again until an argument changes."""
    users, pairs = channels.count, np.asarray(counted, bool)
    if pairs.shape != (users, users):
        pairs = np.broadcast_to(pairs, (users, users))
    # One for each state of the channel would pile up under updates, and each is a quarter of the vectors.
    latest: dict[int, Crosstalk] = vectors.remembered("crosstalk", (id(channels), pairs.tobytes()), dict)
    if (stamp := channels.stamp) not in latest:
        latest.clear()
        latest[stamp] = _overheard(channels, vectors, pairs)
    return latest[stamp]
