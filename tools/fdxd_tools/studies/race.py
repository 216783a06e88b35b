"""Rate against time for each real-time mode."""

import time

from matplotlib.ticker import LogLocator, NullFormatter

from fdxd.daemon.host.tuning import keep_freed_memory
from fdxd_tools.pictures.figures import legend_below, new_figure, save_figure
from fdxd_tools.studies.common import NEAR_AND_FAR, Case, Scale, markdown
from fdxd_tools.synthetic.binder import SCENARIOS

_BINDERS = {
    "building-short": SCENARIOS["building-short"],
    "near and far": NEAR_AND_FAR,
}


def race(scale: Scale) -> str:
    """The real-time modes from a cold start: rate against time."""
    figure, axes = new_figure("Rate against time from a cold start (synthetic binders)", 1, 2)
    rows = []
    keep_freed_memory()  # as the daemon does
    for panel, (name, binder) in zip(axes, _BINDERS.items(), strict=True):
        case, zf_bps = Case.of(binder, 256 if scale.quick else 1), 0.0
        for mode in ("zf", "iwf", "co-asb", "pd-dsb"):
            case.solve(mode=mode, max_iterations=2)  # loads the kernels
            began_s = time.perf_counter()
            points = [
                (1e3 * (time.perf_counter() - began_s), r.weighted_rate_bps)
                for r in case.iterate(mode=mode, search=False)
            ]
            zf_bps = zf_bps or points[-1][1]
            panel.step(
                *zip(*((ms, case.gbps(bps)) for ms, bps in points), strict=True),
                ".-",
                where="post",
                label=mode,
            )
            ends = (f"{100 * bps / zf_bps:.1f}% at {ms:.0f} ms" for ms, bps in (points[0], points[-1]))
            rows.append([name, mode, *ends])
        panel.set(title=name, xscale="log", xlabel="ms", ylabel="sum rate, Gbit/s")
        panel.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        panel.xaxis.set_major_formatter("{x:g}")
    legend_below(figure, axes[0])
    save_figure(figure, scale.folder / "modes.png")
    return markdown(["binder", "mode", "first allocation, of zf's rate", "at rest"], rows)


STUDIES = (race,)
