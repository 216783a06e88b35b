"""Zero-forcing: the start of the iterative modes, and what goes out when one fails."""

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Filters, Spectrum, Vectors, mmse, quadratic
from fdxd.kernels.layout import Indices
from fdxd.problem.mode import Proposal
from fdxd.problem.problem import Problem, column
from fdxd.problem.sinr import TINY

_NULL_DEPTH = 1e9  # the power of a disturber to be nulled, over the noise's
_DEPENDENT = 0.05  # a user who keeps more of its gain than this through the nulls is never dropped


def zero_forcing(channels: Vectors, served: Spectrum, order: Indices | None) -> Filters:
    """Find unit vectors that null the disturbers for which `served` is positive: by QR if there is an order.

    It is the limit of `mmse` under heavy loads, which unlike an inverse stays defined on singular channels.
    """
    loads = np.where(served > 0, _NULL_DEPTH / (quadratic(channels, 1.0) + TINY), 0)
    return mmse(channels, loads, 1.0, order)


def _flat_psds(problem: Problem) -> tuple[Spectrum, Spectrum]:
    """Spread each budget evenly, upstream and downstream, and silence the users who have no weight."""
    up = np.where(problem.weights_up > 0, problem.flat_psd(problem.up), np.float32(0))
    down = np.where(problem.weights_down > 0, problem.flat_psd(problem.down), np.float32(0))
    return up, down


def flat_start(problem: Problem) -> Proposal:
    """Propose zero-forcing beams and flat spectra, for every user who has a weight."""
    psd_up, psd_down = _flat_psds(problem)
    beams = zero_forcing(problem.paths.down, psd_down, problem.down.dual_order).vectors
    return Proposal(psd_up, psd_down, beams)


def _separable(
    problem: Problem, channels: Vectors, snr: Spectrum, order: Indices | None
) -> NDArray[np.bool_]:
    """Find who is worth nulling on each tone, by QR. `snr` is over the gap at a gain of one; 0 if unserved.

    A user whose channel nearly lies in the span of those before it keeps only a share of its gain. With a
    linear transceiver it costs them about as much again, so it must keep half of its bits; otherwise one bit.
    """
    norms = quadratic(channels, 1.0)
    ranked = np.argsort((snr * norms).sum(axis=1)) if order is None else order
    kept = zero_forcing(channels, snr, ranked).gain
    alone, nulled = (np.minimum(np.log2(1 + snr * gain), problem.max_bits) for gain in (norms, kept))
    least_bits = alone / 2 if order is None else 1
    worthwhile = (kept >= _DEPENDENT * norms) | (nulled >= least_bits)
    return worthwhile[:, : problem.tones]


def separated(problem: Problem) -> Problem:
    """Take away a user's weight on the tones where zero-forcing cannot tell it from the others."""
    paths = problem.paths
    up, down = problem.up, problem.down
    psd_up, psd_down = _flat_psds(problem)
    snr_up = psd_up / (column(up.gap) * paths.noise_up_psd().mean(axis=0))
    snr_down = psd_down / (column(down.gap) * paths.noise_down)
    return problem.only(
        _separable(problem, paths.up, snr_up, up.order),
        _separable(problem, paths.down, snr_down, down.dual_order),
    )
