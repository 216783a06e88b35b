"""Whole bits for every user of a tone, with the least PSDs that carry them through fixed beams and filters.

The 2N users of a tone, upstream first, need more PSD whenever one of them gets a bit; `responses` keeps the
matrix Z that says how much. Neighbouring tones seldom give a bit to the same user at once. So each tone has a
Z of its own, with a *seat* for each user who is not silent there, and lanes run over the seats.

Each further bit is a rank-one update of Z. Most rows are never read again, so the update is only noted as a
*grant*, and a row catches up with the grants when its user's next bit is priced.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.bits import needed
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH, Lanes, abs2, complex_lanes, real_lanes, single, where
from fdxd.kernels.layout import Coupling, Indices, Spectrum, Vectors, aligned, checked
from fdxd.kernels.masks import first_lane, flags
from fdxd.kernels.responses import add_times, lanes_for, raise_all
from fdxd.kernels.threads import Work, claimed, share

# At a continuous optimum, a bit costs less the more of it the SINR already carries. So each pass offers one
# more bit to the users who carry more than this much above their loading.
_PASSES = (0.8, 0.62, 0.5, 0.35, 0.1, -0.5, -1.5)
_RUN = 16  # blocks that hand their unspent power on to the next. Runs are independent, for the threads.
RUN_TONES = _RUN * WIDTH
_LEAST_PIVOT = 0.02  # below it, the users of a tone are close to outbidding each other without end
_UP, _DOWN = range(2)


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


class _Rules(NamedTuple):
    order: Indices
    least: NDArray[np.float64]
    folded: NDArray[np.bool_]  # whether the user is behind a modulo


class _Block(NamedTuple):
    """The state of a block's tones. Axes over seats or lines are padded with zeros to whole lanes."""

    seats: Any  # [tone, direction]: where that direction's seats end
    seat: Any  # [tone, user], or -1
    user: Any  # [tone, seat]
    z: Any  # [tone, source's seat, victim's seat], and then a row of what is heard
    squares: Any  # [tone, seat, line]: a downstream beam's squared entries
    ratio: Any  # [tone, seat]
    grants: Any  # [tone]: how many there are
    granted_seat: Any  # [tone, grant]; a pass makes at most one for each user
    granted_row: Any  # [tone, grant, seat]: the update adds this to each row, times its entry at that seat
    caught_up: Any  # [tone, seat]: the grants that its row holds
    room: Any  # [tone, direction, line]: what the mask still allows
    left: Any  # [direction, line]: what the budget still allows, on all tones together
    cap: Any  # [user, tone]: the most bits that it may have; zero once it has been refused one
    column: Any  # [user, tone]: a column of G, a beam, or the users' steps
    psd: Any  # [seat]
    wires: Any  # [direction, line]


