"""Who hears whom: the sums of |a^H b|^2 in the SINRs (4) and (10) and in the prices (40)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.kernels.jit import kernel
from fdxd.kernels.lanes import abs2, complex_lanes, real_lanes, single, sqrt
from fdxd.kernels.layout import Coupling, Indices, Spectrum, Vectors, aligned, checked
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.vectors import dot, norm2

ROUNDING = 2.0**-24  # the relative error of a number stored in single precision


def disturbers(lines: int, order: Indices | None) -> NDArray[np.bool_]:
    """[victim, source]: later lines in `order` disturb, or all others if it is None."""
    if order is None:
        return ~np.eye(lines, dtype=bool)
    rank = np.argsort(order)
    return rank[None, :] > rank[:, None]


@kernel
def _crosstalk(work: Work, channels_: Any, vectors_: Any, slot: Any, leakage_: Any, spectra: Any) -> None:
    channels, vectors, leakage = complex_lanes(channels_), complex_lanes(vectors_), real_lanes(leakage_)
    direct, channel_norms, norms = real_lanes(spectra[0]), real_lanes(spectra[1]), real_lanes(spectra[2])
    users = channels.shape[1]
    for b in claimed(work):
        for n in range(users):
            for m in range(users):
                if slot[n, m] >= 0:
                    leakage[b, slot[n, m], 0] = abs2(dot(channels[b, n], vectors[b, m]))
            direct[n, b] = abs2(dot(channels[b, n], vectors[b, n]))
            channel_norms[n, b], norms[n, b] = norm2(channels[b, n]), norm2(vectors[b, n])


@kernel
def _bounds(work: Work, leakage_: Any, slot: Any, given: Any, spectra: Any, error: np.float32) -> None:
    leakage, direct = real_lanes(leakage_), real_lanes(given[0])
    listener_norms, source_norms = real_lanes(given[1]), real_lanes(given[2])
    loads, signal, noise = real_lanes(spectra[0]), real_lanes(spectra[1]), real_lanes(spectra[2])
    for b in claimed(work):
        sent = single(0.0)
        for m in range(len(loads)):
            sent += loads[m, b] * source_norms[m, b]
        reach = error * sqrt(sent)
        for n in range(len(loads)):
            heard = single(0.0)
            for m in range(len(loads)):
                if slot[n, m] >= 0:
                    heard += leakage[b, slot[n, m], 0] * loads[m, b]
            doubt = reach * sqrt(listener_norms[n, b])
            least, most = max(sqrt(loads[n, b] * direct[n, b]) - doubt, 0.0), sqrt(heard) + doubt
            signal[n, b], noise[n, b] = least * least, most * most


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
        shape, gains, slot = self.direct.shape, self.leakage.data, self.leakage.slot
        norms = (self.norms, self.channel_norms) if at_filters else (self.channel_norms, self.norms)
        spectra = checked(loads, *shape), aligned(*shape), aligned(*shape)
        error, slot = np.float32((3 * len(slot) + 2) * ROUNDING), slot.T.copy() if at_filters else slot
        share(_bounds, len(gains), 2 * slot.size, gains, slot, (self.direct, *norms), spectra, error)
        return spectra[1:]


def crosstalk(channels: Vectors, vectors: Vectors, counted: ArrayLike) -> Crosstalk:
    """`counted` is [n, m]. The result is read-only, and is not computed again until an argument changes."""
    if channels.data.shape != vectors.data.shape:
        raise ValueError("the channels and the vectors differ in shape")
    users, width, pairs = channels.count, channels.width, np.empty((channels.count, channels.count), bool)
    pairs[:] = counted

    def compute() -> Crosstalk:
        leakage = Coupling(len(channels.data), pairs)
        spectra = tuple(aligned(users, width) for _ in range(3))
        cost = (int(pairs.sum()) + 2 * users) * channels.lines
        share(
            _crosstalk,
            len(leakage.data),
            cost,
            channels.data,
            vectors.data,
            leakage.slot,
            leakage.data,
            spectra,
        )
        for values in spectra:
            values.flags.writeable = False
        return Crosstalk(leakage, *spectra)

    return vectors.remembered("crosstalk", (channels.stamp, pairs.tobytes()), compute)
