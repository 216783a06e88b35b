"""Section VI of the paper, on our binders."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from fdxd.model.checks import WAYS
from fdxd_tools.pictures.figures import legend_below, new_figure, save_figure
from fdxd_tools.studies.common import AS_IN_THE_PAPER, NO_MASK_NO_CAP, Case, Scale, markdown, some_lines
from fdxd_tools.studies.regions import next_level, rate_region
from fdxd_tools.synthetic.binder import SCENARIOS

_LONG, _SHORT = SCENARIOS["building-long"], SCENARIOS["building-short"]
_RULES: dict[str, tuple[str, dict[str, Any]]] = {
    "PD Jacobi": ("pd-dsb", {"update": "jacobi"}),
    "PD alternating": ("pd-dsb", {"update": "alternating"}),
    "PD Jacobi, ε = 0.1": ("pd-dsb", {"update": "jacobi", "step_decay": 0.1}),
    "PD balanced (ours)": ("pd-dsb", {"update": "balanced"}),
    "DD Jacobi": ("dd-dsb", {"update": "jacobi", "inner_tolerance": 1e-3}),
    "DD alternating": ("dd-dsb", {"update": "alternating", "inner_tolerance": 1e-3}),
    "DD Gauss-Seidel": ("dd-dsb", {"update": "gauss-seidel", "inner_tolerance": 1e-3}),
}


def _weighted(down: float) -> dict[str, Any]:
    return AS_IN_THE_PAPER | {"weights_up": 1 - down, "weights_down": down}


def optimality(scale: Scale) -> str:
    """Table 1 and Fig. 3: OSB against both DSBs, for three lines with linear transceivers."""
    binder, solver = some_lines(_SHORT, 0, 1, 2), AS_IN_THE_PAPER | {"transceiver": "linear"}
    case = Case.of(binder, 512 if scale.quick else 16, **NO_MASK_NO_CAP)
    results = {mode: case.solve({}, mode=mode, **solver) for mode in ("osb", "dd-dsb", "pd-dsb")}
    figure, axes = new_figure("Bit loading of three users (synthetic binder)", 3, 2, sharex=True, sharey=True)
    mhz = case.channel.tone * case.profile.tone_spacing_hz / 1e6
    for panel, (user, way) in zip(axes, ((u, w) for u in range(3) for w in WAYS), strict=True):
        for (mode, result), style in zip(results.items(), (".", "-", "--"), strict=True):
            panel.plot(
                mhz, getattr(result.allocation, f"bits_{way}")[:, user], style, markersize=4, label=mode
            )
        panel.set(title=f"user {user + 1}, {way}stream", ylabel="bits", xlabel="MHz")
        panel.label_outer()
    legend_below(figure, axes[0])
    save_figure(figure, scale.folder / "fig3-optimality.png")

    def rates(values: tuple[float, ...]) -> str:
        return ", ".join(f"{case.gbps(value):.2f}" for value in values)

    rows = [
        [mode, rates(r.rate_up_bps), rates(r.rate_down_bps), f"{case.gbps(r.weighted_rate_bps):.3f}"]
        for mode, r in results.items()
    ]
    whole, began_s = Case.of(binder, 512 if scale.quick else 1, **NO_MASK_NO_CAP), time.perf_counter()
    whole.solve({}, mode="osb", max_iterations=1, **solver)
    return (
        f"{markdown(['mode', 'up, Gbit/s', 'down, Gbit/s', 'sum'], rows)}\n\n"
        f"OSB's dual bound is {case.gbps(results['osb'].details['dual_bound_bps']):.3f} Gbit/s. "
        f"One evaluation on {whole.channel.tones} tones took {time.perf_counter() - began_s:.1f} s."
    )


def update_rules(scale: Scale) -> str:
    """Fig. 4: iterations and final rate by update rule, for ten lines with no mask or cap."""
    case = Case.of(_LONG, 256 if scale.quick else 4, **NO_MASK_NO_CAP)
    weights = [0.3, 0.7] if scale.quick else np.linspace(0.1, 0.9, 9).tolist()
    figure, (counts, rates) = new_figure("Convergence by update rule (synthetic binder)", 1, 2)
    rows = []
    for (label, (mode, table)), marker in zip(_RULES.items(), "os^*xv+", strict=True):
        results = [case.solve(table, mode=mode, tolerance=1e-3, **_weighted(down)) for down in weights]
        count = [result.details["dual_evaluations" if mode == "pd-dsb" else "sweeps"] for result in results]
        gbps = [case.gbps(result.weighted_rate_bps) for result in results]
        counts.plot(weights, count, marker=marker, fillstyle="none")
        rates.plot(weights, gbps, marker=marker, fillstyle="none", linewidth=0.7, label=label)
        spread = (f"{pick(count):.0f}" for pick in (min, np.median, max))
        rows.append([label, *spread, f"{np.mean(gbps):.2f}", f"{gbps[-1]:.2f}"])
    gbps = [
        case.gbps(case.solve(weights_up=1 - down, weights_down=down).weighted_rate_bps) for down in weights
    ]
    rates.plot(weights, gbps, "k--", linewidth=2, label="fdxd's defaults, with the search")
    rows.append(["fdxd's defaults", "", "", "", f"{np.mean(gbps):.2f}", f"{gbps[-1]:.2f}"])
    counts.set(xlabel="downstream weight", ylabel="iterations I", ylim=(0, None))
    rates.set(xlabel="downstream weight", ylabel="weighted sum rate, Gbit/s")
    legend_below(figure, rates)
    save_figure(figure, scale.folder / "fig4-update-rules.png")
    header = [
        "rule",
        "least I",
        "median I",
        "most I",
        "mean weighted rate, Gbit/s",
        f"at weight {weights[-1]:g}",
    ]
    return markdown(header, rows)


def wmmse(scale: Scale) -> str:
    """Fig. 6: WMMSE against FDX-PD-DSB, with linear transceivers and no gap, at two noise floors."""
    iterations, weights = (10, [0.7]) if scale.quick else (200, [0.1, 0.3, 0.5, 0.7, 0.9])
    figure, axes = new_figure("FDX-PD-DSB (solid) and WMMSE (dashed), synthetic binder", 1, 2, sharey=True)
    rows = []
    for panel, noise in zip(axes, (-140, -110), strict=True):
        case = Case.of(
            replace(_LONG, noise_dbm_hz=noise), 256 if scale.quick else 16, snr_gap_db=0, **NO_MASK_NO_CAP
        )
        leads = []
        for colour, down in enumerate(weights):
            solver = _weighted(down) | {"transceiver": "linear", "tolerance": 0, "max_iterations": iterations}
            ours = [
                r.weighted_rate_bps for r in case.iterate({"update": "jacobi", "step_decay": 0.01}, **solver)
            ]
            theirs = [r.weighted_rate_bps for r in case.iterate({}, mode="wmmse", **solver)]
            for curve, style, label in ((ours, "-", f"down weight {down}"), (theirs, "--", None)):
                steps = np.arange(1, len(curve) + 1)
                panel.plot(steps, np.divide(curve, ours[-1]), style, color=f"C{colour}", label=label)
            leads.append(f"{100 * (ours[-1] / theirs[-1] - 1):.1f}%")
        panel.set(
            title=f"noise at {noise} dBm/Hz", xlabel="iteration", ylabel="rate, relative to FDX-PD-DSB's last"
        )
        panel.label_outer()
        rows.append([f"{noise} dBm/Hz", *leads])
    legend_below(figure, axes[0])
    save_figure(figure, scale.folder / "fig6-wmmse.png")
    return markdown([f"lead after {iterations} iterations, at downstream weight", *map(str, weights)], rows)


STUDIES = (optimality, update_rules, rate_region, next_level, wmmse)
