"""From the bits on the tones to the net rate that a customer gets. Nothing else converts the two.

A tone's *payload* is its bits less what a trellis code takes: a quarter of the first two. A user's payload,
summed over the tones, is in bits per symbol. Its rate counts the symbols in which its direction sends, and
what framing and coding leave. Tables are (direction, line), upstream first.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.allocation import Allocation
from fdxd.model.duplex import time_shares
from fdxd.model.profile import Profile

ByUser = NDArray[np.float64]

CODED_BITS = 2  # of each tone, of which a trellis code takes a share
CODE_SHARE = 0.25
_NO_RATE_BPS = 5e4  # less is printed as 0.0 Mbit/s


def payload(bits: NDArray[Any], trellis: bool) -> NDArray[Any]:
    """What each of these tones carries for the customer."""
    return bits - CODE_SHARE * np.minimum(bits, CODED_BITS) if trellis else bits


def bits_for(payloads: NDArray[Any]) -> NDArray[Any]:
    """The converse of `payload`, with a trellis code."""
    return np.minimum(payloads / (1 - CODE_SHARE), payloads + CODE_SHARE * CODED_BITS)


def code_bits(loadings: NDArray[Any]) -> ByUser:
    """What a trellis code takes of each user's bits, which are (direction, line, tone)."""
    return CODE_SHARE * np.minimum(loadings, CODED_BITS).sum(axis=2, dtype=float)


def payload_sums(loadings: NDArray[Any], trellis: bool) -> ByUser:
    """Each user's payload in bits per symbol, for bits that are (direction, line, tone)."""
    sums = loadings.sum(axis=2, dtype=float)
    return sums - code_bits(loadings) if trellis else sums


def bps_per_bit(profile: Profile) -> ByUser:
    """The net rate of one bit of payload in each symbol, (direction, 1)."""
    return profile.symbol_rate_hz * profile.efficiency * time_shares(profile)


def bits_within(rates_bps: ByUser, per_bit_bps: ByUser) -> ByUser:
    """The most payload whose rate is not above these, even by rounding."""
    bits = rates_bps / per_bit_bps
    return np.where(bits * per_bit_bps > rates_bps, np.nextafter(bits, 0), bits)


def net_rates_bps(allocation: Allocation, profile: Profile) -> ByUser:
    """Each user's rate under this allocation."""
    loadings = np.array([allocation.bits_up.T, allocation.bits_down.T])
    return payload_sums(loadings, profile.trellis) * bps_per_bit(profile)


def fair_rate_bps(rates_bps: ByUser, weights: ByUser) -> float:
    """The weighted geometric mean of these rates, each taken as 1 bit/s at least; 0 if none has a weight."""
    total = weights.sum()
    return math.exp(weights.ravel() @ np.log(np.maximum(rates_bps, 1)).ravel() / total) if total else 0.0


def is_silent(rate_bps: float, max_rate_bps: float | None = None) -> bool:
    """Whether there is no rate to speak of. Under a very low maximum, half of that is a rate."""
    return not rate_bps or rate_bps < min(_NO_RATE_BPS, (max_rate_bps or math.inf) / 2)
