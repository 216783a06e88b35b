"""A model of the data path: it sends QAM symbols both ways at once, using only the public interface."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

import fdxd
from fdxd_tools.studies.qam import Qam

Array = NDArray[Any]
Transceiver = Literal["nonlinear", "linear"]


class Outcome(NamedTuple):
    """Error rates are the share of wrong symbols, over the line-tones that carry bits."""

    errors_up: float
    errors_up_unpropagated: float  # had the equaliser fed back the symbols sent, not its own decisions
    errors_down: float
    wire_psd_down: Array  # (K, N) W/Hz, as measured on each line


def _noise(rng: np.random.Generator, psd: Array, count: int) -> Array:
    white = rng.standard_normal((*psd.shape[:2], 2 * count)).view(complex) / np.sqrt(2)
    return np.linalg.cholesky(psd) @ white if psd.ndim == 3 else np.sqrt(psd)[..., None] * white


def _scaled(values: Array, gain: Array) -> Array:
    return values / np.where(gain == 0, np.inf, gain)[..., None]


def _precode(symbols: Array, allocation: fdxd.Allocation, feedback: fdxd.Feedback) -> Array:
    """Tomlinson-Harashima precoding."""
    sent, power = np.zeros_like(symbols), feedback.share_down * allocation.psd_down
    for n in allocation.order_down:
        qam = Qam(allocation.bits_down[:, n], power[:, n])
        sent[:, n] = qam.fold(symbols[:, n] - (feedback.down[:, n, None] @ sent)[:, 0])
    return sent


def _equalise(filtered: Array, allocation: fdxd.Allocation, feedback: Array) -> Array:
    """Decision feedback."""
    decided = np.zeros_like(filtered)
    for n in allocation.order_up:
        qam = Qam(allocation.bits_up[:, n], allocation.psd_up[:, n])
        decided[:, n] = qam.decide(filtered[:, n] - (feedback[:, n, None] @ decided)[:, 0])
    return decided


def precoded_psds(
    allocation: fdxd.Allocation, feedback: fdxd.Feedback, blocks: int, count: int, dither: bool = False
) -> tuple[Array, Array]:
    """The PSDs (K, N) that a non-linear precoder really sends: into each user's beam, and on each wire.

    They are measured over `blocks` times `count` symbols.
    """
    rng, qam = np.random.default_rng(0), Qam(allocation.bits_down, feedback.share_down * allocation.psd_down)
    users, wires = np.zeros((2, *allocation.psd_down.shape))
    for _ in range(blocks):
        symbols = qam.draw(rng, count) + (qam.dither(rng, count) if dither else 0)
        sent = _precode(symbols, allocation, feedback)
        users += (abs(sent) ** 2).mean(axis=2)
        wires += (abs(allocation.precoder @ sent) ** 2).mean(axis=2)
    return users / blocks, wires / blocks


def transmit(
    true: fdxd.Channel,
    allocation: fdxd.Allocation,
    feedback: fdxd.Feedback,
    transceiver: Transceiver,
    count: int,
    seed: int = 0,
    dither: bool = False,
) -> Outcome:
    """`count` symbols for each user on each tone, through the `true` channel. The bits must be whole.

    With `dither`, a non-linear precoder adds an offset to each symbol, which the NT knows and takes off.
    """
    rng = np.random.default_rng(seed)
    qam_up, qam_down = (
        Qam(allocation.bits_up, allocation.psd_up),
        Qam(allocation.bits_down, feedback.share_down * allocation.psd_down),
    )
    up, down = qam_up.draw(rng, count), qam_down.draw(rng, count)
    folds = transceiver == "nonlinear"
    offsets = qam_down.dither(rng, count) if dither and folds else 0
    wire = allocation.precoder @ (_precode(down + offsets, allocation, feedback) if folds else down)

    at_nts = true.h_down @ wire + true.h_next @ up + _noise(rng, true.noise_down, count)
    at_dpu = true.h_up @ up + _noise(rng, true.noise_up, count)
    if true.h_echo is not None:
        at_dpu += true.h_echo @ wire

    heard = qam_down.decide(_scaled(at_nts, feedback.gain_down) - offsets)
    filtered = _scaled(allocation.receiver.conj().swapaxes(1, 2) @ at_dpu, feedback.gain_up)
    wrong_down = qam_down.differ(qam_down.fold(heard) if folds else heard, down)
    wrong_up = qam_up.differ(_equalise(filtered, allocation, feedback.up), up)
    wrong_first = qam_up.differ(qam_up.decide(filtered - feedback.up @ up), up)
    return Outcome(
        float(wrong_up[allocation.bits_up > 0].mean()),
        float(wrong_first[allocation.bits_up > 0].mean()),
        float(wrong_down[allocation.bits_down > 0].mean()),
        (abs(wire) ** 2).mean(axis=2),
    )
