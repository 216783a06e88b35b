"""Whether a daemon's tables work when symbols are really sent, and what the precoder's modulo costs."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import fdxd
from fdxd.model.limits import Limits
from fdxd.wire.update import Update
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.studies.common import NEAR_AND_FAR, Case, Scale, markdown
from fdxd_tools.studies.prediction import predicted_error_rate, predicted_for_loading
from fdxd_tools.studies.showtime import showtime
from fdxd_tools.studies.symbol_stream import symbols_on_a_stream
from fdxd_tools.studies.table_feed import Loaded, table_feed
from fdxd_tools.studies.transmission import TRAINING_SYMBOLS, Outcome, Transceiver, precoded_psds, transmit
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


def with_gaussian_next(channel: fdxd.Channel, allocation: fdxd.Allocation) -> fdxd.Channel:
    """Noise of the same power in place of NEXT, as the gap assumes. A few QAM signals have shorter tails."""
    next_w_hz = np.einsum("knm,km->kn", abs(channel.h_next) ** 2, allocation.psd_up, dtype=float)
    return replace(channel, h_next=0 * channel.h_next, noise_down=channel.noise_down + next_w_hz)


def _served(binder: Binder, transceiver: Transceiver, scale: Scale, **limits: Any) -> tuple[Case, Loaded]:
    """The tables on which a new daemon comes to rest, given the exact channel."""
    case = Case.of(binder, 512 if scale.quick else 64, "212a", **limits)
    powers = {"power_up_dbm": case.profile.power_up_dbm, "power_down_dbm": case.profile.power_down_dbm}
    config = {
        "profile": {"preset": "212a"} | powers | limits,
        "solver": {"transceiver": transceiver, "objective": "fair", "whole_bits": True},
    }
    with PrivateDaemon(config) as daemon, table_feed(daemon) as feed:
        return case, feed.respond(Update.of(case.channel, 1)).at_rest


def _send(true: fdxd.Channel, loaded: Loaded, blocks: int) -> Outcome:
    outcomes = [
        transmit(
            true, loaded.tables, loaded.feedback, loaded.transceiver, _BLOCK, seed, training=TRAINING_SYMBOLS
        )
        for seed in range(blocks)
    ]
    return Outcome._make(np.mean(field, axis=0) for field in zip(*outcomes, strict=True))


def error_rates(scale: Scale) -> str:
    """The share of wrong symbols, with a gap small enough to count them."""
    rows = []
    for name, binder in _BINDERS.items():
        for transceiver in _TRANSCEIVERS:
            case, loaded = _served(binder, transceiver, scale, snr_gap_db=_COUNTABLE_GAP_DB)
            sent, gaussian = (
                _send(true, loaded, 1 if scale.quick else 2)
                for true in (case.channel, with_gaussian_next(case.channel, loaded.tables))
            )
            predicted_down = predicted_for_loading(loaded.tables.bits_down, _COUNTABLE_GAP_DB)
            predicted_up = predicted_for_loading(loaded.tables.bits_up, _COUNTABLE_GAP_DB)
            down = (predicted_down, gaussian.errors_down, sent.errors_down)
            up = (predicted_up, sent.errors_up_unpropagated, sent.errors_up)
            rows.append([name, loaded.transceiver, *(f"{share:.2%}" for share in (*down, *up))])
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


def excess(case: Case, loaded: Loaded, symbols: int, dither: bool = False) -> Excess:
    """Measure a non-linear precoder's power against the case's limits."""
    tables = loaded.tables
    users, wire = precoded_psds(tables, loaded.feedback, symbols // _SMALL_BLOCK, _SMALL_BLOCK, dither)
    limits = Limits.for_channel(case.profile, case.channel)
    mask = limits.mask_w_hz[1].T
    has_bits = tables.bits_down > 0
    ratios = (
        wire.sum(axis=0) * case.profile.tone_spacing_hz / limits.power_w[1],
        wire[wire > 0] / mask[wire > 0],
        users[has_bits] / tables.psd_down[has_bits],
    )
    return Excess(*(10 * math.log10(ratio.max()) for ratio in ratios))


def modulo_cost(scale: Scale) -> str:
    """The non-linear downstream's power against its limits, and the rate that keeping them costs."""
    rows = []
    for name, binder in _BINDERS.items():
        plain, counted = (_served(binder, "nonlinear", scale, margin_db=6, modulo=on) for on in (False, True))
        for label, (case, loaded), dither in (
            ("not counted", plain, False),
            ("counted", counted, False),
            ("counted, with dither", counted, True),
        ):
            over = excess(case, loaded, 1024 if scale.quick else 65536, dither)
            change = _all_bits(loaded.tables) / _all_bits(plain[1].tables) - 1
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


STUDIES = (symbols_on_a_stream, error_rates, modulo_cost, showtime)
