"""A data path's gains and feedback, and the SINR that is left when its feedback has gone out of date.

G[n, m] = a_n^H b_m is the transfer from user m's symbols to user n's detector. Upstream, the a are the
filters and the b the channels; downstream, the a are the channels and the b the beams.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.crosstalk import dot_error
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import (
    WIDTH,
    Lane,
    Lanes,
    abs2,
    aligned_scratch,
    alike,
    complex_lanes,
    complex_scratch,
    conj,
    double,
    real_scratch,
    single,
    sqrt,
    where,
    zero_like,
)
from fdxd.kernels.layout import Spectrum, Vectors, aligned, checked
from fdxd.kernels.masks import flags
from fdxd.kernels.threads import Work, claimed, share
from fdxd.kernels.transpose import block_to_rows, row_tables
from fdxd.kernels.vectors import dot, two_dots

Rows = NDArray[np.complex64]  # one for each tone
Order = NDArray[np.int32]


class Transfer(NamedTuple):
    """One direction's G, as its two factors."""

    hearing: Vectors  # a_n
    sending: Vectors  # b_m
    order: Order  # the lines, in decoding or encoding order


@inline
def _sends(bits: Lane) -> Lane:
    return where(bits > 0.0, 1.0, 0.0)


@inline
def _find_senders(bits: Lanes, order: Any, senders: Any) -> int:
    """List the places in the order whose users have bits on any tone of the block, and count them.

    Nothing need be computed for the others, and in one direction they are often the most.
    """
    count = 0
    for place in range(len(order)):
        senders[count] = place
        if flags(bits[order[place]] > 0.0):
            count += 1
    return count


@inline
def _block_gains(hearing: Lanes, sending: Lanes, bits: Lanes, gain: Lanes, inverse: Lanes) -> None:
    for n in range(len(gain)):
        own = dot(hearing[n], sending[n])
        gain[n] = own * _sends(bits[n])
        exact = double(own)  # the square of a small gain would lose digits
        inverse[n] = single(conj(exact) * where(bits[n] > 0.0, 1.0 / abs2(exact), 0.0))


@inline
def _block_feedback(
    hearing: Lanes, sending: Lanes, order: Any, senders: Any, bits: Lanes, inverse: Lanes, out: Lanes
) -> None:
    if len(senders) < len(order):
        for entry in range(len(out)):
            out[entry] = zero_like(inverse[0])
    for later in range(1, len(senders)):
        place = senders[later]
        n = order[place]
        first = place * (place - 1) // 2
        for earlier in range(0, later, 2):
            p = senders[earlier]
            q = senders[min(earlier + 1, later - 1)]
            one, two = two_dots(hearing[n], sending[order[p]], sending[order[q]])
            out[first + p] = one * _sends(bits[order[p]]) * inverse[n]
            out[first + q] = two * _sends(bits[order[q]]) * inverse[n]


@inline
def _kept_share(fresh: Lanes, written: Lanes, loads: Lanes, own_load: Lane, doubt: Lane, sinr: Lane) -> Lane:
    """The share of a user's SINR that its written feedback leaves, if `fresh` would leave all.

    The detector's gain follows by least squares. All is relative to the user's own signal, and `doubt` is
    what rounding may have added to any sum of amplitudes. Differences are taken before they are squared,
    since at a high SINR the difference of two energies would be lost in single precision.
    """
    pull = zero_like(fresh[0])
    energy = own_load
    for m in range(len(fresh)):
        pull += (fresh[m] - written[m]) * conj(written[m] * loads[m])
        energy += abs2(written[m]) * loads[m]
    shift = pull / energy  # of the detector's gain
    leak = abs2(shift) * own_load
    for m in range(len(fresh)):
        leak += abs2(fresh[m] - written[m] - shift * written[m]) * loads[m]
    leak /= own_load
    amplitude = max(sqrt(abs2(1.0 + shift)) - doubt, 0.0)
    share = amplitude * amplitude / ((1.0 - doubt) * (1.0 - doubt) + sinr * (leak + 2.0 * doubt * sqrt(leak)))
    return where(share > 0.0, share, 0.0)  # not a number vouches for nothing


@inline
def _block_sinrs(
    gain: Lanes, fresh: Lanes, written: Lanes, order: Any, senders: Any, spectra: Any, b: int, loads: Lanes
) -> None:
    bits, psd, hearing_norms, sending_norms, sinr, out = spectra
    sent = single(0.0)
    for place in range(len(order)):
        m = order[place]
        loads[place] = psd[m, b] * _sends(bits[m, b])
        sent += psd[m, b] * sending_norms[m, b]
        out[m, b] = sinr[m, b]
    for place in senders[1:]:  # the first has nobody to take out
        n = order[place]
        doubt = dot_error(len(order)) * sqrt(sent * hearing_norms[n, b] / (abs2(gain[n]) * psd[n, b]))
        first = place * (place - 1) // 2
        entries = slice(first, first + place)
        kept = _kept_share(fresh[entries], written[entries], loads, psd[n, b], doubt, sinr[n, b])
        out[n, b] = sinr[n, b] * kept


