"""MAC-BC duality for full duplex: Proposition 1, equation (23).

With the same beams, the downstream and its dual upstream reach the same SINRs (21) at the same cost (22).
All arrays are spectra. `diagonal` is Lambda, and `noise` is what an NT hears besides FEXT.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Spectrum, Vectors, quadratic, spectrum
from fdxd.modes import Problem

_DOMINANCE = 1 + 1e-13  # keeps Z regular where the noise is lost in the rounding of the leakage


def _leakage(problem: Problem, beams: Vectors) -> NDArray[Any]:
    """|h_n^H t_m|^2 where beam m disturbs user n: [tone, n, m]."""
    return problem.crosstalk_down(beams).leakage.matrices(problem.tones).astype(float)


def _convert(leakage: NDArray[Any], given: Spectrum, own_noise: Spectrum, other_noise: Spectrum) -> Spectrum:
    """Solve Z s = other_noise * given. Z is diagonally dominant by columns, so s >= 0 exists."""
    known, own, other = (
        values[:, : len(leakage)].T.astype(float) for values in (given, own_noise, other_noise)
    )
    z = -known[:, :, None] * leakage
    lines = np.arange(z.shape[1])
    own = np.where(own > 0, own, 1)  # a zero beam has a noise of zero
    z[:, lines, lines] = own - _DOMINANCE * z.sum(axis=1)
    return spectrum(np.maximum(np.linalg.solve(z, (other * known)[..., None])[..., 0], 0))


def to_downstream(
    problem: Problem, beams: Vectors, psd_dual: Spectrum, diagonal: Spectrum, noise: Spectrum
) -> Spectrum:
    """P.1: the downstream symbol PSDs for these dual ones."""
    return _convert(_leakage(problem, beams), psd_dual, quadratic(beams, diagonal), noise)


def to_dual(
    problem: Problem, beams: Vectors, psd_down: Spectrum, diagonal: Spectrum, noise: Spectrum
) -> Spectrum:
    """P.2: the converse."""
    return _convert(_leakage(problem, beams).mT, psd_down, noise, quadratic(beams, diagonal))
