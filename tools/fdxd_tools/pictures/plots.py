"""The pictures of `fdxd plot` and `fdxd compare`. Needs the `plot` extra."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import NDArray

from fdxd.config import Config
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.duplex import as_heard
from fdxd.model.errors import InputError
from fdxd.model.limits import Limits
from fdxd.model.profile import Profile, w_to_dbm
from fdxd.model.rates import net_rates_bps
from fdxd.model.settings import SolverSettings
from fdxd.wire.codec import Header
from fdxd_tools.commands.tables import line_runs
from fdxd_tools.pictures.figures import legend_below, new_figure, save_figure, say_none
from fdxd_tools.pictures.history import draw_events
from fdxd_tools.pictures.rates import Rates

if TYPE_CHECKING:
    from fdxd_tools.comparison import Scheme

__all__ = ["allocation", "channel", "comparison", "recording", "save_figure"]

Array = NDArray[Any]

_SHOWN_RANGE_DB = 100
_WEAKEST_RANGE_DB = 20  # below the peak of the weakest line
_NAMED_LINES = 12  # more get a colour scale, and every so many a name
_LOADING_POINTS = 250  # with many more, whole bits that step up and down fill the panel
_MASK_STYLES = ("--", ":", "-.")  # more masks than these get their lines' colours


def _colour(line: int, lines: int) -> Any:
    return f"C{line}" if lines <= 10 else colormaps["turbo"](line / (lines - 1))


def _each_line(panel: Any, x: Array, values: Array, **style: Any) -> None:
    lines = values.shape[1]
    for line, curve in enumerate(np.where(np.isfinite(values), values, np.nan).T):
        colour = _colour(line, lines)
        label = f"line {line}" if line % -(-lines // _NAMED_LINES) == 0 else None
        panel.plot(x, curve, color=colour, linewidth=1, label=label, marker="." * (len(x) < 20), **style)
        drawn = np.pad(np.isfinite(curve), 1)
        if len(x) >= 20 and (alone := drawn[1:-1] & ~drawn[:-2] & ~drawn[2:]).any():  # no segment shows these
            panel.scatter(x[alone], curve[alone], s=2, color=colour)


def _each_spectrum(panel: Any, mhz: Array, values: Array) -> None:
    """No curve bridges a band for which there are no tones."""
    steps = np.diff(mhz)
    gaps = 1 + np.flatnonzero(steps > 4 * np.median(steps)) if len(steps) else np.zeros(0, int)
    _each_line(panel, np.insert(mhz, gaps, mhz[gaps]), np.insert(values, gaps, np.nan, axis=0))


def _decibel_panel(panel: Any, mhz: Array, values_db: Array, title: str, unit: str) -> None:
    _each_spectrum(panel, mhz, values_db)
    panel.set(title=title, ylabel=unit)
    if not len(shown := values_db[np.isfinite(values_db)]):
        say_none(panel)
        panel.update_datalim(np.column_stack([mhz, mhz]), updatey=False)
        panel.set(yticks=[], ylabel="")
    else:
        peaks_db = values_db.max(axis=0)  # a cut pair lies far below the others, and must not drop out
        weakest_db = peaks_db[np.isfinite(peaks_db)].min(initial=shown.max())
        floor_db = min(shown.max() - _SHOWN_RANGE_DB, weakest_db - _WEAKEST_RANGE_DB)
        panel.set_ylim(max(shown.min(), floor_db) - 3, shown.max() + 3)


def channel(name: str, given: Channel, profile: Profile) -> Figure:
    """Crosstalk is the sum over all other lines, as a victim hears it."""
    given = as_heard(given, profile)
    near_end = ", summed" if profile.duplex == "full" else ", unheard under TDD"
    rows = 4 + given.is_estimate
    figure, axes = new_figure(f"Channel of {name}", rows, 2, sharex=True)
    mhz, others = given.tone * profile.tone_spacing_hz / 1e6, 1 - np.eye(given.lines)
    echo = np.zeros_like(given.h_up) if given.h_echo is None else given.h_echo
    columns = (
        ("upstream", given.h_up, "echo and NEXT left at the DPU", echo, given.noise_up_w_hz, given.error_up),
        ("downstream", given.h_down, "NEXT at the NTs", given.h_next, given.noise_down, given.error_down),
    )
    for panels, (way, h, near_title, near, noise, error) in zip(
        axes.reshape(rows, 2).T, columns, strict=True
    ):
        gains = abs(h) ** 2
        sums = {
            f"{way} direct path": np.einsum("knn->kn", gains),
            f"{way} FEXT, summed": (gains * others).sum(axis=2),
            near_title + near_end: (abs(near) ** 2).sum(axis=2),
        }
        for panel, (title, gain) in zip(panels, sums.items(), strict=False):
            _decibel_panel(panel, mhz, w_to_dbm(gain) - 30, title, "dB")
        heard = np.where(gains.sum(axis=(1, 2))[:, None] > 0, noise, 0)  # a dead tone's noise is a stand-in
        _decibel_panel(panels[3], mhz, w_to_dbm(heard), f"{way} noise", "dBm/Hz")
        if given.is_estimate:
            error_db = w_to_dbm(0 * noise if error is None else error) - 30
            _decibel_panel(panels[4], mhz, error_db, f"{way} estimation error, of each path", "dB")
        panels[-1].set_xlabel("MHz")
    figure.set_figheight(2.5 * rows)
    legend_below(figure, axes[0])
    return figure


def _masks(panel: Any, mhz: Array, masks_dbm_hz: Array) -> None:
    """`masks_dbm_hz` is (line, tone). Lines that share a mask share its curve."""
    distinct, which = np.unique(masks_dbm_hz, axis=0, return_inverse=True)
    shown = np.where(np.isfinite(distinct), distinct, np.nan)
    if np.isnan(shown).all():
        return
    marker = "_" * (len(mhz) == 1)  # one point makes no curve
    if len(distinct) > len(_MASK_STYLES):
        for line, index in enumerate(which.ravel().tolist()):
            panel.plot(mhz, shown[index], "--", color=_colour(line, which.size), linewidth=1, marker=marker)
        panel.plot([], [], "--", color="grey", linewidth=1, label="masks, in the lines' colours")
    else:
        for index, style in zip(dict.fromkeys(which.ravel().tolist()), _MASK_STYLES, strict=False):
            label = "mask" + _whose(which.ravel() == index)
            panel.plot(
                mhz, shown[index], linestyle=style, color="k", linewidth=1.1, label=label, marker=marker
            )
    panel.legend(*_legend_of(panel, "mask"), loc="upper right", fontsize="small", frameon=False)


def _legend_of(panel: Any, word: str) -> tuple[list[Any], list[str]]:
    curves = [curve for curve in panel.lines if curve.get_label().startswith(word)]
    return curves, [curve.get_label() for curve in curves]


def _whose(members: Array) -> str:
    lines = np.flatnonzero(members).tolist()
    return "" if members.all() else f" of line{'s' * (len(lines) > 1)} {line_runs(lines)}"


def _caps(panel: Any, max_bits: Array) -> None:
    for cap in np.unique(max_bits[np.isfinite(max_bits)]):
        panel.axhline(cap, color="k", linestyle=":", linewidth=1.1)
        where = panel.get_yaxis_transform()
        panel.text(0.99, cap, "cap" + _whose(max_bits == cap), ha="right", va="bottom", transform=where)


def _loadings(panel: Any, mhz: Array, bits: Array, way: str) -> None:
    """Whole bits on many tones are averaged over neighbours."""
    width = max(len(mhz) // _LOADING_POINTS, 1) if (bits == bits.round()).all() else 1
    firsts = np.arange(0, len(mhz), width)
    means = np.add.reduceat(bits, firsts, dtype=float) / np.diff(firsts, append=len(mhz))[:, None]
    _each_spectrum(panel, mhz[firsts], means)
    panel.set(title=f"{way} loading" + f", mean of {width} tones" * (width > 1), xlabel="MHz")


def _bars(panel: Any, values: Array, bounds: dict[str, Array], bottom: float = 0) -> None:
    """A bar for each line, and a mark at each bound that is finite."""
    lines = np.arange(len(values))
    colours = [_colour(line, len(lines)) for line in range(len(lines))]
    panel.bar(lines, np.maximum(values - bottom, 0), 0.6, bottom, color=colours, alpha=0.7)
    for label, bound in bounds.items():
        if (has := np.isfinite(bound)).any():
            style = ":" if label == "minimum" else "-"
            panel.hlines(bound[has], lines[has] - 0.45, lines[has] + 0.45, "k", style, label=label)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(loc="upper left", ncols=2, fontsize="small", frameon=False)
    panel.set(xlabel="line", xticks=lines[:: -(-len(lines) // _NAMED_LINES)])
    panel.margins(y=0.3)


def _rate_bounds_mbps(settings: SolverSettings, lines: int) -> tuple[Array, Array]:
    """Minimums and maximums as (direction, line): infinite where there is none, or the lists do not fit."""
    try:
        least, most = (settings.both_ways(f"{kind}_rate_{{}}_bps", lines) / 1e6 for kind in ("min", "max"))
    except InputError:
        least = most = np.full((2, lines), np.inf)
    return np.where(least > 0, least, np.inf), most


def allocation(name: str, given: Allocation, config: Config, solved: Channel | None = None) -> Figure:
    """Each line against its own limits. Back-off is in the masks only with the channel that was `solved`."""
    profile, lines = config.profile, len(given.order_up)
    limits = Limits.for_channel(profile, solved) if solved else Limits.of(profile, given.tone, lines)
    figure, axes = new_figure(
        f"Allocation in {name}", 4, 2, sharex="row", sharey="row", height_ratios=(3, 3, 2, 2)
    )
    mhz, masks = given.tone * profile.tone_spacing_hz / 1e6, w_to_dbm(limits.mask_w_hz)
    wires_w_hz = np.array([given.psd_up, given.wire_psd_down()])
    wires, powers_dbm = w_to_dbm(wires_w_hz), w_to_dbm(wires_w_hz.sum(axis=1) * profile.tone_spacing_hz)
    budgets_dbm, (least, most) = w_to_dbm(limits.power_w), _rate_bounds_mbps(config.solver, lines)
    floor_dbm = powers_dbm[np.isfinite(powers_dbm)].min(initial=budgets_dbm.min()) - 10
    for index, (way, bits) in enumerate((("upstream", given.bits_up), ("downstream", given.bits_down))):
        spectra, loadings, rates, powers = axes[index::2]
        _each_spectrum(spectra, mhz, wires[index])
        _masks(spectra, mhz, masks[index])
        _loadings(loadings, mhz, bits, way)
        _caps(loadings, limits.max_bits)
        rates_mbps = net_rates_bps(given, profile)[index] / 1e6
        _bars(rates, rates_mbps, {"minimum": least[index], "maximum": most[index]})
        _bars(powers, powers_dbm[index], {"limit": budgets_dbm[index]}, floor_dbm)
        spectra.set(title=f"{way} PSD on the wire", xlabel="MHz")
        rates.set_title(f"{way} rates: {rates_mbps.sum():,.0f} Mbit/s in all")
        powers.set_title(f"{way} power on the wire")
    if profile.backs_off and not solved:
        axes[0].set_title("upstream PSD (give --channel to see the back-off)")
    if len(sent := wires[np.isfinite(wires)]):
        top = max(sent.max(), masks[np.isfinite(masks)].max(initial=-np.inf))
        axes[0].set_ylim(max(np.percentile(sent, 2), top - 70) - 5, top + 10)
    for panel, unit in zip(axes[::2], ("dBm/Hz", "bits per tone", "Mbit/s", "dBm"), strict=True):
        panel.set_ylabel(unit)
    axes[4].set_ylim(0, None)
    axes[2].set_ylim(0, 1.08 * axes[2].get_ylim()[1])
    figure.set_figheight(11)
    legend_below(figure, axes[2])
    return figure


def recording(
    name: str, replayed: Rates, published: Rates, events: list[Header], settings: SolverSettings
) -> Figure:
    """The rates of an offline replay beside those that were published, above the events. Times are in s."""
    figure, (*axes, below) = new_figure(f"Rates over {name}", 3, sharex=True, height_ratios=[3, 3, 1.5])
    figure.set_size_inches(11, 8)
    lines = replayed.by_line_bps().shape[2]
    for index, (panel, way) in enumerate(zip(axes, ("upstream", "downstream"), strict=True)):
        rates_mbps = replayed.by_line_bps()[:, index] / 1e6
        _each_line(panel, np.array(replayed.times_s), rates_mbps, drawstyle="steps-post")
        for line, rates_bps in enumerate(published.by_line_bps()[:, index].T):
            colour = _colour(line, max(lines, line + 1))
            panel.step(
                published.times_s, rates_bps / 1e6, where="post", color=colour, linewidth=5, alpha=0.25
            )
        if published.times_s:
            panel.plot([], [], color="grey", linewidth=5, alpha=0.25, label="as published")
        bounds = zip(("minimum", "maximum"), (":", "--"), _rate_bounds_mbps(settings, lines), strict=True)
        for label, style, both_ways in bounds:
            for line in np.flatnonzero(np.isfinite(both_ways[index])).tolist():
                panel.axhline(
                    both_ways[index, line], color=_colour(line, lines), linestyle=style, linewidth=1
                )
            if np.isfinite(both_ways).any():
                panel.plot([], [], style, color="grey", label=label)
        panel.set(ylabel=f"{way}, Mbit/s", ylim=(0, None))
    draw_events(below, events, np.asarray)
    below.set_xlabel("s since the first update")
    legend_below(figure, axes[0])
    return figure


def comparison(name: str, schemes: list[Scheme], region_bps: Array) -> Figure:
    figure, (plane, bars) = new_figure(f"Full duplex (FDX) against TDD and zero-forcing on {name}", 1, 2)
    region_bps = np.column_stack([region_bps, schemes[0].rates.sum(axis=1)])  # which had the search too
    up, down = region_bps[:, np.lexsort((-region_bps[1], region_bps[0]))] / 1e6
    plane.plot([0, *up, up[-1]], [down[0], *down, 0], color="C0", linewidth=1)  # any rate may be given up
    lines = np.arange(schemes[0].rates.shape[1])
    for index, (label, rates, alone) in enumerate(schemes):
        if alone is not None:
            up, down = alone.sum(axis=1) / 1e6
            plane.plot([0, up], [down, 0], "--", color=f"C{index}", linewidth=1)
        plane.plot(
            *rates.sum(axis=1) / 1e6, "os^v"[index], color=f"C{index}", zorder=9 - index, clip_on=False
        )
        width = 0.8 / len(schemes)
        bars.bar(lines - 0.4 + (index + 0.5) * width, rates.sum(axis=0) / 1e6, width, label=label)
    plane.set(title="all lines, as weights or time shares vary", xlim=(0, None), ylim=(0, None))
    plane.set(xlabel="upstream, Mbit/s", ylabel="downstream, Mbit/s")
    bars.set(
        title="each line, at the marked points", xlabel="line", ylabel="up + down, Mbit/s", ylim=(0, None)
    )
    bars.set_xticks(lines[:: -(-len(lines) // _NAMED_LINES)])
    legend_below(figure, bars)
    return figure