@kernel
def _tables(work: Work, transfer: Any, given: Any, written_: Any, gains: Any, feedback: Any) -> None:
    hearing = complex_lanes(transfer[0])
    sending = complex_lanes(transfer[1])
    order = transfer[2]
    spectra = alike(given)
    written = complex_lanes(written_)
    gain_block = aligned_scratch(gains.shape[1] * WIDTH, np.float32)
    fresh_block = aligned_scratch(feedback.shape[1] * WIDTH, np.float32)
    gain = complex_lanes(gain_block.reshape(gains.shape[1] // 2, 2, WIDTH))
    fresh = complex_lanes(fresh_block.reshape(feedback.shape[1] // 2, 2, WIDTH))
    loads = real_scratch(1, len(order), np.float32)[0]
    inverse = complex_scratch(1, len(order), np.float32)[0]
    places = np.empty(len(order), np.int64)
    gain_tables = row_tables(np.arange(gains.shape[1]) * WIDTH)
    feedback_tables = row_tables(np.arange(feedback.shape[1]) * WIDTH)
    for b in claimed(work):
        bits = spectra[0][:, b]
        senders = places[: _find_senders(bits, order, places)]
        _block_gains(hearing[b], sending[b], bits, gain, inverse)
        if len(fresh):
            _block_feedback(hearing[b], sending[b], order, senders, bits, inverse, fresh)
        if len(written):
            _block_sinrs(gain, fresh, written[b, 0], order, senders, spectra, b, loads)
        block_to_rows(gain_block, b, gain_tables, gains)
        block_to_rows(fresh_block, b, feedback_tables, feedback)


_NOTHING_WRITTEN = np.empty((0, 1, 0, 2, WIDTH), np.float32)


def _run(
    transfer: Transfer, tones: int, pairs: int, spectra: tuple[Spectrum, ...], written: NDArray[np.float32]
) -> tuple[Rows, Rows]:
    """Kernels check no bounds themselves."""
    hearing, sending, order = transfer
    blocks, lines = hearing.memory.shape[:2]
    if hearing.memory.shape != sending.memory.shape or not 0 <= hearing.width - tones < WIDTH:
        raise ValueError("the vectors differ in shape, or do not hold these tones")
    if sorted(order.tolist()) != list(range(lines)):
        raise ValueError("the order does not list each line once")
    gains = np.empty((tones, lines), np.complex64)
    feedback = np.empty((tones, pairs), np.complex64)
    floats = gains.view(np.float32), feedback.view(np.float32)
    factors = hearing.memory, sending.memory, np.array(order, np.int64)
    share(_tables, blocks, (pairs + lines) * lines, factors, spectra, written, *floats)
    return gains, feedback


def gains_and_feedback(transfer: Transfer, bits: Spectrum, tones: int, is_linear: bool) -> tuple[Rows, Rows]:
    """Compute G[n, n] as (tones, N), and G[n, m] / G[n, n] for each m before n as (tones, N (N - 1) / 2).

    Both are zero for users without bits. A linear transceiver's feedback has no entries.
    """
    lines = transfer.hearing.count
    pairs = 0 if is_linear else lines * (lines - 1) // 2
    spectra = (checked(bits, lines, transfer.hearing.width),) * 6  # only the first is read
    return _run(transfer, tones, pairs, spectra, _NOTHING_WRITTEN)


def as_written(
    transfer: Transfer, written: Vectors, spectra: tuple[Spectrum, ...], tones: int
) -> tuple[Spectrum, Rows, Rows]:
    """Compute the SINRs under the `written` feedback, rounded down, and also `gains_and_feedback`.

    `written` has one vector for each tone. `spectra` are the bits, the PSDs, |a_n|^2, |b_n|^2, and the SINRs
    that fresh feedback would give.
    """
    lines, width = shape = transfer.hearing.count, transfer.hearing.width
    pairs = lines * (lines - 1) // 2
    if (written.count, written.lines, written.width) != (1, pairs, width):
        raise ValueError("the feedback does not fit the vectors")
    sinrs = aligned(*shape)
    given = (*(checked(values, *shape) for values in spectra), sinrs)
    return sinrs, *_run(transfer, tones, pairs, given, written.memory)
