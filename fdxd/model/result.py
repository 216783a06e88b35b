"""An allocation with what the loop knows about it."""

from dataclasses import dataclass, field
from typing import Any, Literal

from fdxd.model.allocation import Allocation
from fdxd.model.tables import Tables

Status = Literal["running", "converged", "iteration_limit"]


@dataclass(frozen=True, eq=False)
class Result:
    """What one outer iteration publishes. Tuples have one entry for each line."""

    allocation: Allocation
    mode: str
    rate_up_bps: tuple[float, ...]
    rate_down_bps: tuple[float, ...]
    power_up_w: tuple[float, ...]
    power_down_w: tuple[float, ...]  # on the wire
    weighted_rate_bps: float
    unmet: tuple[str, ...] = ()  # minimum rates not reached, such as "down:3"
    iteration: int = 0
    status: Status = "running"
    fault: str | None = None  # what went wrong in the mode, if this allocation is the safe stand-in
    details: dict[str, float] = field(default_factory=dict)  # the mode's own figures
    # The least margin of a line's tones that carry a bit or more; None if it has none.
    margin_up_db: tuple[float | None, ...] = ()
    margin_down_db: tuple[float | None, ...] = ()
    settled: bool = False  # the rate has stopped climbing, though updates may keep the status at running
    transceiver: Literal["nonlinear", "linear"] = "nonlinear"
    modulo: bool = False  # whether the power that the precoder's modulo adds is counted
    tables: Tables | None = None  # the allocation with its gains and feedback; the solver always gives them
    fair_rate_bps: float = 0.0  # the weighted geometric mean of the active lines' rates

    def header(self) -> dict[str, Any]:
        """Everything but the arrays."""
        return {key: value for key, value in vars(self).items() if key not in ("allocation", "tables")}
