"""What holds a line's rate back, worked out from one channel and allocation without solving again.

The other lines keep their spectra. This line water-fills its own, within its mask, power and bit cap: once as
things are, and once with each cause lifted. A cause's gain is the difference.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.config import Config
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel, noise_psd
from fdxd.model.checks import WAYS
from fdxd.model.duplex import as_heard
from fdxd.model.estimates import counted_variance
from fdxd.model.limits import Limits
from fdxd.model.rates import bps_per_bit, net_rates_bps, payload
from fdxd_tools.unmeasured import is_unmeasured

Array = NDArray[Any]

CAUSES = ("noise", "plan", "bit cap", "estimate", "next", "crosstalk", "sharing")  # the first wins a tie
QUIETER_DB = 10.0  # noise cannot be removed, so it is lifted by this much

_MOST_TONES = 512  # evenly spread; they stand for the rest
_AT_MAXIMUM = 0.97
_GIVEN_UP = 0.5  # a tone carries less than this share of the bits that it could
_TINY = 1e-100


class Diagnosis(NamedTuple):
    rate_bps: float
    limit: str  # one of CAUSES, "inactive" or "unmeasured"
    gains_bps: dict[str, float]  # by cause


@dataclass(frozen=True)
class _View:
    """One direction on some tones, with PSDs in W/Hz. Matrices are (tones, receivers, transmitters)."""

    h: Array
    noise: Array  # (tones, lines); upstream (tones, lines, lines)
    near_end: Array  # NEXT at the NTs or echo at the DPU, shaped as the noise
    error: Array  # (tones, lines) variances
    sent: Array  # (tones, lines) for each user, on all wires together
    rivals: Array  # the users that its filter must reject, or that its beam must spare


def _rivals(order: Array, line: int, way: str, transceiver: str) -> Array:
    at = order.tolist().index(line)
    if transceiver == "linear":
        return np.delete(order, at).astype(int)
    return (order[at + 1 :] if way == "up" else order[:at]).astype(int)


def _diagonal(values: Array) -> Array:
    return values[:, :, None] * np.eye(values.shape[1])


def _view(channel: Channel, allocation: Allocation, config: Config, line: int, way: str, at: slice) -> _View:
    psd_up, h = allocation.psd_up[at].astype(float), getattr(channel, f"h_{way}")[at].astype(complex)
    beams = allocation.precoder[at] * np.sqrt(allocation.psd_down[at].astype(float))[:, None]
    error = counted_variance(channel, config.profile, way, at) * channel.line_is_active
    rivals = _rivals(getattr(allocation, f"order_{way}"), line, way, config.solver.transceiver)
    h = h * np.outer(channel.line_is_active, channel.line_is_active)
    if way == "down":
        near_end = np.einsum("knm,km->kn", abs(channel.h_next[at]).astype(float) ** 2, psd_up)
        return _View(h, channel.noise_down[at], near_end, error, (abs(beams) ** 2).sum(axis=1), rivals)
    noise = channel.noise_up[at] if channel.noise_up.ndim == 3 else _diagonal(channel.noise_up[at])
    echo = np.zeros_like(beams) if channel.h_echo is None else channel.h_echo[at] @ beams
    return _View(h, noise, echo @ echo.mT.conj(), error, psd_up, rivals)


def _sinr_per_psd(view: _View, line: int, psd: Array) -> Array:
    """Of the best filter upstream, and downstream of the best beam that spares its rivals; (tones,).

    `psd` is about what the line would send, which sets how much of an estimate's error it hears.
    """
    others = np.delete(view.sent, line, axis=1).sum(axis=1)
    spill = view.error * (others + psd)[:, None]
    if view.noise.ndim == 3:
        paths = view.h[:, :, view.rivals] * np.sqrt(view.sent[:, None, view.rivals])
        own, floor, scale = view.h[:, :, line], view.noise + view.near_end + _diagonal(spill), 1.0
    else:  # by duality, a beam is a filter against the paths to the receivers that it would disturb
        heard = view.noise + view.near_end + spill
        paths = (view.h * np.sqrt(view.sent / heard)[:, :, None])[:, view.rivals].mT
        own, floor, scale = view.h[:, line], np.eye(view.h.shape[1]), heard[:, line]
    covariance = floor + paths @ paths.mT.conj()
    covariance = covariance + _diagonal(1e-13 * noise_psd(covariance))  # or rounding could make it singular
    return np.fmax(np.vecdot(own, np.linalg.solve(covariance, own[:, :, None])[:, :, 0]).real / scale, 0)


def _water_filled(gain: Array, mask_w_hz: Array, total_w_hz: float, max_bits: float) -> Array:
    """The PSDs with the most bits, for a gain that has the gap in it."""
    floor = 1 / np.maximum(gain, _TINY)
    most = np.where(gain > 0, np.minimum(mask_w_hz, (2.0**max_bits - 1) * floor), 0)
    low, high = floor.min(), floor.max() + total_w_hz
    for _ in range(60):
        level = np.sqrt(low * high)
        low, high = (low, level) if np.clip(level - floor, 0, most).sum() > total_w_hz else (level, high)
    return np.clip(low - floor, 0, most)


def _isolated(h: Array, line: int) -> Array:
    is_line = np.arange(h.shape[1]) == line
    return h * (is_line[:, None] == is_line)


def _disturbs_other_way(channel: Channel, allocation: Allocation, line: int, way: str, at: slice) -> Array:
    """The most that a unit of its PSD adds to the noise of a user of the other direction, as a share."""
    if way == "up":
        path, noise, bits = channel.h_next, channel.noise_down, allocation.bits_down[at] > 0
    elif channel.h_echo is not None:
        path, noise, bits = channel.h_echo, channel.noise_up_w_hz, allocation.bits_up[at].max(1)[:, None] > 0
    else:
        return np.zeros(len(channel.tone[at]))
    return (abs(path[at, :, line]).astype(float) ** 2 / noise[at] * bits).max(axis=1)


@np.errstate(all="ignore")  # a valid noise may be at either end of a float's range
def diagnose(channel: Channel, allocation: Allocation, config: Config, line: int, way: str) -> Diagnosis:
    """One direction of one line: its rate, and what lifting each cause alone would add."""
    profile, index, gains = config.profile, WAYS.index(way), dict.fromkeys(CAUSES, 0.0)
    loading = getattr(allocation, f"bits_{way}")[:, line].astype(float)
    rate_bps = float(net_rates_bps(allocation, profile)[index, line])
    channel = as_heard(channel, profile)
    if not channel.line_is_active[line]:
        return Diagnosis(rate_bps, "inactive", gains)
    if is_unmeasured(channel, way).all():
        return Diagnosis(rate_bps, "unmeasured", gains)

    limits, at = Limits.for_channel(profile, channel), slice(None, None, -(-channel.tones // _MOST_TONES))
    view = _view(channel, allocation, config, line, way, at)
    now = payload(loading[at], profile.trellis)
    mask = limits.mask_w_hz[index]
    share, cap = len(now) / channel.tones, limits.max_bits[line]
    total_w_hz = share * limits.power_w[index, line] / profile.tone_spacing_hz
    gap = 10 ** ((profile.snr_gap_db + limits.margin_db[line]) / 10)
    flat = np.minimum(mask[line, at], total_w_hz / max(np.count_nonzero(mask[line, at]), 1))

    def bits(seen: _View, max_bits: float = cap) -> Array:
        gain = np.nan_to_num(_sinr_per_psd(seen, line, flat), posinf=1 / _TINY) / gap
        psd_w_hz = _water_filled(gain, mask[line, at], total_w_hz, max_bits)
        return payload(np.log2(1 + gain * psd_w_hz), profile.trellis)

    def bps(bits_by_tone: Array) -> float:
        return max(float(bits_by_tone.sum()), 0) / share * bps_per_bit(profile)[index].item()

    could = bits(view)
    weight, most_bps = (
        config.solver.both_ways(key, channel.lines)[index, line] for key in ("weights_{}", "max_rate_{}_bps")
    )
    if not weight or rate_bps >= _AT_MAXIMUM * most_bps or not mask[line].any():
        return Diagnosis(rate_bps, "plan", gains | {"plan": bps(could - now)})

    given_up = (could >= 1) & (now < _GIVEN_UP * could)
    shared = given_up & (flat * _disturbs_other_way(channel, allocation, line, way, at) > 1)
    lifted = {
        "noise": bits(replace(view, noise=view.noise / 10 ** (QUIETER_DB / 10))),
        "bit cap": bits(view, np.inf),
        "estimate": bits(replace(view, error=0 * view.error)),
        "next": bits(replace(view, near_end=0 * view.near_end)),
        "crosstalk": bits(replace(view, h=_isolated(view.h, line))),
    }
    gains |= {cause: bps((more - could)[~shared]) for cause, more in lifted.items()}
    gains["sharing"] = bps((could - now)[shared])
    # Within one direction, a user gives way only if crosstalk or an estimate's error ties it to others.
    gains[max("crosstalk", "estimate", key=gains.__getitem__)] += bps((could - now)[given_up & ~shared])
    limit = max(gains, key=gains.__getitem__)
    return Diagnosis(
        rate_bps, limit, {cause: min(gain, most_bps - rate_bps) for cause, gain in gains.items()}
    )