@partial(inline, allocates=True)
def _new_block(lines: int) -> _Block:
    users, seats, wires = 2 * lines, -(-2 * lines // WIDTH) * WIDTH, -(-lines // WIDTH) * WIDTH
    return _Block(
        seats=np.empty((WIDTH, 2), np.int64),
        seat=np.empty((WIDTH, users), np.int64),
        user=np.empty((WIDTH, users), np.uint32),
        z=np.empty((WIDTH, users + 1, seats), np.float32),
        squares=np.empty((WIDTH, users, wires), np.float32),
        ratio=np.empty((WIDTH, seats), np.float32),
        grants=np.empty(WIDTH, np.uint32),
        granted_seat=np.empty((WIDTH, len(_PASSES) * users), np.uint32),
        granted_row=np.empty((WIDTH, len(_PASSES) * users, seats), np.float32),
        caught_up=np.empty((WIDTH, users), np.uint32),
        room=np.zeros((WIDTH, 2, wires), np.float32),
        left=np.empty((2, wires), np.float32),
        cap=np.empty((users, WIDTH), np.float32),
        column=np.empty((users, WIDTH), np.float32),
        psd=np.empty(seats, np.float32),
        wires=np.empty((2, wires), np.float32),
    )


@inline
def _seat_users(block: _Block, users: Users, b: int) -> None:
    """Seat those who may have a bit. The silent seldom get one, and are left out unless all fit a lane."""
    lines, cap = len(users.start) // 2, real_lanes(block.cap)
    silent = 0.0 if 2 * lines > WIDTH else -np.inf
    for n in range(2 * lines):
        most = where(real_lanes(users.carried)[n, b] > silent, real_lanes(users.most)[n, b], 0.0)
        cap[n, 0] = max(most, real_lanes(users.start)[n, b])
    for t in range(WIDTH):
        taken = 0
        for way in range(2):
            for n in range(way * lines, (way + 1) * lines):
                is_seated = block.cap[n, t] >= 1
                block.seat[t, n], block.user[t, taken] = taken if is_seated else -1, n
                taken += is_seated
            block.seats[t, way] = taken


@inline
def _add_gains(out: Lanes, coupling: Any, b: int, source: int) -> None:
    gains, slot = real_lanes(coupling[0]), coupling[1][source]
    for victim in range(len(slot)):
        if slot[victim] >= 0:
            out[victim] += gains[b, np.uint64(slot[victim]), 0]


@inline
def _by_seat(block: _Block, t: int, by_user: Any, out: Any) -> None:
    """Set `out` to tone t of `by_user`."""
    seats = block.seats[t, _DOWN]
    real_lanes(out)[max(seats - 1, 0) // WIDTH] = single(0.0)
    for seat in range(seats):
        out[seat] = by_user[block.user[t, seat], t]


@inline
def _assemble(block: _Block, couplings: Any, beams: Lanes, users: Users, b: int) -> None:
    """Set each tone's Z to G, what is heard to the noise, and the beams' squared entries."""
    lines, column, spill = beams.shape[1], real_lanes(block.column)[:, 0], real_lanes(users.spill)
    for way in range(2):
        for line in range(lines):
            n, norm = way * lines + line, single(1.0 - way)
            if way == _DOWN:
                for i in range(lines):
                    column[i] = abs2(beams[b, line, i])
                    norm += column[i]
                for t in range(WIDTH):
                    if block.seat[t, n] >= 0:
                        squares = block.squares[t, block.seat[t, n]]
                        real_lanes(squares)[-1] = single(0.0)
                        for i in range(lines):
                            squares[i] = block.column[i, t]
            for i in range(lines):
                column[way * lines + i] = spill[way * lines + i, b] * norm
                column[(1 - way) * lines + i] = single(0.0)
            _add_gains(column[:lines], couplings[2 * way], b, line)
            _add_gains(column[lines:], couplings[2 * way + 1], b, line)
            for t in range(WIDTH):
                if block.seat[t, n] >= 0:
                    _by_seat(block, t, block.column, block.z[t, block.seat[t, n]])
    for t in range(WIDTH):
        _by_seat(block, t, users.noise[:, b * WIDTH :], block.z[t, block.seats[t, _DOWN]])


@inline
def _put_on_wires(block: _Block, t: int) -> None:
    """Set `wires` to what `psd` puts on them."""
    psd, squares = block.psd, real_lanes(block.squares)[t]
    upstream, seats = np.uint64(block.seats[t, _UP]), np.uint64(block.seats[t, _DOWN])
    for i in range(squares.shape[1]):
        real_lanes(block.wires)[_UP, i] = single(0.0)
    for seat in range(upstream):
        block.wires[_UP, block.user[t, seat]] = psd[seat]
    for i in range(squares.shape[1]):
        summed, other = single(0.0), single(0.0)  # they take turns, so that neither waits for itself
        for seat in range(upstream, seats):
            summed, other = other, summed + squares[seat, i] * psd[seat]
        real_lanes(block.wires)[_DOWN, i] = summed + other


@inline
def _start(block: _Block, users: Users, folded: Any, b: int) -> None:
    """Grant the bits of `users.start`, and add what they leave of the block's power to `left`."""
    start, per_sinr, lines = real_lanes(users.start), real_lanes(users.per_sinr), len(folded) // 2
    for n in range(2 * lines):
        real_lanes(block.column)[n, 0] = needed(start[n, b], folded[n]) * per_sinr[n, b]
    for t in range(WIDTH):
        k, seats, ratio = b * WIDTH + t, block.seats[t, _DOWN], block.ratio[t]
        _by_seat(block, t, block.column, ratio)
        raise_all(block.z[t], ratio, seats)
        block.grants[t] = 0
        for seat in range(seats):
            block.psd[seat], block.caught_up[t, seat] = ratio[seat] * block.z[t, seats, seat], 0
        _put_on_wires(block, t)
        for way in range(2):
            for i in range(lines):
                block.room[t, way, i] = users.mask[way * lines + i, k] - block.wires[way, i]
                block.left[way, i] += users.wire[way * lines + i, k] - block.wires[way, i]


@inline
def _exceeds(block: _Block, t: int, way: int, wires_: Any, times: float) -> bool:
    """Whether so many times these PSDs, on the wires of a direction, break the mask or a budget."""
    wires, room, left = real_lanes(wires_), real_lanes(block.room), real_lanes(block.left)
    over = 0
    for i in range(len(wires)):
        over |= flags(wires[i] * times > max(min(room[t, way, i], left[way, i]), 0.0))
    return over != 0


@inline
def _is_out_of_reach(block: _Block, t: int, seat: int, psd: float) -> bool:
    """Whether the seat's own further PSD is too much, before anybody makes up for it."""
    if seat < block.seats[t, _UP]:
        line = block.user[t, seat]
        return psd > min(block.room[t, _UP, line], block.left[_UP, line])
    return _exceeds(block, t, _DOWN, block.squares[t, seat], psd)


@inline
def _pay(block: _Block, t: int) -> bool:
    """Take `psd` out of the mask's room and the budgets, if they allow it on every wire."""
    _put_on_wires(block, t)
    wires, room, left = real_lanes(block.wires), real_lanes(block.room)[t], real_lanes(block.left)
    for way in range(2):
        if _exceeds(block, t, way, block.wires[way], 1.0):
            return False
    for way in range(2):
        for i in range(wires.shape[1]):
            room[way, i] -= wires[way, i]
            left[way, i] -= wires[way, i]
    return True


@inline
def _grant(block: _Block, t: int, seat: int, step: float) -> bool:
    """Raise the seat's ratio by `step`, if that can be paid for."""
    seats, grants = block.seats[t, _DOWN], block.grants[t]
    row, heard, lanes = block.z[t, seat], block.z[t, seats], lanes_for(seats)
    if _is_out_of_reach(block, t, seat, step * heard[seat]):
        return False
    for grant in range(block.caught_up[t, seat], grants):
        add_times(row, block.granted_row[t, grant], row[block.granted_seat[t, grant]], lanes)
    block.caught_up[t, seat] = grants

    pivot = np.float32(1) - step * row[seat]
    gain = step / pivot
    own = gain * heard[seat]
    if not (pivot > _LEAST_PIVOT and own < np.inf):
        return False
    for i in range(lanes):
        real_lanes(block.psd)[i] = real_lanes(block.ratio)[t, i] * real_lanes(row)[i] * own
    block.psd[seat] += own
    if not _pay(block, t):
        return False

    block.ratio[t, seat] += step
    add_times(heard, row, own, lanes)
    for i in range(lanes):
        real_lanes(block.granted_row)[t, grants, i] = real_lanes(row)[i] * gain
    block.granted_seat[t, grants], block.grants[t] = seat, grants + 1
    return True


@inline
def _offer(block: _Block, users: Users, rules: _Rules, threshold: float, bits_: Any, b: int) -> None:
    """One pass: another bit for each user who carries more than `threshold` of it, on every tone."""
    carried, per_sinr, bits = real_lanes(users.carried), real_lanes(users.per_sinr), real_lanes(bits_)
    for n in rules.order:
        now, folded = bits[n, b], rules.folded[n]
        tones = flags(carried[n, b] - now > max(threshold, rules.least[n]))
        tones &= ~flags(now + 1.0 > real_lanes(block.cap)[n, 0])
        if tones:
            further = needed(now + 1.0, folded) - needed(now, folded)
            real_lanes(block.column)[n, 0] = further * per_sinr[n, b]
        while tones:
            t, tones = first_lane(tones), tones & (tones - 1)
            seat = block.seat[t, n]  # whatever the numbers are, no user without a seat may index Z
            if seat >= 0 and _grant(block, t, np.uint64(seat), block.column[n, t]):
                bits_[n, np.uint64(b * WIDTH) + t] += 1
            else:
                block.cap[n, t] = 0  # for good: prices only rise, and what is left only falls


@inline
def _finish(block: _Block, psd: Any, b: int) -> None:
    """Write the PSDs that the ratios need."""
    for n in range(len(psd)):
        real_lanes(psd)[n, b] = single(0.0)
    for t in range(WIDTH):
        seats = block.seats[t, _DOWN]
        for seat in range(seats):
            psd[block.user[t, seat], b * WIDTH + t] = block.ratio[t, seat] * block.z[t, seats, seat]


@kernel
def _load(work: Work, couplings: Any, beams_: Any, users: Users, rules: _Rules, bits: Any, psd: Any) -> None:
    beams = complex_lanes(beams_)
    block = _new_block(beams.shape[1])
    for run in claimed(work):
        block.left[:] = 0
        for b in range(run * _RUN, min((run + 1) * _RUN, len(beams))):
            _seat_users(block, users, b)
            _assemble(block, couplings, beams, users, b)
            _start(block, users, rules.folded, b)
            for threshold in _PASSES:
                _offer(block, users, rules, threshold, bits, b)
            _finish(block, psd, b)


def load_whole_bits(
    gains: Gains, users: Users, order: Indices, least: NDArray[np.float64], modulo: bool = False
) -> tuple[Spectrum, Spectrum]:
    """The bits and the symbol PSDs, from `users.start` upwards while the mask and the power allow.

    Users are served in `order`, and get another bit only if they carry more than `least` of it already.
    With more than eight lines, those who carry nothing stay silent. With `modulo`, the downstream's bits need
    the SINR that makes up for it.
    """
    shape = rows, width = 2 * gains.beams.lines, gains.beams.width
    echo = gains.echo or Coupling(len(gains.beams.memory), np.zeros(gains.next.slot.shape, bool))
    couplings = gains.up, gains.down, gains.next, echo
    if sorted(order.tolist()) != list(range(rows)) or any(part.width != width for part in couplings):
        raise ValueError("the order or the gains do not fit the beams")
    # G in quarters, each as [source, victim]: from the upstream to both directions, then from the downstream.
    by_source = (
        (gains.up.memory, gains.up.slot),
        (gains.next.memory, gains.next.transposed_slot),
        (echo.memory, echo.slot),
        (gains.down.memory, gains.down.transposed_slot),
    )
    users = Users(*(checked(values, *shape) for values in users))
    loaded = users.start.copy(), aligned(*shape)
    folded = np.array([False, modulo]).repeat(gains.beams.lines)
    rules = _Rules(np.array(order, np.int64), np.full(rows, least, float), folded)
    runs = -(-len(gains.beams.memory) // _RUN)
    share(_load, runs, _RUN * rows**3, by_source, gains.beams.memory, users, rules, *loaded)
    return loaded
