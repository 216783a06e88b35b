"""The least PSDs that give each user a wanted SINR, through fixed beams or filters."""

from typing import Any

import numpy as np

from fdxd.kernels.jit import kernel
from fdxd.kernels.lanes import real_lanes, real_scratch, single, where
from fdxd.kernels.layout import Coupling, Spectrum, aligned, checked
from fdxd.kernels.threads import Work, claimed, share


@kernel
def _least_psd(work: Work, gains_: Any, slot: Any, spectra: Any) -> None:
    gains, ratio = real_lanes(gains_), real_lanes(spectra[0])
    noise, psd = real_lanes(spectra[1]), real_lanes(spectra[2])
    users = len(slot)
    rows = real_scratch(users, users + 1, np.float32)  # s_n = sum of rows[n, m] s_m, + rows[n, users]
    for b in claimed(work):
        for n in range(users):
            for m in range(users):
                rows[n, m] = ratio[n, b] * gains[b, slot[n, m], 0] if slot[n, m] >= 0 else single(0.0)
            rows[n, users] = ratio[n, b] * noise[n, b]
        smallest = single(1.0)
        for n in range(users):
            pivot = 1.0 - rows[n, n]
            smallest, inverse = min(smallest, pivot), 1.0 / pivot
            for m in range(n + 1, users + 1):
                rows[n, m] *= inverse
            for later in range(n + 1, users):
                for m in range(n + 1, users + 1):
                    rows[later, m] += rows[later, n] * rows[n, m]
        for n in range(users - 1, -1, -1):
            for m in range(n + 1, users):
                rows[n, users] += rows[n, m] * rows[m, users]
            psd[n, b] = where(smallest > 0.0, rows[n, users], np.inf)


def least_psd(leakage: Coupling, ratio: Spectrum, noise: Spectrum, transposed: bool = False) -> Spectrum:
    """Solve s = ratio (G s + noise), where `ratio` is the wanted SINR over the direct gain.

    Elimination only adds positive terms, and needs no pivoting. A pivot that is not positive shows that no
    powers are enough; that tone gets infinity.
    """
    shape, slot = (len(leakage.slot), leakage.width), leakage.slot.T.copy() if transposed else leakage.slot
    spectra = checked(ratio, *shape), checked(noise, *shape), aligned(*shape)
    share(_least_psd, len(leakage.data), len(slot) ** 3 // 3, leakage.data, slot, spectra)
    return spectra[2]
