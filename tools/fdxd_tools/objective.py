"""The figure that a configuration asks the solver to raise, so that any two sets of rates can be compared."""

import numpy as np
from numpy.typing import NDArray

from fdxd.model.rates import fair_rate_bps
from fdxd.model.result import Result
from fdxd.model.settings import SolverSettings

Rates = NDArray[np.float64]  # (direction, line) in bit/s, upstream first


def rates_of(result: Result) -> Rates:
    return np.array([result.rate_up_bps, result.rate_down_bps])


def objective_bps(rates: Rates, settings: SolverSettings) -> float:
    """The weighted sum of the rates, or under the fair objective their weighted geometric mean."""
    weights = settings.both_ways("weights_{}", rates.shape[1])
    return fair_rate_bps(rates, weights) if settings.objective == "fair" else float((weights * rates).sum())
