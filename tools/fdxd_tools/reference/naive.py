"""Slow, obvious NumPy twins of an iteration's kernels: the benchmark's yardstick, and the auditor's modulo.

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


def modulo_share(bits: Array) -> Array:
    """A constellation's power, as a share of the PSD after the modulo; 1 where there are no bits."""
    points = 4.0 ** np.ceil(bits / 2)  # of the smallest square grid that holds it
    return np.where(bits > 0, (points - 1) / points, 1)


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
