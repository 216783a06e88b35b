"""Whether an allocation works when symbols are really sent, and what the precoder's modulo costs."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import fdxd
from fdxd.model.limits import Limits
from fdxd_tools.studies.common import NEAR_AND_FAR, Case, Scale, markdown
from fdxd_tools.studies.transmission import Outcome, Transceiver, precoded_psds, transmit
from fdxd_tools.synthetic.binder import SCENARIOS, Binder

_BINDERS = {
    "building-long": SCENARIOS["building-long"],
    "near and far": NEAR_AND_FAR,
    "long, strong FEXT": Binder(tuple(range(200, 400, 20)), fext_db=20),
}
_TRANSCEIVERS: tuple[Transceiver, ...] = ("nonlinear", "linear")
_COUNTABLE_GAP_DB = 5.0
_BLOCK = 1024  # symbols at a time, to bound the memory
_SMALL_BLOCK = 128  # so few that BLAS starts no threads, which crawl on a busy machine


def predicted_error_rate(gap_db: float) -> float:
    """4 Q(sqrt(3 gap)): a QAM point has four nearest neighbours."""
    return 2 * math.erfc(math.sqrt(1.5 * 10 ** (gap_db / 10)))


def predicted_for_loading(bits: NDArray[Any], gap_db: float = _COUNTABLE_GAP_DB) -> float:
    """The mean over a loading. A checkerboard's power is that of 2^b - 1/2 where the gap counts 2^b - 1."""
    loaded = bits[bits > 0].astype(float)
    short_db = 10 * np.log10((2**loaded - 1 + loaded % 2 / 2) / (2**loaded - 1))
    return float(np.mean([predicted_error_rate(gap_db - db) for db in short_db]))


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
            down = (predicted_for_loading(allocation.bits_down), gaussian.errors_down, sent.errors_down)
            up = (predicted_for_loading(allocation.bits_up), sent.errors_up_unpropagated, sent.errors_up)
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


class Excess(NamedTuple):
    """The worst measured downstream power, in dB above its limit."""

    line_db: float  # against the budget
    tone_db: float  # against the mask
    user_db: float  # against psd_down


def excess(case: Case, allocation: fdxd.Allocation, symbols: int, dither: bool = False) -> Excess:
    """Of a non-linear precoder that scales its constellations as the case's profile says."""
    feedback = fdxd.Feedback.of(case.channel, allocation, modulo=case.profile.modulo)
    users, wire = precoded_psds(allocation, feedback, symbols // _SMALL_BLOCK, _SMALL_BLOCK, dither)
    limits = Limits.for_channel(case.profile, case.channel)
    mask, loaded = limits.mask_w_hz[1].T, allocation.bits_down > 0
    ratios = (
        wire.sum(axis=0) * case.profile.tone_spacing_hz / limits.power_w[1],
        wire[wire > 0] / mask[wire > 0],
        users[loaded] / allocation.psd_down[loaded],
    )
    return Excess(*(10 * math.log10(ratio.max()) for ratio in ratios))


def modulo_cost(scale: Scale) -> str:
    """The non-linear downstream's power against its limits, and the rate that keeping them costs."""
    rows = []
    for name, binder in _BINDERS.items():
        plain, counted = (_solved(binder, "nonlinear", scale, margin_db=6, modulo=on) for on in (False, True))
        for label, (case, allocation), dither in (
            ("not counted", plain, False),
            ("counted", counted, False),
            ("counted, with dither", counted, True),
        ):
            over = excess(case, allocation, 1024 if scale.quick else 65536, dither)
            change = _all_bits(allocation) / _all_bits(plain[1]) - 1
            rows.append([name, label, *(f"{db:+.2f} dB" for db in over), f"{change:+.1%}"])
    header = [
        "binder",
        "modulo",
        "worst line, against its budget",
        "worst tone, against the mask",
        "worst user, against its PSD",
        "total rate",
    ]
    return markdown(header, rows)


def _all_bits(allocation: fdxd.Allocation) -> float:
    return float(allocation.bits_up.sum() + allocation.bits_down.sum())


STUDIES = (error_rates, modulo_cost)
