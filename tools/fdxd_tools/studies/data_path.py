"""Whether an allocation works when symbols are really sent, and what the precoder's modulo costs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fdxd
from fdxd.model.limits import Limits
from fdxd_tools.studies.common import NEAR_AND_FAR, Case, Scale, markdown
from fdxd_tools.studies.transmission import Outcome, Transceiver, transmit
from fdxd_tools.synthetic.binder import SCENARIOS, Binder

_BINDERS = {
    "building-long": SCENARIOS["building-long"],
    "near and far": NEAR_AND_FAR,
    "long, strong FEXT": Binder(tuple(range(200, 400, 20)), fext_db=20),
}
_TRANSCEIVERS: tuple[Transceiver, ...] = ("nonlinear", "linear")
_COUNTABLE_GAP_DB = 5.0
_BLOCK = 1024  # symbols at a time, to bound the memory


def predicted_error_rate(gap_db: float) -> float:
    """4 Q(sqrt(3 gap)): a QAM point has four nearest neighbours."""
    return 2 * math.erfc(math.sqrt(1.5 * 10 ** (gap_db / 10)))


def _predicted_for(bits: NDArray[Any]) -> float:
    """The mean over a loading. A checkerboard's power is that of 2^b - 1/2 where the gap counts 2^b - 1."""
    loaded = bits[bits > 0].astype(float)
    short_db = 10 * np.log10((2**loaded - 1 + loaded % 2 / 2) / (2**loaded - 1))
    return float(np.mean([predicted_error_rate(_COUNTABLE_GAP_DB - db) for db in short_db]))


def with_gaussian_next(channel: fdxd.Channel, allocation: fdxd.Allocation) -> fdxd.Channel:
    """Noise of the same power in place of NEXT, as the gap assumes. A few QAM signals have shorter tails."""
    next_w_hz = np.einsum("knm,km->kn", abs(channel.h_next) ** 2, allocation.psd_up, dtype=float)
    return replace(channel, h_next=0 * channel.h_next, noise_down=channel.noise_down + next_w_hz)


def _solved(
    binder: Binder, transceiver: Transceiver, scale: Scale, **limits: Any
) -> tuple[Case, fdxd.Allocation]:
    case = Case.of(binder, 512 if scale.quick else 64, "212a", **limits)
    return case, case.solve(transceiver=transceiver, objective="fair", whole_bits=True).allocation


def _send(
    channel: fdxd.Channel, allocation: fdxd.Allocation, transceiver: Transceiver, blocks: int
) -> Outcome:
    feedback = fdxd.Feedback.of(channel, allocation, transceiver)
    outcomes = [transmit(channel, allocation, feedback, transceiver, _BLOCK, seed) for seed in range(blocks)]
    return Outcome(*(np.mean(field, axis=0) for field in zip(*outcomes, strict=True)))


def error_rates(scale: Scale) -> str:
    """The share of wrong symbols, with a gap small enough to count them."""
    rows = []
    for name, binder in _BINDERS.items():
        for transceiver in _TRANSCEIVERS:
            case, allocation = _solved(binder, transceiver, scale, snr_gap_db=_COUNTABLE_GAP_DB)
            sent, gaussian = (
                _send(channel, allocation, transceiver, 1 if scale.quick else 2)
                for channel in (case.channel, with_gaussian_next(case.channel, allocation))
            )
            down = (_predicted_for(allocation.bits_down), gaussian.errors_down, sent.errors_down)
            up = (_predicted_for(allocation.bits_up), sent.errors_up_unpropagated, sent.errors_up)
            rows.append([name, transceiver, *(f"{share:.2%}" for share in (*down, *up))])
    header = [
        "binder",
        "transceiver",
        "down: predicted",
        "Gaussian NEXT",
        "real NEXT",
        "up: predicted",
        "right feedback",
        "real feedback",
    ]
    predicted = predicted_error_rate(_COUNTABLE_GAP_DB)
    table = markdown(header, rows)
    return f"{table}\n\nFor even bits, {_COUNTABLE_GAP_DB:g} dB of gap predicts {predicted:.2%}."


def modulo_cost(scale: Scale) -> str:
    """The downstream's power against its limits. The linear rows show the sampling error."""
    rows = []
    for name, binder in _BINDERS.items():
        for transceiver in _TRANSCEIVERS:
            case, allocation = _solved(binder, transceiver, scale, margin_db=6)
            sent = _send(case.channel, allocation, transceiver, 1 if scale.quick else 16)
            limits, wire = Limits.for_channel(case.profile, case.channel), sent.wire_psd_down
            of_mask = wire / limits.mask_w_hz[1].T
            ratios = (
                wire.sum() / allocation.wire_psd_down().sum(),
                (wire.sum(axis=0) * case.profile.tone_spacing_hz / limits.power_w[1]).max(),
                of_mask.max(),
            )
            bits = allocation.bits_down[allocation.bits_down > 0].astype(float)
            # To hold its power, a folded signal needs the SINR of 2^b points where the gap counts 2^b - 1.
            lost = 1 - np.log2(2**bits - 1).sum() / bits.sum() if transceiver == "nonlinear" else 0
            decibels = (f"{10 * np.log10(ratio):+.2f} dB" for ratio in ratios)
            rows.append([name, transceiver, *decibels, f"{(of_mask > 10**0.01).mean():.1%}", f"{lost:.1%}"])
    header = [
        "binder",
        "transceiver",
        "all power, against the allocation",
        "worst line, against its budget",
        "worst tone, against the mask",
        "line-tones 0.1 dB over the mask",
        "rate lost at equal power",
    ]
    return markdown(header, rows)


STUDIES = (error_rates, modulo_cost)
