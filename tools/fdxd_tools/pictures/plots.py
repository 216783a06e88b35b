"""The pictures of `fdxd plot` and `fdxd compare`. Needs the `plot` extra."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import NDArray

from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.profile import Profile, w_to_dbm
from fdxd_tools.pictures.figures import legend_below, new_figure, save_figure

if TYPE_CHECKING:
    from fdxd_tools.studies.comparison import Scheme

__all__ = ["allocation", "channel", "comparison", "recording", "save_figure"]

Array = NDArray[Any]

_SHOWN_RANGE_DB = 100
_NAMED_LINES = 12  # more get a colour scale, and every so many a name


def _each_line(panel: Any, x: Array, values: Array, **style: Any) -> None:
    lines = values.shape[1]
    for line, curve in enumerate(np.where(np.isfinite(values), values, np.nan).T):
        colour = f"C{line}" if lines <= 10 else colormaps["turbo"](line / (lines - 1))
        label = f"line {line}" if line % -(-lines // _NAMED_LINES) == 0 else None
        panel.plot(x, curve, color=colour, linewidth=1, label=label, marker="." * (len(x) < 20), **style)


def _each_spectrum(panel: Any, mhz: Array, values: Array) -> None:
    """No curve bridges a band for which there are no tones."""
    steps = np.diff(mhz)
    gaps = 1 + np.flatnonzero(steps > 4 * np.median(steps)) if len(steps) else np.zeros(0, int)
    _each_line(panel, np.insert(mhz, gaps, mhz[gaps]), np.insert(values, gaps, np.nan, axis=0))


def _decibel_panel(panel: Any, mhz: Array, values_db: Array, title: str, unit: str) -> None:
    _each_spectrum(panel, mhz, values_db)
    panel.set(title=title, ylabel=unit)
    if not len(shown := values_db[np.isfinite(values_db)]):
        panel.text(0.5, 0.5, "none", ha="center", va="center", transform=panel.transAxes)
        panel.set(yticks=[], ylabel="")
    else:
        panel.set_ylim(max(shown.min(), shown.max() - _SHOWN_RANGE_DB) - 3, shown.max() + 3)


def channel(name: str, given: Channel, profile: Profile) -> Figure:
    """Crosstalk is the sum over all other lines, as a victim hears it."""
    figure, axes = new_figure(f"Channel of {name}", 4, 2, sharex=True)
    mhz, others = given.tone * profile.tone_spacing_hz / 1e6, 1 - np.eye(given.lines)
    echo = np.zeros_like(given.h_up) if given.h_echo is None else given.h_echo
    columns = (
        ("upstream", given.h_up, "echo and NEXT left at the DPU", echo, given.noise_up_w_hz),
        ("downstream", given.h_down, "NEXT at the NTs", given.h_next, given.noise_down),
    )
    for panels, (way, h, near_title, near, noise) in zip(axes.reshape(4, 2).T, columns, strict=True):
        gains = abs(h) ** 2
        sums = {
            f"{way} direct path": np.einsum("knn->kn", gains),
            f"{way} FEXT, summed": (gains * others).sum(axis=2),
            f"{near_title}, summed": (abs(near) ** 2).sum(axis=2),
        }
        for panel, (title, gain) in zip(panels, sums.items(), strict=False):
            _decibel_panel(panel, mhz, w_to_dbm(gain) - 30, title, "dB")
        heard = np.where(gains.sum(axis=(1, 2))[:, None] > 0, noise, 0)  # a dead tone's noise is a stand-in
        _decibel_panel(panels[3], mhz, w_to_dbm(heard), f"{way} noise", "dBm/Hz")
        panels[3].set_xlabel("MHz")
    figure.set_figheight(10)
    legend_below(figure, axes[0])
    return figure


def allocation(name: str, given: Allocation, profile: Profile) -> Figure:
    figure, axes = new_figure(f"Allocation in {name}", 2, 2, sharex=True, sharey="row")
    mhz, mask = given.tone * profile.tone_spacing_hz / 1e6, w_to_dbm(profile.mask_w_hz(given.tone))
    wires = w_to_dbm(np.array([given.psd_up, given.wire_psd_down()]))
    for column, (way, bits) in enumerate((("upstream", given.bits_up), ("downstream", given.bits_down))):
        above, below = axes[column], axes[2 + column]
        _each_spectrum(above, mhz, wires[column])
        if np.isfinite(mask).any():
            above.plot(mhz, np.where(np.isfinite(mask), mask, np.nan), "k--", linewidth=1.2, label="mask")
        _each_spectrum(below, mhz, bits)
        total_mbps = bits.sum(dtype=float) * profile.symbol_rate_hz / 1e6
        above.set_title(f"{way} PSD on the wire")
        below.set(title=f"{way} loading: {total_mbps:,.0f} Mbit/s", xlabel="MHz")
    if len(sent := wires[np.isfinite(wires)]):
        top = max(sent.max(), mask[np.isfinite(mask)].max(initial=-np.inf))
        axes[0].set_ylim(max(np.percentile(sent, 2), top - 70) - 5, top + 3)
    axes[0].set_ylabel("dBm/Hz")
    axes[2].set(ylabel="bits per tone", ylim=(0, None))
    legend_below(figure, axes[0])
    return figure


def recording(name: str, times_s: Array, rates_bps: Array) -> Figure:
    """`rates_bps` is (time, direction, line)."""
    figure, axes = new_figure(f"Rates over {name}, solved anew", 1, 2)
    for panel, way, rates in zip(axes, ("upstream", "downstream"), rates_bps.swapaxes(0, 1), strict=True):
        _each_line(panel, times_s, rates / 1e6, drawstyle="steps-post")
        panel.set(title=way, xlabel="s", ylabel="Mbit/s", ylim=(0, None))
    legend_below(figure, axes[0])
    return figure


def comparison(name: str, schemes: list["Scheme"], region_bps: Array) -> Figure:
    figure, (plane, bars) = new_figure(f"Full duplex (FDX) against TDD and zero-forcing on {name}", 1, 2)
    up, down = region_bps[:, np.lexsort((-region_bps[1], region_bps[0]))] / 1e6
    plane.plot([0, *up, up[-1]], [down[0], *down, 0], color="C0", linewidth=1)  # any rate may be given up
    lines = np.arange(schemes[0].rates.shape[1])
    for index, (label, rates, alone) in enumerate(schemes):
        if alone is not None:
            up, down = alone.sum(axis=1) / 1e6
            plane.plot([0, up], [down, 0], "--", color=f"C{index}", linewidth=1)
        plane.plot(*rates.sum(axis=1) / 1e6, "os^v"[index], color=f"C{index}", zorder=9 - index)
        width = 0.8 / len(schemes)
        bars.bar(lines - 0.4 + (index + 0.5) * width, rates.sum(axis=0) / 1e6, width, label=label)
    plane.set(title="all lines, as weights or time shares vary", xlim=(0, None), ylim=(0, None))
    plane.set(xlabel="upstream, Mbit/s", ylabel="downstream, Mbit/s")
    bars.set(title="each line, at the marked points", xlabel="line", ylabel="up + down, Mbit/s")
    bars.set_xticks(lines[:: -(-len(lines) // _NAMED_LINES)])
    legend_below(figure, bars)
    return figure
