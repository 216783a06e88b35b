"""Measures a published allocation on the channel as it is now, by the gate's own rule."""

import numpy as np

from fdxd.kernels import Spectrum, spectrum
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.layout import Indices, aligned, take_all
from fdxd.link.edition import Edition
from fdxd.link.gate import Both, measure
from fdxd.link.mode import Proposal
from fdxd.link.paths import PSD_UNIT_W_HZ
from fdxd.link.problem import Problem
from fdxd.model.frozen import copied

_WINDOW_ENTRIES = 1_000_000  # tones times lines squared: their beams and filters then stay in the cache


def sinrs_on(part: Problem, edition: Edition, tones: Indices, wires: tuple[Spectrum, Spectrum]) -> Both:
    """For these tones of the edition, whose channel `part` holds, and whose PSDs on the wires are given."""
    psd_down = spectrum(edition.values("psd_down", tones) / np.float64(PSD_UNIT_W_HZ))
    beams, filters = (edition.vectors(name, tones) for name in ("precoder", "receiver"))
    return measure(part, Proposal(wires[0], psd_down, beams), filters, wires[1])


def all_sinrs(problem: Problem, edition: Edition, wires: Both) -> Both:
    """For all tones. No matrix of the channel is copied, and no new one is as large."""
    sinrs, size = aligned(*wires.shape), max(_WINDOW_ENTRIES // problem.lines**2 // WIDTH, 1) * WIDTH
    for first in range(0, problem.tones, size):
        tones = np.arange(first, min(first + size, problem.tones))
        window = copied(problem, paths=problem.paths.take(tones, as_view=True))  # no limit is read
        sinrs[:, :, first : first + size] = sinrs_on(window, edition, tones, tuple(take_all(wires, tones)))
    return sinrs
