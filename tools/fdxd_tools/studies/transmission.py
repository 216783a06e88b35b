"""A model of the data path: it sends QAM symbols both ways at once, using only the public interface."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

import fdxd
from fdxd_tools.studies.qam import Qam

Array = NDArray[Any]
Transceiver = Literal["nonlinear", "linear"]

TRAINING_SYMBOLS = 512  # a gain that is fitted to so many adds 1/512 to the noise, or 0.01 dB
_GAIN_PASSES = 4  # over the known symbols, at an NT behind a modulo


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


class _Block(NamedTuple):
    """A run of symbols both ways, each (K, N, symbols)."""

    up: Array  # what the NTs send
    down: Array  # what they are to receive
    offsets: Array  # the dither on `down`
    wire: Array  # what the DPU puts on each line
    filtered: Array  # what the DPU's receive filters give
    at_nts: Array  # what the NTs hear


def _constellations(allocation: fdxd.Allocation, feedback: fdxd.Feedback) -> tuple[Qam, Qam]:
    """Upstream and downstream."""
    up = Qam(allocation.bits_up, allocation.psd_up)
    return up, Qam(allocation.bits_down, feedback.share_down * allocation.psd_down)


def _send_block(
    true: fdxd.Channel,
    allocation: fdxd.Allocation,
    feedback: fdxd.Feedback,
    count: int,
    *,
    rng: np.random.Generator,
    folds: bool,
    dither: bool,
) -> _Block:
    """Draw symbols and send them as far as the detectors."""
    qam_up, qam_down = _constellations(allocation, feedback)
    up = qam_up.draw(rng, count)
    down = qam_down.draw(rng, count)
    offsets = qam_down.dither(rng, count) if dither and folds else np.zeros_like(down)
    wire = allocation.precoder @ (_precode(down + offsets, allocation, feedback) if folds else down)
    at_nts = true.h_down @ wire + true.h_next @ up + _noise(rng, true.noise_down, count)
    at_dpu = true.h_up @ up + _noise(rng, true.noise_up, count)
    if true.h_echo is not None:
        at_dpu += true.h_echo @ wire
    return _Block(up, down, offsets, wire, allocation.receiver.conj().swapaxes(1, 2) @ at_dpu, at_nts)


def _fitted_gain(heard: Array, expected: Array) -> Array:
    """The gain (K, N) that takes `expected` nearest to `heard`, by least squares; zero if silent."""
    energy = (abs(expected) ** 2).sum(axis=2)
    return (heard * expected.conj()).sum(axis=2) / np.where(energy > 0, energy, np.inf)


def _trained(feedback: fdxd.Feedback, known: _Block, qam_down: Qam, folds: bool) -> fdxd.Feedback:
    """With each detector's gain fitted to a block of known symbols. The feedback stays as it was written."""
    gain_up = _fitted_gain(known.filtered, known.up + feedback.up @ known.up)
    symbols = known.down + known.offsets
    if not folds:
        return replace(feedback, gain_up=gain_up, gain_down=_fitted_gain(known.at_nts, symbols))
    # An NT does not know by how many widths the modulo moved a symbol. It decides that with the gain it has.
    gain_down = feedback.gain_down
    for _ in range(_GAIN_PASSES):
        heard = _scaled(known.at_nts, gain_down)
        gain_down = _fitted_gain(known.at_nts, heard - qam_down.fold(heard - symbols))
    return replace(feedback, gain_up=gain_up, gain_down=gain_down)


def transmit(
    true: fdxd.Channel,
    allocation: fdxd.Allocation,
    feedback: fdxd.Feedback,
    transceiver: Transceiver,
    count: int,
    seed: int = 0,
    dither: bool = False,
    training: int = 0,
) -> Outcome:
    """Send `count` symbols for each user on each tone, through the `true` channel. The bits must be whole.

    With `dither`, a non-linear precoder adds an offset to each symbol, which the NT knows and takes off.
    The detectors first adapt their gains on `training` known symbols, which are not counted.
    """
    folds = transceiver == "nonlinear"
    rng = np.random.default_rng(seed)
    send = partial(_send_block, true, allocation, feedback, rng=rng, folds=folds, dither=dither)
    qam_up, qam_down = _constellations(allocation, feedback)
    if training:
        feedback = _trained(feedback, send(training), qam_down, folds)
    block = send(count)

    heard = qam_down.decide(_scaled(block.at_nts, feedback.gain_down) - block.offsets)
    filtered = _scaled(block.filtered, feedback.gain_up)
    wrong_down = qam_down.differ(qam_down.fold(heard) if folds else heard, block.down)
    wrong_up = qam_up.differ(_equalise(filtered, allocation, feedback.up), block.up)
    wrong_first = qam_up.differ(qam_up.decide(filtered - feedback.up @ block.up), block.up)
    return Outcome(
        float(wrong_up[allocation.bits_up > 0].mean()),
        float(wrong_first[allocation.bits_up > 0].mean()),
        float(wrong_down[allocation.bits_down > 0].mean()),
        (abs(block.wire) ** 2).mean(axis=2),
    )
