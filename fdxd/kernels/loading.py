"""Whole bits for every user of a tone, with the least PSDs that carry them through fixed beams and filters.

The 2N users of a tone, upstream first, hear noise + G s, and need the PSDs s = ratio (noise + G s), where
`ratio` is the wanted SINR over the direct gain. The kernel keeps Z = G (I - ratio G)^-1: how what each user
hears answers a little more PSD from each other one, once all have made up for it. A change of one ratio is
then a rank-one update of Z, which only adds positive terms.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.bits import needed
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import (
    WIDTH,
    Lane,
    Lanes,
    abs2,
    complex_lanes,
    real_lanes,
    real_scratch,
    single,
    total,
    where,
)
from fdxd.kernels.layout import Coupling, Indices, Spectrum, Vectors, aligned, checked
from fdxd.kernels.threads import Work, claimed, share

# At a continuous optimum, a bit costs less the more of it the SINR already carries. So each pass offers one
# more bit to the users who carry more than this much above their loading.
_PASSES = (0.8, 0.62, 0.5, 0.35, 0.1, -0.5, -1.5)
_RUN = 16  # blocks that hand their unspent power on to the next. Runs are independent, for the threads.
_LEAST_PIVOT = 0.02  # below it, the users of a tone are close to outbidding each other without end
_RATIO, _HEARD, _WIRE, _STEP, _BITS, _MORE_PSD = range(6)


class Gains(NamedTuple):
    """The matrix G, and the beams that put the downstream PSDs on the wires."""

    up: Coupling  # [source, victim]
    down: Coupling  # [victim, source]
    next: Coupling  # [victim, source]
    echo: Coupling | None  # [source, victim]
    beams: Vectors


class Users(NamedTuple):
    """Spectra with 2N rows, upstream first."""

    carried: Spectrum  # the continuous bits
    start: Spectrum  # whole bits that need no more power than `wire` on any line
    most: Spectrum  # the cap; zero where a user is to stay silent
    per_sinr: Spectrum  # the ratio for an SINR of one gap: the gap over the direct gain
    noise: Spectrum
    spill: Spectrum  # a further gain into this user, from all the PSD on the wires of its direction
    wire: Spectrum  # what each line may spend, on average over neighbouring tones
    mask: Spectrum


@inline
def _place(gains_: Any, slot: Any, b: int, out: Lanes, row: int, column: int, transposed: bool) -> None:
    gains = real_lanes(gains_)
    for n in range(len(slot)):
        for m in range(len(slot)):
            if slot[n, m] >= 0:
                victim, source = (m, n) if transposed else (n, m)
                out[column + source, row + victim] += gains[b, slot[n, m], 0]


@inline
def _assemble(gains: Any, slots: Any, beams: Lanes, spill: Lanes, b: int, z: Lanes, squares: Lanes) -> None:
    """Set z = G, as [source, victim], and the beams' squared entries."""
    lines = len(squares)
    for m in range(lines):
        norm = single(0.0)
        for i in range(lines):
            squares[i, m] = abs2(beams[b, m, i])
            norm += squares[i, m]
        for n in range(lines):
            z[m, n], z[m, lines + n] = spill[n, b], single(0.0)
            z[lines + m, n], z[lines + m, lines + n] = single(0.0), spill[lines + n, b] * norm
    _place(gains[0], slots[0], b, z, 0, 0, True)
    _place(gains[1], slots[1], b, z, lines, lines, False)
    _place(gains[2], slots[2], b, z, lines, 0, False)
    _place(gains[3], slots[3], b, z, 0, lines, True)


@inline
def _quote(z: Lanes, squares: Lanes, state: Lanes, user: int, step: Lane, out: Lanes) -> Lane:
    """Set `out` to what `step` more of the user's ratio adds on each wire, and return the pivot."""
    lines, pivot = len(squares), 1.0 - step * z[user, user]
    own, more = step * state[_HEARD, user] / pivot, state[_MORE_PSD]
    for other in range(2 * lines):
        more[other] = state[_RATIO, other] * z[user, other] * own
    more[user] += own
    for i in range(lines):
        summed = single(0.0)
        for m in range(lines):
            summed += squares[i, m] * more[lines + m]
        out[i, 0], out[lines + i, 0] = more[i], summed
    return pivot


@inline
def _grant(z: Lanes, state: Lanes, user: int, step: Lane, quoted: Lanes) -> None:
    """Raise the user's ratio by `step`, in the lanes where that is not zero."""
    gain, column = step / (1.0 - step * z[user, user]), state[_MORE_PSD]
    own = gain * state[_HEARD, user]
    state[_RATIO, user] += step
    for other in range(len(z)):
        column[other] = z[user, other]
        state[_HEARD, other] += column[other] * own
        state[_WIRE, other] += where(step > 0.0, quoted[other, 0], 0.0)
    for source in range(len(z)):
        factor = z[source, user] * gain
        for victim in range(len(z)):
            z[source, victim] += column[victim] * factor


