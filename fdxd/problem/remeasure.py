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
    """Say whether the binder is small enough to be measured in one window."""
    return problem.tones * problem.lines**2 <= _WINDOW_ENTRIES


def in_lanes(allocation: FrozenAllocation, tones: Indices, psd_up: Spectrum) -> Proposal:
    """Copy these tones of the allocation into the kernels' layout. `psd_up` is in it already."""
    psd_down = spectrum(allocation.values("psd_down", tones) / np.float64(PSD_UNIT_W_HZ))
    beams = allocation.vectors("precoder", tones)
    filters = allocation.vectors("receiver", tones)
    return Proposal(psd_up, psd_down, beams, filters)


def sinrs_of(problem: Problem, sent: Proposal, wire_down: Spectrum) -> Both:
    """Measure the SINRs of a proposal that has its filters."""
    assert sent.filters is not None
    return measure(problem, sent, sent.filters, wire_down)


def all_sinrs(problem: Problem, allocation: FrozenAllocation, wires: Both) -> Both:
    """Measure all tones, window by window. No matrix of the channel is copied, and no new one is as large."""
    sinrs = aligned(*wires.shape)
    window_tones = max(_WINDOW_ENTRIES // problem.lines**2 // WIDTH, 1) * WIDTH
    for first in range(0, problem.tones, window_tones):
        end = first + window_tones
        tones = np.arange(first, min(end, problem.tones))
        window = copied(problem, paths=problem.paths.take(tones, as_view=True))  # no limit is read
        up, down = take_all(wires, tones)
        sinrs[:, :, first:end] = sinrs_of(window, in_lanes(allocation, tones, up), down)
    return sinrs
