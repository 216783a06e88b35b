"""Finds the noise that the reports lack, from the SNRs that the detectors measure."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.estimator.noise.books import NoiseBooks
from fdxd.estimator.noise.scatter import ByTone, beyond_chance, decibels, scatter_db
from fdxd.model.channel import Channel, noise_psd
from fdxd.model.positions import Positions
from fdxd.model.tables import Tables

_LEAST_SCATTER_DB = 0.31  # of an SNR from 256 symbols, in steps of half a dB
_MOST_STEP = 10.0  # one report raises a detector's disturbance by 10 dB at most
_HEARD_SHARE = 0.02  # of some filter's power: a receiver with less is not measured
_FIT_ROUNDS = 20
_TINY = np.finfo(float).tiny


class Predicted(NamedTuple):
    """What each user's detector should meet, in W/Hz, (tones, user)."""

    signal: ByTone
    disturbance: ByTone  # all noise and crosstalk
    hearing: NDArray[np.float32] | None  # upstream: the power gains, (tones, user, receiver)

    def heard(self, noise: ByTone) -> ByTone:
        """Give what the detectors hear of this noise at the receivers."""
        return noise if self.hearing is None else np.einsum("kni,ki->kn", self.hearing, noise)


def _power(values: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(values.real**2 + values.imag**2)


def _signal_and_crosstalk(
    through: NDArray[Any], arrays: Mapping[str, NDArray[Any]], way: str
) -> tuple[ByTone, ByTone]:
    """Split what comes `through`, (tones, user, source), with the feedback as it was written."""
    psd, order = arrays[f"psd_{way}"].astype(float), arrays[f"order_{way}"]
    is_cancelled = np.eye(len(order), dtype=bool)
    written = np.zeros_like(through) + is_cancelled
    if f"feedback_{way}" in arrays:
        later, earlier = (order[places] for places in np.tril_indices(len(order), -1))
        written[:, later, earlier] = arrays[f"feedback_{way}"]
        is_cancelled[later, earlier] = True
    # A detector follows its own gain, by least squares over the users that it cancels.
    sent = psd[:, None, :] * is_cancelled
    energy = np.maximum((sent * _power(written)).sum(axis=2), _TINY)
    gain = (sent * through * written.conj()).sum(axis=2) / energy
    left = _power(through - gain[:, :, None] * written)
    return _power(gain) * psd, np.einsum("knm,km->kn", left, psd)


def predict(channel: Channel, error: ByTone, at: Positions, tables: Tables, way: str) -> Predicted:
    """Work out equation (4) or (10) on these tones of a channel. `error` and `tables` hold those alone."""
    if way == "down":
        through = channel.h_down[at] @ tables.precoder
        noise = channel.noise_down[at] + np.einsum("knm,km->kn", _power(channel.h_next[at]), tables.psd_up)
        noise += error * tables.wire_psd_down().sum(axis=1, keepdims=True)
        hearing = None
    else:
        filters = tables.receiver.mT.conj()
        through = filters @ channel.h_up[at]
        hearing = _power(filters)
        noise = np.einsum("kni,ki->kn", hearing, error * tables.psd_up.sum(axis=1, keepdims=True))
        if channel.noise_up.ndim == 2:
            noise += np.einsum("kni,ki->kn", hearing, channel.noise_up[at])
        else:
            noise += ((filters @ channel.noise_up[at]) * filters.conj()).sum(axis=2).real
        if channel.h_echo is not None:
            echo = _power(filters @ channel.h_echo[at] @ tables.precoder)
            noise += np.einsum("knm,km->kn", echo, tables.psd_down.astype(float))
    signal, crosstalk = _signal_and_crosstalk(through, tables.arrays(), way)
    return Predicted(signal, noise + crosstalk, hearing)


def _at_the_receivers(hearing: NDArray[Any], plain: ByTone, lack: ByTone) -> ByTone:
    """Find the noise at each receiver that adds `lack` to each detector's `plain` disturbance.

    Each filter hears all receivers, so this is a fit that must not go negative. Its multiplicative steps
    climb the likelihood of measured powers. `hearing` is 0 for a detector that has not measured.
    """
    measured = plain + lack
    hearing = hearing / measured[:, :, None]  # so each detector has measured 1
    plain, lack = plain / measured, lack / measured

    def gathered(by_detector: ByTone) -> ByTone:
        return np.einsum("kni,kn->ki", hearing, by_detector)

    # Each receiver begins with what would fit best alone. One that is hardly heard must not begin higher.
    noise = gathered(lack) / np.maximum((hearing**2).sum(axis=1), _TINY)
    has_detector = hearing.any(axis=2)
    noise = np.minimum(noise, (noise * has_detector).max(axis=1, keepdims=True))
    for _ in range(_FIT_ROUNDS):
        expected = plain + np.einsum("kni,ki->kn", hearing, noise)
        noise *= gathered(expected**-2.0) / np.maximum(gathered(1 / expected), _TINY)
    return noise


def lacking(
    predicted: Predicted, books: NoiseBooks, channel_noise: NDArray[Any], at: Positions, snr_db: ByTone
) -> ByTone:
    """Find the noise that is lacking at each receiver on these tones, in W/Hz; NaN where none is measured.

    What is counted already stays, as long as the measurement agrees with it.
    """
    reported, counted = books.reported[at], books.lacking[at]
    plain = predicted.disturbance - predicted.heard(noise_psd(channel_noise[at]) - reported)
    plain = np.maximum(plain, np.maximum(1e-9 * predicted.disturbance, _TINY))  # rounding could take it to 0
    present = plain + predicted.heard(counted)
    is_measured = ~np.isnan(snr_db) & (predicted.signal > 0)
    measured = np.where(is_measured, predicted.signal * 10 ** (-snr_db / 10), present)
    over_plain_db, over_present_db = (decibels(measured) - decibels(each) for each in (plain, present))
    # A better SNR than predicted says nothing, so it must not offset a worse one beside it.
    spread_db = scatter_db(np.maximum(over_present_db, -1))
    spread_db = np.maximum(_LEAST_SCATTER_DB, np.zeros(plain.shape[1]) if spread_db is None else spread_db)
    is_short = beyond_chance(np.maximum(over_plain_db, -1), spread_db, is_measured) > 0
    is_short &= over_plain_db > 0
    is_over = is_measured & ~is_short & (present > plain) & (abs(over_plain_db) < abs(over_present_db))
    is_news = is_over | (is_short & (beyond_chance(over_present_db, spread_db, is_measured) != 0))
    lack = np.where(is_short, np.minimum(measured, _MOST_STEP * present) - plain, 0)
    if predicted.hearing is None:
        return np.where(is_measured, np.where(is_news, lack, counted), np.nan)
    found = counted.copy()
    tones = is_news.any(axis=1)
    # Filters turn away from a noisy receiver. To explain anything then, its noise would grow for ever.
    hearing = predicted.hearing * is_measured[:, :, None]
    is_heard = (hearing > _HEARD_SHARE * hearing.sum(axis=2, keepdims=True)).any(axis=1)
    found[tones] = _at_the_receivers(hearing[tones] * is_heard[tones, None, :], plain[tones], lack[tones])
    return np.where(is_heard, found, np.nan)
