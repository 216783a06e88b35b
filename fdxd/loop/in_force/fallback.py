"""What goes out when a mode fails."""

from contextlib import suppress

import numpy as np

from fdxd.kernels import Vectors
from fdxd.model.allocation import Allocation
from fdxd.problem.gate import Checked, check
from fdxd.problem.mode import Proposal
from fdxd.problem.nulling import flat_start, separated
from fdxd.problem.problem import Problem


def safe_allocation(problem: Problem, last: Allocation | None) -> Checked:
    """The last spectra and beams with the bits that they carry now; else zero-forcing; else silence."""
    with suppress(Exception):
        if last is not None:
            return check(problem, Proposal.from_arrays(last.psd_up, last.psd_down, last.precoder))
    with suppress(Exception):
        return check(problem, flat_start(separated(problem)))
    nothing = np.zeros_like(problem.mask)
    vectors = Vectors.of(np.zeros((problem.tones, problem.lines, problem.lines)))
    return check(problem, Proposal(nothing, nothing, vectors, vectors))
