"""Zero-forcing: the start of the iterative modes, and what goes out when one fails."""

import numpy as np

from fdxd.kernels import Filters, Spectrum, Vectors, mmse, quadratic
from fdxd.kernels.layout import Indices
from fdxd.link.mode import Proposal
from fdxd.link.problem import Problem
from fdxd.link.sinr import TINY

_NULL_DEPTH = 1e9


def zero_forcing(channels: Vectors, served: Spectrum, order: Indices | None) -> Filters:
    """Unit vectors that null those disturbers for which `served` is positive: by QR if there is an order.

    It is the limit of `mmse` under heavy loads, which unlike an inverse stays defined on singular channels.
    """
    loads = np.where(served > 0, _NULL_DEPTH / (quadratic(channels, 1.0) + TINY), 0)
    return mmse(channels, loads, 1.0, order)


def flat_start(problem: Problem) -> Proposal:
    """Zero-forcing beams and flat spectra, for every user who has a weight."""
    psd_up = problem.flat_psd(problem.up) * (problem.weights_up > 0)
    psd_down = problem.flat_psd(problem.down) * (problem.weights_down > 0)
    beams = zero_forcing(problem.paths.down, psd_down, problem.down.dual_order).vectors
    return Proposal(psd_up, psd_down, beams)