@inline
def _afford(quote: Any, steps: Any, left: Any) -> bool:
    """Tone by tone, pay for the quoted steps out of `left`, and zero those that it cannot pay for."""
    paid = False
    for lane in range(WIDTH):
        fits, line = steps[0, lane] > 0, 0
        while fits and line < len(left):
            fits, line = quote[line, lane] <= left[line], line + 1
        if fits:
            paid = True
            for line in range(len(left)):
                left[line] -= quote[line, lane]
        else:
            steps[0, lane] = 0
    return paid


@inline
def _next_bit(bits: Lane, modulo: bool) -> Lane:
    """The further SINR, over the gap, that one more bit needs."""
    return needed(bits + 1.0, modulo) - needed(bits, modulo)


@kernel
def _load(
    work: Work, gains: Any, slots: Any, beams_: Any, spectra: Any, order: Any, least: Any, folded: Any
) -> None:
    carried, start, most = real_lanes(spectra[0]), real_lanes(spectra[1]), real_lanes(spectra[2])
    per_sinr, noise, spill = real_lanes(spectra[3]), real_lanes(spectra[4]), real_lanes(spectra[5])
    allowed, mask = real_lanes(spectra[6]), real_lanes(spectra[7])
    bits, psd = real_lanes(spectra[8]), real_lanes(spectra[9])
    beams, users = complex_lanes(beams_), len(order)
    z, squares = real_scratch(users, users, np.float32), real_scratch(users // 2, users // 2, np.float32)
    state, left = real_scratch(6, users, np.float32), np.empty(users)
    quote, steps = np.empty((users, WIDTH), np.float32), np.empty((1, WIDTH), np.float32)

    for run in claimed(work):
        left[:] = 0
        for b in range(run * _RUN, min((run + 1) * _RUN, len(beams))):
            _assemble(gains, slots, beams, spill, b, z, squares)
            for n in range(users):
                state[_RATIO, n], state[_HEARD, n], state[_WIRE, n] = single(0.0), noise[n, b], single(0.0)
                state[_STEP, n], state[_BITS, n] = _next_bit(start[n, b], folded[n]), start[n, b]
            for n in range(users):
                step = needed(start[n, b], folded[n]) * per_sinr[n, b]
                _quote(z, squares, state, n, step, real_lanes(quote))
                _grant(z, state, n, step, real_lanes(quote))
            for n in range(users):
                left[n] += total(allowed[n, b] - state[_WIRE, n])

            for threshold in _PASSES:
                for n in order:
                    wanted = carried[n, b] - state[_BITS, n] > max(threshold, least[n])
                    step = where(wanted, state[_STEP, n] * per_sinr[n, b], 0.0)
                    step = where(state[_BITS, n] + 1.0 > most[n, b], 0.0, step)
                    if not total(step):
                        continue
                    step = where(
                        _quote(z, squares, state, n, step, real_lanes(quote)) > _LEAST_PIVOT, step, 0.0
                    )
                    for i in range(users):
                        more = real_lanes(quote)[i, 0]
                        step = where(more > max(mask[i, b] - state[_WIRE, i], 0.0), 0.0, step)
                    real_lanes(steps)[0, 0] = step
                    if _afford(quote, steps, left):
                        step = real_lanes(steps)[0, 0]
                        _grant(z, state, n, step, real_lanes(quote))
                        state[_BITS, n] += where(step > 0.0, 1.0, 0.0)
                        state[_STEP, n] = _next_bit(state[_BITS, n], folded[n])
            for n in range(users):
                bits[n, b], psd[n, b] = state[_BITS, n], state[_RATIO, n] * state[_HEARD, n]


def load_whole_bits(
    gains: Gains, users: Users, order: Indices, least: NDArray[np.float64], modulo: bool = False
) -> tuple[Spectrum, Spectrum]:
    """The bits and the symbol PSDs, from `users.start` upwards while the mask and the power allow.

    Users are served in `order`, and get another bit only if they carry more than `least` of it already.
    With `modulo`, the downstream's bits need the SINR that makes up for it.
    """
    shape = rows, width = 2 * gains.beams.lines, gains.beams.width
    echo = gains.echo or Coupling(len(gains.beams.memory), np.zeros(gains.next.slot.shape, bool))
    couplings = gains.up, gains.down, gains.next, echo
    if sorted(order.tolist()) != list(range(rows)) or any(part.width != width for part in couplings):
        raise ValueError("the order or the gains do not fit the beams")
    given = (checked(values, *shape) for values in users)
    spectra = *given, aligned(*shape), aligned(*shape)
    data, slots = tuple(part.memory for part in couplings), tuple(part.slot for part in couplings)
    arguments = (
        data,
        slots,
        gains.beams.memory,
        spectra,
        np.array(order, np.int64),
        np.full(rows, least, float),
    )
    folded = np.repeat([False, modulo], gains.beams.lines)
    share(_load, -(-len(gains.beams.memory) // _RUN), _RUN * 2 * rows**3, *arguments, folded)
    return spectra[-2], spectra[-1]
