"""The picture of `fdxd line`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd_tools.diagnosis import CAUSES, Diagnosis
from fdxd_tools.findings import Finding
from fdxd_tools.findings.taps import notches_hz
from fdxd_tools.pictures.figures import new_figure, save_figure, say_none

_ROWS = {"hlog": "Hlog, dB", "qln": "quiet-line noise, dBm/Hz", "snr": "SNR, dB", "bits": "bits"}
_LOWEST_SNR_DB = -20  # a tone that has been given up may keep a trace of power


def _mark(finding: Finding, hlog: Any, noise: Any, hz: NDArray[Any]) -> None:
    """Show it in the panel where it can be seen, with a legend that names it."""
    if finding["kind"] == "cut":
        hlog.axvspan(hz[0] / 1e6, hz[-1] / 1e6, color="C3", alpha=0.1, label="cut")
    elif finding["kind"] == "tap":
        mhz = notches_hz(finding["length_m"], hz[-1]) / 1e6
        label = f"tap of {finding['length_m']:.2g} m"
        hlog.plot(
            mhz, np.full(len(mhz), 0.03), "^", ms=5, transform=hlog.get_xaxis_transform(), c="C3", label=label
        )
    elif finding["kind"] == "ingress":
        label = f"ingress, {finding['service']}" if finding["service"] else "ingress"
        noise.axvspan(finding["low_hz"] / 1e6, finding["high_hz"] / 1e6, color="C3", alpha=0.2, label=label)


def save(
    title: str,
    hz: NDArray[Any],
    columns: Mapping[str, NDArray[Any]],
    reported_dbm_hz: Mapping[str, NDArray[Any]],
    found: Mapping[str, Diagnosis],
    findings: Sequence[Finding],
    path: Path,
) -> None:
    """A column for each direction, and a row for each figure by tone. Noise is drawn as it is counted."""
    kinds = dict.fromkeys(finding["kind"] for finding in findings)
    title += f": {', '.join(kinds)}" if kinds else ""
    figure, axes = new_figure(title, len(_ROWS), 2, sharex=True, sharey="row")
    figure.set_figheight(9)
    for index, ((way, said), panels) in enumerate(zip(found.items(), axes.reshape(-1, 2).T, strict=True)):
        for name, panel in zip(_ROWS, panels, strict=True):
            values = columns[f"{name}_{way}"]
            shown = values > _LOWEST_SNR_DB if name == "snr" else np.isfinite(values)
            panel.plot(hz[shown] / 1e6, values[shown], ".", c=f"C{index}", ms=2 if len(hz) > 300 else 4)
            panel.set_ylabel("" if index else _ROWS[name])
            if not shown.any():
                say_none(panel)
        if way in reported_dbm_hz and not np.allclose(reported_dbm_hz[way], columns[f"qln_{way}"], atol=0.1):
            panels[1].lines[0].set_label("as counted")
            panels[1].plot(hz / 1e6, reported_dbm_hz[way], ".", c="grey", ms=2, label="as reported")
        for finding in findings:
            _mark(finding, panels[0], panels[1], hz)
        for panel in panels[:2]:
            if panel.get_legend_handles_labels()[0]:
                panel.legend(loc="upper right", fontsize="small")
        limit = f"limit: {said.limit}" if said.limit in CAUSES else said.limit
        panels[0].set_title(f"{way.capitalize()}stream: {said.rate_bps / 1e6:.1f} Mbit/s, {limit}")
        panels[-1].set_xlabel("frequency, MHz")
    low, high = axes[2].get_ylim()
    axes[2].set_ylim(low - 3, high + 3)  # or flat noise would show its rounding
    axes[-1].set_ylim(-0.5, max(axes[-1].get_ylim()[1], 1))
    axes[-1].locator_params(axis="y", integer=True)
    save_figure(figure, path)
