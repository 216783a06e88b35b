"""What the defaults gain over the paper's algorithm, over zero-forcing, and over the vectored IWF."""

from dataclasses import replace
from typing import Any

import numpy as np

import fdxd
from fdxd.model.rates import net_rates_bps
from fdxd_tools.objective import objective_bps, rates_of
from fdxd_tools.studies.common import AS_IN_THE_PAPER, Case, Scale, markdown
from fdxd_tools.synthetic.binder import SCENARIOS, Binder

_SERVICES: dict[str, dict[str, Any]] = {
    "equal weights": {},
    "equal weights, linear": {"transceiver": "linear"},
    "upstream weight 0.5": {"weights_up": 0.5},
    "fair": {"objective": "fair"},
}


def _binder(seed: int) -> Binder:
    rng = np.random.default_rng(seed)
    lengths_m = rng.uniform(15, rng.uniform(50, 250), rng.integers(4, 13))
    return Binder(tuple(lengths_m), seed=seed, fext_db=rng.uniform(0, 10), next_db=rng.uniform(-15, 5))


def gains(scale: Scale) -> str:
    """The objective that the defaults reach on seeded synthetic binders: median, worst and best."""
    cases = [Case.of(_binder(seed), 256 if scale.quick else 16) for seed in range(2 if scale.quick else 40)]
    rows = []
    for name, service in _SERVICES.items():
        ours, papers, zf, whole, iwf, rounded = np.transpose(
            [_objectives_bps(case, service) for case in cases]
        )
        spreads = (
            ", ".join(f"{100 * (pick(ratio) - 1):+.2f}%" for pick in (np.median, min, max))
            for ratio in (ours / papers, ours / zf, ours / iwf)
        )
        rows.append(
            [name, *spreads, f"{np.median(whole / ours):.1%} against {np.median(rounded / ours):.1%}"]
        )
    header = [
        f"{len(cases)} binders",
        "over the paper's algorithm",
        "over `zf`",
        "over vectored `iwf`",
        "whole bits keep, against rounding down",
    ]
    return markdown(header, rows)


def _objectives_bps(case: Case, service: dict[str, Any]) -> list[float]:
    ours = case.solve(**service)
    others = (
        case.solve(**service, **change) for change in (AS_IN_THE_PAPER, {"mode": "zf"}, {"whole_bits": True})
    )
    best = ours.allocation
    floored = replace(best, bits_up=np.floor(best.bits_up), bits_down=np.floor(best.bits_down))
    iwf = case.solve({"vectored": True}, **service, mode="iwf")
    rates = [rates_of(ours), *map(rates_of, others), rates_of(iwf), net_rates_bps(floored, case.profile)]
    return [objective_bps(each, fdxd.SolverSettings(**service)) for each in rates]


def default_binder(scale: Scale) -> str:
    """The gain over zero-forcing on the binder of `fdxd simulate`, with profile 212a."""
    case, rows = Case.of(SCENARIOS["building-long"], 256 if scale.quick else 1, "212a"), []
    for settings in (fdxd.SolverSettings(), fdxd.SolverSettings(objective="fair")):
        ours, zf = (
            rates_of(case.solve(mode=mode, objective=settings.objective)) for mode in ("pd-dsb", "zf")
        )
        means = (", ".join(f"{case.gbps(bps):.2f}" for bps in rates.mean(axis=1)) for rates in (ours, zf))
        gain = objective_bps(ours, settings) / objective_bps(zf, settings) - 1
        rows.append([settings.objective, *means, f"{gain:+.1%}"])
    return markdown(["objective", "`pd-dsb`: Gbit/s a line, up and down", "`zf`", "gain"], rows)


STUDIES = (gains, default_binder)
