"""Checks an allocation from its arrays alone, in double precision and without the solver's code."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.checks import WAYS
from fdxd.model.duplex import as_heard
from fdxd.model.profile import Profile, dbm_to_w
from fdxd.model.rates import net_rates_bps
from fdxd.model.settings import SolverSettings
from fdxd_tools.reference import limits, naive

Array = NDArray[Any]


def has_feedback(allocation: Allocation) -> bool:
    """Whether it says what feedback was written. If not, that is taken to fit the channel exactly."""
    return "feedback_up" in allocation.arrays()


def user_sinr(
    through: Array, noise: Array, allocation: Allocation, way: str, line: int, linear: bool
) -> Array:
    """One user's SINR on each tone. `through` is its row of G, (tones, source), and `noise` all else.

    Its detector follows its own gain by least squares. What the written feedback then leaves of the earlier
    users disturbs it, as the later users do.
    """
    arrays = allocation.arrays()
    psd = arrays[f"psd_{way}"].astype(float)
    order = arrays[f"order_{way}"].astype(int)
    place = order.tolist().index(line)
    others = np.delete(order, place) if linear else order[place + 1 :]
    disturbance = noise + (abs(through[:, others]) ** 2 * psd[:, others]).sum(axis=1)
    gain = through[:, line]
    if not linear and has_feedback(allocation):
        users = order[: place + 1]
        first = place * (place - 1) // 2
        written = np.column_stack([arrays[f"feedback_{way}"][:, first : first + place], np.ones(len(psd))])
        sent = np.where(arrays[f"bits_{way}"][:, users] > 0, psd[:, users], 0)
        sent[:, -1] = psd[:, line]
        energy = (sent * abs(written) ** 2).sum(axis=1)
        gain = (sent * through[:, users] * written.conj()).sum(axis=1) / np.where(energy > 0, energy, np.inf)
        disturbance = disturbance + (sent * abs(through[:, users] - gain[:, None] * written) ** 2).sum(axis=1)
    sinr = abs(gain) ** 2 * psd[:, line] / np.where(disturbance > 0, disturbance, np.inf)
    return np.fmax(sinr, 0)  # NaN, from two powers that overflowed, vouches for no bits


def _sinrs(through: Array, noise: Array, allocation: Allocation, way: str, linear: bool) -> Array:
    lines = range(noise.shape[1])
    return np.column_stack([user_sinr(through[:, n], noise[:, n], allocation, way, n, linear) for n in lines])


@np.errstate(over="ignore", invalid="ignore")  # a valid noise may be at either end of a float's range
def sinrs(
    channel: Channel, allocation: Allocation, transceiver: str, variances: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """Equations (4) and (10), each (tones, lines), with the feedback as written if `allocation` has any.

    The variance of an estimate's errors, times all the PSD sent in that direction, counts as noise at each
    receiver. `variances` replaces the channel's own.
    """
    error_up, error_down = variances or (channel.error_up, channel.error_down)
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
    if error_up is not None:
        noise_up += np.einsum("kni,ki->kn", abs(adjoint) ** 2, error_up) * psd_up.sum(axis=1)[:, None]
    if error_down is not None:
        noise_down += error_down * allocation.wire_psd_down().sum(axis=1)[:, None]
    linear = transceiver == "linear"
    return (
        _sinrs(adjoint @ channel.h_up, noise_up, allocation, "up", linear),
        _sinrs(channel.h_down @ beams, noise_down, allocation, "down", linear),
    )


@dataclass(frozen=True, eq=False)
class Audit:
    faults: list[str]  # why the allocation may not be transmitted
    # (direction, tone, line), upstream first: the SINR over what the bits need at the bare gap. NaN where
    # there is less than a bit, and everywhere if the allocation cannot be laid on the channel.
    margins_db: Array

    @property
    def loaded(self) -> Array:
        """How many tones carry a bit or more, (direction, line)."""
        return np.count_nonzero(~np.isnan(self.margins_db), axis=1)

    @property
    def overloaded(self) -> Array:
        """How many of those have a margin below 0 dB."""
        return np.count_nonzero(self.margins_db < 0, axis=1)

    @property
    def overloaded_share(self) -> float:
        return float(self.overloaded.sum() / max(self.loaded.sum(), 1))

    @property
    def least_margin_db(self) -> Array:
        """(direction, line); NaN for a line with no loaded tone."""
        return np.fmin.reduce(self.margins_db, axis=1)


def _fits_word(coefficients: Array, word_bits: int) -> bool:
    parts = np.array([coefficients.real, coefficients.imag], float)
    steps = parts * 2.0 ** (word_bits - 1)
    return bool((steps == np.rint(steps)).all() and abs(parts).max() < 1)


def audit(
    channel: Channel,
    profile: Profile,
    transceiver: str,
    allocation: Allocation,
    settings: SolverSettings | None = None,
    *,
    is_true: bool = False,
) -> Audit:
    """Faults and margins. No tolerance is allowed. `settings` adds the maximum rates.

    `is_true` says that this is the true channel behind the estimate that was solved. Then no error is
    counted; the margin may be used up, so only an overloaded tone has too many bits; and back-off, which
    follows the estimate's electrical lengths, is not checked.
    """
    lines, margins_db = channel.lines, np.full((2, channel.tones, channel.lines), np.nan)
    if (
        not all(np.isfinite(array).all() for array in allocation.arrays().values())
        or not allocation.bits_up.size
    ):
        return Audit(["a value is not finite"], margins_db)
    if not np.array_equal(allocation.tone, channel.tone) or len(allocation.order_up) != lines:
        return Audit(["the tones or lines are not the channel's"], margins_db)
    no_error = np.zeros((channel.tones, lines))
    variances = (no_error, no_error) if is_true else limits.error_variances(profile, channel)
    gap, least_margin = 10 ** (profile.snr_gap_db / 10), 10 ** (limits.least_margin_db(profile, lines) / 10)
    cap = limits.by_line(profile, "max_bits", lines).astype(np.float32)
    wires, faults = (allocation.psd_up.astype(float), allocation.wire_psd_down()), []
    ratios = sinrs(as_heard(channel, profile), allocation, transceiver, variances)
    with np.errstate(all="ignore"):  # a damaged allocation may hold any number
        rates_bps = dict(zip(WAYS, net_rates_bps(allocation, profile), strict=True))
    for way, wire, whole_sinr, margin_db in zip(WAYS, wires, ratios, margins_db, strict=True):
        bits, mask = (
            getattr(allocation, f"bits_{way}").astype(float),
            limits.mask_w_hz(profile, channel, way, not is_true),
        )
        limit_w = dbm_to_w(limits.by_line(profile, f"power_{way}_dbm", lines))
        max_rate_bps = settings.both_ways("max_rate_{}_bps", lines)[WAYS.index(way)] if settings else np.inf
        with np.errstate(all="ignore"):  # a damaged allocation may hold any number
            loaded, folds = bits >= 1, profile.modulo and way == "down" and transceiver == "nonlinear"
            sinr = whole_sinr * naive.modulo_share(bits) if folds else whole_sinr
            margin_db[loaded] = 10 * np.log10(np.fmax(sinr[loaded], 0) / gap / (2 ** bits[loaded] - 1))
            too_many = margin_db < 0 if is_true else bits > np.log2(1 + sinr / gap)
            short = (bits > np.log2(1 + sinr / gap / least_margin)) & ~too_many
        broken = {
            "a negative value": min(bits.min(), getattr(allocation, f"psd_{way}").min()) < 0,
            "too much power": (wire.sum(axis=0) * profile.tone_spacing_hz > limit_w).any(),
            "PSD above the mask, or on an inactive line": (wire > mask).any(),
            "more bits than the SINR carries": too_many.any(),
            "less than the least margin": not is_true and short.any(),
            "bits above the cap": (bits > cap).any(),
            "bits on an inactive line": bits[:, ~channel.line_is_active].any(),
            "bits where the line's mask is zero": bits[(mask == 0) & channel.line_is_active].any(),
            "a rate above its maximum": (rates_bps[way] > max_rate_bps).any(),
        }
        faults += [f"{way}: {rule}" for rule, is_broken in broken.items() if is_broken]
    for name in ("precoder", "receiver") if profile.coefficient_bits else ():
        if not _fits_word(getattr(allocation, name), profile.coefficient_bits):
            faults.append(f"the {name} does not fit words of {profile.coefficient_bits} bits")
    return Audit(faults, margins_db)


def violations(
    channel: Channel,
    profile: Profile,
    transceiver: str,
    allocation: Allocation,
    settings: SolverSettings | None = None,
) -> list[str]:
    """Why the allocation may not be transmitted; empty if it may."""
    return audit(channel, profile, transceiver, allocation, settings).faults
