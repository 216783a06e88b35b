"""The one bound on what noise can do by chance. Every test of an estimate uses it."""

from typing import Any

from fdxd.kernels.jit import inline

# Chance gets so far once in a hundred million tests. An estimate of 48 lines makes half a million.
_STANDARD_DEVIATIONS = 5.6


def chance_bound(entries: Any) -> Any:
    """Bound the mean power of so many independent complex Gaussian errors, over their variance.

    It is a quantile of the chi-square distribution, after Wilson and Hilferty. `entries` may be an array.
    """
    return (1 - 1 / (9 * entries) + _STANDARD_DEVIATIONS / (3 * entries**0.5)) ** 3


inlined_chance_bound = inline(chance_bound)
