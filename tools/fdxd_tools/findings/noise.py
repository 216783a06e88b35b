"""Noise that the daemon counts beyond what the DPU reports."""

from collections.abc import Iterator

import numpy as np

from fdxd.model.checks import WAYS
from fdxd.wire.codec import Arrays
from fdxd_tools.findings.pair import Finding

_LEAST_DB = 2.0
_LEAST_SHARE = 0.01  # of the tones
_TEXTS = {
    "shortfall": (
        "The {way}stream measures a lower SNR than the reports explain, so {db:.0f} dB more noise is counted "
        "on {share:.0%} of the tones. Look for crosstalk from lines that the DPU does not know."
    ),
    "held": (
        "Noise keeps coming back {way}stream, so {db:.0f} dB more is counted on {share:.0%} of the tones in "
        "the pauses too. Look for a source that switches, such as a powerline modem."
    ),
}


def beyond_the_reports(noise: Arrays, line: int) -> Iterator[Finding]:
    """A shortfall, and held noise. `noise` is the daemon's reply to that command."""
    for way in WAYS:
        reported, lacking, held = (
            noise[f"{part}_{way}"][:, line] for part in ("reported", "lacking", "held")
        )
        ratios = {"shortfall": 1 + lacking / reported, "held": held / (reported + lacking)}
        for kind, ratio in ratios.items():
            counted = ratio[ratio > 10 ** (_LEAST_DB / 10)]
            if len(counted) > _LEAST_SHARE * len(ratio):
                figures = {
                    "way": way,
                    "db": float(10 * np.log10(np.median(counted))),
                    "share": len(counted) / len(ratio),
                }
                yield {"kind": kind, "text": _TEXTS[kind].format_map(figures), **figures}
