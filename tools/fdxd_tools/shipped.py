"""The tables of config/fdxd.toml and config/gfast.toml, which an installed package does not have."""

from typing import Any

Tables = dict[str, dict[str, Any]]

DEPLOYED: Tables = {
    "profile": {
        "preset": "212a",
        "margin_db": 6,
        "min_margin_db": 5,
        "probes": 64,
        "error_floor_db": -40,
        "averaging": 32,
        "smoothing": True,
        "align_phases": True,
        "modulo": True,
        "noise_averaging": 16,
        "noise_hold_s": 600,
    },
    "solver": {"objective": "fair", "weights_down": 4, "whole_bits": True},
    "modes": {"iwf": {"vectored": True}},
}
GFAST = DEPLOYED | {
    "profile": DEPLOYED["profile"] | {"modulo": False, "duplex": "tdd", "trellis": True, "efficiency": 0.9},
    "solver": DEPLOYED["solver"] | {"transceiver": "linear"},
}


def varied(tables: Tables, profile: dict[str, Any], **solver: Any) -> Tables:
    """Change these keys of the profile and of the solver."""
    return tables | {"profile": tables["profile"] | profile, "solver": tables["solver"] | solver}
