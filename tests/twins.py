"""Slow, obvious NumPy twins of the kernels that only tests need. Shapes are as in `reference.naive`."""

import numpy as np

from fdxd_tools.reference.naive import modulo_share


def balance(gains, up, down, price, sweeps):
    """`up` and `down` each stack weight, cost, floor and top."""
    for _ in range(sweeps):
        psd = np.clip(up[0] / (up[1] + price) - up[2], 0, up[3])
        phi = np.clip(down[0] / (down[1] + np.einsum("knm,km->kn", gains, psd)) - down[2], 0, down[3])
        price = np.einsum("knm,kn->km", gains, phi)
    return phi, price


def needed_sinr(bits, modulo):
    """Over the gap."""
    return (2.0**bits - 1) / (modulo_share(bits) if modulo else 1)


def bits_behind_modulo(ratio):
    """The most bits for an SINR over the gap, such that fewer are carried too. It tries each square."""
    bits = np.zeros(ratio.shape)
    for even in np.arange(2.0, 66, 2):
        within = np.minimum(np.log2(1 + ratio * modulo_share(even)), even)
        bits = np.where(bits >= even - 2, within, bits)
    return bits


def least_psd(gains, ratio, noise):
    system = np.eye(ratio.shape[1]) - ratio[:, :, None] * gains
    psd = np.linalg.solve(system, (ratio * noise)[..., None])[..., 0]
    return np.where((psd >= 0).all(axis=1, keepdims=True), psd, np.inf)


def rounded(vectors, word_bits):
    """Each vector stretched to fill the word and rounded, and the PSD factor that undoes the stretch."""
    step = 2.0 ** (1 - word_bits)
    peak = np.maximum(abs(vectors.real), abs(vectors.imag)).max(axis=1)
    stretch = (1 - step) / np.where(peak > 0, peak, 1)
    return np.round(vectors * stretch[:, None] / step) * step, stretch**-2
