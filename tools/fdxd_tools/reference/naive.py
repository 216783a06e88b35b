"""Slow, obvious NumPy twins of the kernels: the tests' reference and the benchmark's yardstick.

Vectors are the columns of (tones, lines, count) arrays, and spectra are (tones, count).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def mmse(channels: Array, loads: Array, base: Array, disturbers: Array) -> tuple[Array, Array]:
    """Unit filters and gains of (5) and (6), from one covariance for each user on top of `base`."""
    filters, gains = np.zeros(channels.shape, complex), np.zeros(loads.shape)
    for n in range(channels.shape[2]):
        covariance = base + (channels * (loads * disturbers[n])[:, None, :]) @ channels.mT.conj()
        solved = np.linalg.solve(covariance, channels[:, :, n, None])[..., 0]
        gains[:, n] = np.vecdot(channels[:, :, n], solved).real
        filters[:, :, n] = solved / np.maximum(np.linalg.norm(solved, axis=1, keepdims=True), 1e-300)
    return filters, gains


def cross_gains(listeners: Array, sources: Array) -> Array:
    return abs(listeners.mT.conj() @ sources) ** 2


def overhear(listeners: Array, sources: Array, loads: Array, counted: Array) -> Array:
    return np.einsum("knm,km->kn", cross_gains(listeners, sources) * counted, loads)


def wire_psd(beams: Array, psd: Array) -> Array:
    return np.einsum("kin,kn->ki", abs(beams) ** 2, psd)


def balance(gains: Array, up: Array, down: Array, price: Array, sweeps: int) -> tuple[Array, Array]:
    """`up` and `down` each stack weight, cost, floor and top."""
    for _ in range(sweeps):
        psd = np.clip(up[0] / (up[1] + price) - up[2], 0, up[3])
        phi = np.clip(down[0] / (down[1] + np.einsum("knm,km->kn", gains, psd)) - down[2], 0, down[3])
        price = np.einsum("knm,kn->km", gains, phi)
    return phi, price


def modulo_share(bits: Array) -> Array:
    """A constellation's power, as a share of the PSD after the modulo; 1 where there are no bits."""
    points = 4.0 ** np.ceil(bits / 2)  # of the smallest square grid that holds it
    return np.where(bits > 0, (points - 1) / points, 1)


def needed_sinr(bits: Array, modulo: bool) -> Array:
    """Over the gap."""
    return (2.0**bits - 1) / (modulo_share(bits) if modulo else 1)


def bits_behind_modulo(ratio: Array) -> Array:
    """The most bits for an SINR over the gap, such that fewer are carried too. It tries each square."""
    bits = np.zeros(ratio.shape)
    for even in np.arange(2.0, 66, 2):
        within = np.minimum(np.log2(1 + ratio * modulo_share(even)), even)
        bits = np.where(bits >= even - 2, within, bits)
    return bits


def least_psd(gains: Array, ratio: Array, noise: Array) -> Array:
    psd = np.linalg.solve(np.eye(ratio.shape[1]) - ratio[:, :, None] * gains, (ratio * noise)[..., None])[
        ..., 0
    ]
    return np.where((psd >= 0).all(axis=1, keepdims=True), psd, np.inf)


def iteration(h_up: Array, h_down: Array, gains: Array, psd: Array) -> None:
    """The kernels of one plain iteration with one pass, for timing. The channels are scaled to unit noise."""
    lines = psd.shape[1]
    later = np.triu(np.ones((lines, lines)), 1)
    filters, gain = mmse(h_up, psd, np.eye(lines), later)
    price = overhear(h_up, filters, psd, later.T) + np.einsum("knm,kn->km", gains, psd)
    water_level(psd, price, 1 / gain, psd, psd.sum(axis=0))
    beams, gain = mmse(h_down, psd, np.eye(lines), later.T)
    noise = overhear(h_down, beams, psd, later) + np.einsum("knm,km->kn", gains, psd)
    water_level(wire_psd(beams, psd), 0 * psd, noise / gain, psd, psd.sum(axis=0))


