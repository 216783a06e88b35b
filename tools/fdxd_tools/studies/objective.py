"""The figure that a configuration asks the solver to raise, so that any two sets of rates can be compared."""

import numpy as np
from numpy.typing import NDArray

from fdxd.model.result import Result
from fdxd.model.settings import SolverSettings

Rates = NDArray[np.float64]  # (direction, line) in bit/s, upstream first

_LEAST_BPS = 1e3  # one dead line would make every geometric mean zero


def rates_of(result: Result) -> Rates:
    return np.array([result.rate_up_bps, result.rate_down_bps])


def objective_bps(rates: Rates, settings: SolverSettings) -> float:
    """The weighted sum of the rates, or under the fair objective their weighted geometric mean."""
    weights = settings.both_ways("weights_{}", rates.shape[1])
    if settings.objective == "sum" or not weights.any():
        return float((weights * rates).sum())
    return float(np.exp(np.average(np.log(np.maximum(rates, _LEAST_BPS)), weights=weights)))
