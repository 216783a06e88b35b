"""Checks an allocation from its arrays alone, in double precision and without the solver's code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.profile import Profile, dbm_to_w

Array = NDArray[Any]


def _sinr(received: Array, noise: Array, order: Array, linear: bool) -> Array:
    """`received` is [tone, victim, source] power."""
    result = np.zeros(noise.shape)
    for position, line in enumerate(order):
        others = np.delete(order, position) if linear else order[position + 1 :]
        disturbance = noise[:, line] + received[:, line, others].sum(axis=1)
        np.divide(received[:, line, line], disturbance, out=result[:, line], where=disturbance > 0)
    return result


def sinrs(channel: Channel, allocation: Allocation, transceiver: str) -> tuple[Array, Array]:
    """Equations (4) and (10), each (tones, lines)."""
    psd_up, psd_down = allocation.psd_up.astype(float), allocation.psd_down.astype(float)
    beams, adjoint = allocation.precoder.astype(complex), allocation.receiver.astype(complex).mT.conj()
    if channel.noise_up.ndim == 2:
        noise_up = np.einsum("kni,ki->kn", abs(adjoint) ** 2, channel.noise_up)
    else:
        noise_up = np.einsum("kni,kij,knj->kn", adjoint, channel.noise_up, adjoint.conj()).real
    if channel.h_echo is not None:
        noise_up += np.einsum("knm,km->kn", abs(adjoint @ channel.h_echo @ beams) ** 2, psd_down)
    noise_down = channel.noise_down + np.einsum(
        "knm,km->kn", abs(channel.h_next.astype(complex)) ** 2, psd_up
    )
    linear = transceiver == "linear"
    return (
        _sinr(abs(adjoint @ channel.h_up) ** 2 * psd_up[:, None], noise_up, allocation.order_up, linear),
        _sinr(
            abs(channel.h_down @ beams) ** 2 * psd_down[:, None], noise_down, allocation.order_down, linear
        ),
    )


def violations(channel: Channel, profile: Profile, transceiver: str, allocation: Allocation) -> list[str]:
    """Why the allocation may not be transmitted; empty if it may. No tolerance is allowed."""
    if not all(np.isfinite(array).all() and array.real.size for array in allocation.arrays().values()):
        return ["a value is not finite"]
    if not np.array_equal(allocation.tone, channel.tone) or len(allocation.order_up) != channel.lines:
        return ["the tones or lines are not the channel's"]
    found = []
    mask = np.where(channel.line_is_active, profile.mask_w_hz(channel.tone)[:, None], 0)
    wires = allocation.psd_up.astype(float), allocation.wire_psd_down()
    for way, wire, sinr in zip(("up", "down"), wires, sinrs(channel, allocation, transceiver), strict=True):
        bits, limit_w = getattr(allocation, f"bits_{way}"), dbm_to_w(getattr(profile, f"power_{way}_dbm"))
        carried = np.log2(1 + sinr / 10 ** (profile.snr_gap_db / 10))
        broken = {
            "a negative value": min(bits.min(), getattr(allocation, f"psd_{way}").min()) < 0,
            "too much power": (wire.sum(axis=0) * profile.tone_spacing_hz > limit_w).any(),
            "PSD above the mask, or on an inactive line": (wire > mask).any(),
            "more bits than the SINR carries": (bits > carried).any(),
            "bits above the cap": (bits > np.float32(profile.max_bits)).any(),
            "bits on an inactive line": bits[:, ~channel.line_is_active].any(),
        }
        found += [f"{way}: {rule}" for rule, is_broken in broken.items() if is_broken]
    return found
