"""Numba kernels that work on 16 tones at a time. Only this package knows how tones lie in memory."""

from fdxd.kernels.crosstalk import Crosstalk, crosstalk, disturbers
from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.layout import Coupling, Spectrum, Vectors, spectrum, take_tones
from fdxd.kernels.mmse import Filters, matched, mmse
from fdxd.kernels.products import couple, quadratic, transform, wire_psd
from fdxd.kernels.threads import claimed, share
from fdxd.kernels.waterfill import water_level

__all__ = [
    "Coupling",
    "Crosstalk",
    "Filters",
    "Spectrum",
    "Vectors",
    "claimed",
    "couple",
    "crosstalk",
    "disturbers",
    "inline",
    "kernel",
    "matched",
    "mmse",
    "quadratic",
    "share",
    "spectrum",
    "take_tones",
    "transform",
    "water_level",
    "wire_psd",
]
