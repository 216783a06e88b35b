"""The tables of config/fdxd.toml, which an installed package does not have."""

from typing import Any

DEPLOYED: dict[str, dict[str, Any]] = {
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
    },
    "solver": {"objective": "fair", "weights_down": 4, "whole_bits": True},
}
