"""What the defaults gain over the paper's algorithm and over zero-forcing."""

from typing import Any

import numpy as np

from fdxd_tools.studies.common import AS_IN_THE_PAPER, Case, Scale, markdown
from fdxd_tools.synthetic.binder import Binder

_SERVICES: dict[str, dict[str, Any]] = {
    "equal weights": {},
    "equal weights, linear": {"transceiver": "linear"},
    "upstream weight 0.5": {"weights_up": 0.5},
}


def _binder(seed: int) -> Binder:
    rng = np.random.default_rng(seed)
    lengths_m = rng.uniform(15, rng.uniform(50, 250), rng.integers(4, 13))
    return Binder(tuple(lengths_m), seed=seed, fext_db=rng.uniform(0, 10), next_db=rng.uniform(-15, 5))


def gains(scale: Scale) -> str:
    """Weighted rate of the defaults on seeded synthetic binders: median, worst and best."""
    cases = [Case.of(_binder(seed), 256 if scale.quick else 16) for seed in range(2 if scale.quick else 40)]
    rows = []
    for name, service in _SERVICES.items():
        ours, papers, zf, whole, rounded = np.transpose([_rates_bps(case, service) for case in cases])
        spreads = (
            ", ".join(f"{100 * (pick(ratio) - 1):+.2f}%" for pick in (np.median, min, max))
            for ratio in (ours / papers, ours / zf)
        )
        rows.append(
            [name, *spreads, f"{np.median(whole / ours):.1%} against {np.median(rounded / ours):.1%}"]
        )
    header = [
        f"{len(cases)} binders",
        "over the paper's algorithm",
        "over `zf`",
        "whole bits keep, against rounding down",
    ]
    return markdown(header, rows)


def _rates_bps(case: Case, service: dict[str, Any]) -> list[float]:
    ours = case.solve(**service)
    others = (
        case.solve(**service, **change) for change in (AS_IN_THE_PAPER, {"mode": "zf"}, {"whole_bits": True})
    )
    up, down = (np.floor(bits).sum() for bits in (ours.allocation.bits_up, ours.allocation.bits_down))
    rounded = (service.get("weights_up", 1) * up + down) * case.profile.symbol_rate_hz
    return [ours.weighted_rate_bps, *(result.weighted_rate_bps for result in others), rounded]


STUDIES = (gains,)
