"""Takes bits off the users who are above their maximum rates, from all their tones in proportion."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.crosstalk import ROUNDING
from fdxd.model.rates import CODE_SHARE, CODED_BITS, bits_for, payload, payload_sums
from fdxd.problem.gate import Both
from fdxd.problem.problem import ByUser

_SLACK_BITS = 0.01  # far above the rounding of a sum, and far below any step of a payload


def most_that_fits(most: ByUser, whole: bool, trellis: bool) -> ByUser:
    """The payload that `within_rates` is sure to leave a user whom it cuts to `most` bits per symbol."""
    if not whole:
        return most * (1 - 1e-6)
    if not trellis:
        return np.floor(most)
    return np.maximum(_in_quarters(most) - (1 - CODE_SHARE), 0)


def _in_quarters(bits: ByUser) -> ByUser:
    """Round down to what whole bits can add up to, behind a trellis code."""
    return np.floor(bits / CODE_SHARE) * CODE_SHARE


def _whole_bits_within(payloads: NDArray[Any]) -> NDArray[Any]:
    """Whole bits (user, tone) whose payload is near these on each tone, and in all under a bit less.

    Each tone rounds down, and hands what it has left to the next. A bit that the code takes a share of is a
    smaller step, so the tones that would get such a bit form a queue of their own.
    """
    bits = np.floor(bits_for(payloads))
    left = np.maximum(payloads - payload(bits, trellis=True), 0)
    is_coded = bits < CODED_BITS
    carried = np.zeros((len(bits), 1))
    for in_queue, step in ((is_coded, 1 - CODE_SHARE), (~is_coded, 1)):
        due = (carried + (left * in_queue).cumsum(axis=1)) / step
        bits += np.diff(np.floor(due), prepend=0)
        carried = due[:, -1:] % 1 * step
    return bits


def within_rates(
    loadings: Both, sums: ByUser, most: ByUser, whole: bool, trellis: bool, min_bits: Both | None = None
) -> Both:
    """Cut each user's payload from `sums` to `most` bits per symbol. Tones keep `min_bits` that fit.

    It returns the very same array if nobody has too many.
    """
    most = np.maximum(most, 0)
    over = sums > most
    if not over.any():
        return loadings
    if min_bits is not None:
        kept = np.minimum(loadings, min_bits)
        has_minimum = (min_bits > 0) & (over & (payload_sums(kept, trellis) <= most))[:, :, None]
        kept, others = kept * has_minimum, loadings * ~has_minimum
        left = most - payload_sums(kept, trellis)
        return kept + within_rates(others, payload_sums(others, trellis), left, whole, trellis)
    loadings = loadings.copy()
    if not whole:
        share = (most[over] / sums[over])[:, None] * (1 - 3 * ROUNDING)
        kept = payload(loadings[over].astype(float), trellis) * share
        loadings[over] = bits_for(kept) if trellis else kept
    elif trellis:
        share = ((_in_quarters(most[over]) + _SLACK_BITS) / sums[over])[:, None]
        loadings[over] = _whole_bits_within(payload(loadings[over].astype(float), trellis) * share)
    else:
        share = (np.floor(most[over]) / sums[over])[:, None]
        loadings[over] = np.diff(np.rint(loadings[over].cumsum(axis=1, dtype=float) * share), prepend=0)
    return loadings
