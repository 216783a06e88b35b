"""Measures a published allocation on the channel as it is now, by the gate's own rule."""

import numpy as np

from fdxd.kernels import Spectrum, spectrum
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.layout import Indices, aligned, take_all
from fdxd.model.frozen import copied
from fdxd.problem.frozen_allocation import FrozenAllocation
from fdxd.problem.gate import Both, measure
from fdxd.problem.mode import Proposal
from fdxd.problem.paths import PSD_UNIT_W_HZ
from fdxd.problem.problem import Problem

_WINDOW_ENTRIES = 1_000_000  # tones times lines squared: their beams and filters then stay in the cache


def fits_the_cache(problem: Problem) -> bool:
    return problem.tones * problem.lines**2 <= _WINDOW_ENTRIES


def in_lanes(edition: FrozenAllocation, tones: Indices, psd_up: Spectrum) -> Proposal:
    """These tones of the edition in the kernels' layout, in new arrays. `psd_up` is in it already."""
    psd_down = spectrum(edition.values("psd_down", tones) / np.float64(PSD_UNIT_W_HZ))
    return Proposal(psd_up, psd_down, edition.vectors("precoder", tones), edition.vectors("receiver", tones))


def sinrs_of(problem: Problem, sent: Proposal, wire_down: Spectrum) -> Both:
    assert sent.filters is not None
    return measure(problem, sent, sent.filters, wire_down)


def all_sinrs(problem: Problem, edition: FrozenAllocation, wires: Both) -> Both:
    """For all tones. No matrix of the channel is copied, and no new one is as large."""
    sinrs, size = aligned(*wires.shape), max(_WINDOW_ENTRIES // problem.lines**2 // WIDTH, 1) * WIDTH
    for first in range(0, problem.tones, size):
        tones = np.arange(first, min(first + size, problem.tones))
        window = copied(problem, paths=problem.paths.take(tones, as_view=True))  # no limit is read
        up, down = take_all(wires, tones)
        sinrs[:, :, first : first + size] = sinrs_of(window, in_lanes(edition, tones, up), down)
    return sinrs
