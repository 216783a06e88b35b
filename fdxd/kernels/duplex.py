"""The two directions of a tone answer each other through NEXT, with everything else held."""

from typing import Any, NamedTuple

import numpy as np

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import Lane, Lanes, real_lanes, real_scratch, single, total
from fdxd.kernels.layout import Coupling, Spectrum, aligned, checked
from fdxd.kernels.threads import Work, claimed, share

_SETTLED = 1e-7  # no PSD in the block moved by more than 0.03% of a water level at unit weight


class Vessel(NamedTuple):
    """One direction's water-filling, clip(weight / (cost + NEXT term) - floor, 0, top)."""

    weight: Spectrum
    cost: Spectrum
    floor: Spectrum
    top: Spectrum


@inline
def _gather(vessel: Any, b: int, out: Lanes) -> None:
    for field in range(len(vessel)):
        values = real_lanes(vessel[field])
        for n in range(len(values)):
            out[field, n] = values[n, b]


@inline
def _fill(vessel: Lanes, term: Lanes, out: Lanes) -> Lane:
    """Returns how far `out` moved, times its cost, squared and summed."""
    moved = single(0.0)
    for n in range(len(out)):
        cost = vessel[1, n] + term[n]
        filled = min(max(vessel[0, n] / cost - vessel[2, n], 0.0), vessel[3, n])
        change = (filled - out[n]) * cost
        moved += change * change
        out[n] = filled
    return moved


@inline
def _multiply(gains: Lanes, row_step: int, column_step: int, values: Lanes, out: Lanes) -> None:
    """Two rows at a time, so that one sum does not wait for the other. An odd last row is done twice."""
    for n in range(0, len(out), 2):
        other = min(n + 1, len(out) - 1)
        first, second = single(0.0), single(0.0)
        for m in range(len(values)):
            first += gains[np.uint64(n * row_step + m * column_step), 0] * values[m]
            second += gains[np.uint64(other * row_step + m * column_step), 0] * values[m]
        out[n], out[other] = first, second


@kernel
def _balance(work: Work, gains_: Any, up_: Any, down_: Any, spectra: Any, sweeps: int) -> None:
    gains, start = real_lanes(gains_), real_lanes(spectra[0])
    phi_out, price_out = real_lanes(spectra[1]), real_lanes(spectra[2])
    lines = len(start)
    up, down = real_scratch(4, lines, np.float32), real_scratch(4, lines, np.float32)
    scratch = real_scratch(4, lines, np.float32)
    price, psd, heard, phi = scratch[0], scratch[1], scratch[2], scratch[3]
    for b in claimed(work):
        _gather(up_, b, up)
        _gather(down_, b, down)
        for n in range(lines):
            price[n], psd[n] = start[n, b], single(0.0)
        for sweep in range(sweeps):
            if total(_fill(up, price, psd)) < _SETTLED and sweep:
                break
            _multiply(gains[b], lines, 1, psd, heard)
            _fill(down, heard, phi)
            _multiply(gains[b], 1, lines, phi, price)
        for n in range(lines):
            phi_out[n, b], price_out[n, b] = phi[n], price[n]


def balance(
    gains: Coupling, up: Vessel, down: Vessel, price: Spectrum, sweeps: int
) -> tuple[Spectrum, Spectrum]:
    """From the NEXT term `price` of (40a), repeat

        s = fill(up, price),  phi = fill(down, G s),  price = G^T phi

    and return phi and the price. The first is (36a), and the second is (41) at the power that (46b) would
    choose. A block's gains G stay in the nearest cache throughout, so further sweeps cost little,
    and a block that has settled takes no more.
    """
    shape = lines, width = len(gains.slot), gains.width
    if sweeps < 1 or gains.memory.shape[1] != lines**2:
        raise ValueError("it takes one sweep or more, and the gains of every pair")
    vessels = (tuple(checked(values, *shape) for values in vessel) for vessel in (up, down))
    spectra = checked(price, *shape), aligned(lines, width), aligned(lines, width)
    share(_balance, len(gains.memory), sweeps * lines**2, gains.memory, *vessels, spectra, sweeps)
    return spectra[1:]