def water_level(height: Array, price: Array, floor: Array, top: Array, budget: Array) -> Array:
    """Problem (42) by bisection."""
    low, high = np.full(len(budget), 1e-15), np.full(len(budget), 1e15)
    for _ in range(32):
        level = np.sqrt(low * high)
        over = np.clip(height / (level + price) - floor, 0, top).sum(axis=0) > budget
        low, high = np.where(over, level, low), np.where(over, high, level)
    return high


def rounded(vectors: Array, word_bits: int) -> tuple[Array, Array]:
    """Each vector stretched to fill the word and rounded, and the PSD factor that undoes the stretch."""
    step = 2.0 ** (1 - word_bits)
    peak = np.maximum(abs(vectors.real), abs(vectors.imag)).max(axis=1)
    stretch = (1 - step) / np.where(peak > 0, peak, 1)
    return np.round(vectors * stretch[:, None] / step) * step, stretch**-2


def compare(estimate: Array, mean: Array, last: Array, learnt: Array, sampled: Array) -> tuple[Array, ...]:
    """Each row's gain, innovation and step. `learnt` and `sampled` are (tones, transmitter)."""

    def mean_energy(values: Array, counts: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.einsum("knm,km->kn", abs(values) ** 2, counts) / counts.sum(axis=1, keepdims=True)

    innovation = np.nan_to_num(mean_energy(estimate - mean, learnt))
    return (abs(estimate) ** 2).mean(axis=2), innovation, mean_energy(estimate - last, learnt & sampled)


def excess(surprise: Array, entries: Array, pools: dict[int, float], deviations: float) -> Array:
    """The test for a change. `pools` gives, for each number of tones, the most that one of them counts."""
    found = np.zeros(surprise.shape)
    for k in range(len(surprise)):
        for pool, clip in pools.items():
            near = slice(max(k + pool // 2 - pool + 1, 0), k + pool // 2 + 1)
            if count := entries[near].sum():
                pooled = entries[near] @ np.minimum(surprise[near], clip) / count
                is_change = np.cbrt(pooled) > 1 - 1 / (9 * count) + deviations / (3 * np.sqrt(count))
                found[k] = np.maximum(found[k], np.where(is_change, pooled - 1, 0))
    return found


def weigh(old: Any, seen: Any, given: tuple[Array, ...], most: int, test: Any) -> tuple[Array, ...]:
    """The Kalman filter: the weight, and the variances stated, scattered, repeated and counted.

    `given` are the stated variance, the ratio, and which lines are learnt and active. `test` is as `excess`.
    """
    stated, ratio, learnt, active = given
    surprise = seen.innovation / (old.scattered + stated) / np.nan_to_num(ratio, nan=1) * learnt
    change = test(surprise, learnt.sum(axis=1)) * (old.scattered + stated)
    is_copy = learnt & (seen.gain == old.gain) & ~(seen.step > 0) & ~((change > 0) & (surprise > 1))
    prior = np.maximum(old.scattered + change, np.minimum(old.stated, stated) / (most - 1))
    weight = np.select([is_copy, learnt], [0, prior / (prior + stated)], 1)
    last = np.where(is_copy, old.stated, stated)
    scattered = np.where(is_copy, old.scattered, weight * stated)
    scattered += (
        (active & ~learnt).sum(axis=1, keepdims=True) / active.sum() * np.maximum(last - scattered, 0)
    )
    repeated = (1 - weight) * old.repeated + weight * stated
    measured = np.maximum(stated / last, 1) * (ratio * scattered + np.maximum(1 - ratio, 0) * repeated)
    return weight, last, scattered, repeated, np.where(np.isnan(ratio), stated / last * repeated, measured)


def blend(estimate: Array, mean: Array, weight: Array, learnt: Array) -> Array:
    return np.where(learnt[:, None, :], mean + weight[:, :, None] * (estimate - mean), estimate)
