"""The stage between an update's noise and SNRs, and the noise in the channel that is solved."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fdxd.estimator.noise.books import Clock, NoiseBooks
from fdxd.estimator.noise.scatter import ByTone
from fdxd.estimator.noise.shortfall import Predicted, lacking, predict
from fdxd.model.channel import Channel, noise_psd
from fdxd.model.combs import Reach
from fdxd.model.duplex import as_heard
from fdxd.model.estimates import counted_variance
from fdxd.model.positions import Positions, span
from fdxd.model.profile import Profile
from fdxd.model.tables import Tables

Books = Mapping[str, NoiseBooks]  # by direction; one that has none counts its reports as they come

_BLOCK_ENTRIES = 2**19  # of the matrices for which the SNRs are predicted at a time


class _TablesByTone(Protocol):
    """As the daemon keeps them."""

    tone: NDArray[np.int32]
    shape: tuple[int, ...]  # tones and lines

    def values(self, name: str, positions: Positions) -> NDArray[Any]: ...

    def rows(self, positions: Positions) -> Tables: ...


class InForce(NamedTuple):
    """The tables under which SNRs were measured, as far as they still stand."""

    tables: _TablesByTone
    rewritten: Positions  # the tones that have changed since


def books_of(books: Books, channel: Channel, way: str) -> NoiseBooks:
    return books[way] if way in books else NoiseBooks.of(noise_psd(getattr(channel, f"noise_{way}")))


def with_psd(noise: NDArray[Any], psd: ByTone) -> NDArray[Any]:
    """Give noise in the same form, with this PSD. A covariance keeps all but its diagonal."""
    if noise.ndim == 2:
        return psd
    covariance = noise.copy()
    np.einsum("kii->ki", covariance)[:] = psd
    return covariance


def take_report(
    books: Books,
    channel: Channel,
    way: str,
    reach: Reach,
    report: NDArray[Any],
    profile: Profile,
    now_s: float,
) -> NoiseBooks:
    """Take a PSD for `reach.own`, or a covariance for `reach.spoken`, which is neither averaged nor held."""
    before = books_of(books, channel, way)
    if report.ndim == 3:
        reach = Reach.of(channel.tone, reach.spoken, 1)
    if report.ndim == 3 or getattr(channel, f"noise_{way}").ndim == 3:
        return before.with_report(channel.tone, reach, noise_psd(report), 1, Clock(now_s, 0))
    clock = Clock(now_s, profile.noise_hold_s)
    return before.with_report(channel.tone, reach, report, profile.noise_averaging, clock)


def find_lacking(
    books: NoiseBooks,
    channel: Channel,
    way: str,
    own: Positions,
    snr_db: ByTone,
    in_force: InForce,
    profile: Profile,
) -> ByTone:
    """Find what is lacking on these tones, in W/Hz. It is NaN wherever the SNRs do not count."""
    tables = in_force.tables
    found = np.full(snr_db.shape, np.nan)
    if tables.shape[1] != channel.lines or not np.array_equal(tables.tone, channel.tone):
        return found
    snr_db = np.where((tables.values(f"bits_{way}", own) > 0) & channel.line_is_active, snr_db, np.nan)
    counts = ~np.isin(own, in_force.rewritten) & ~np.isnan(snr_db).all(axis=1)
    at = own[counts]
    if not len(at):
        return found
    heard = as_heard(channel, profile)
    blocks = [
        predict(heard, counted_variance(channel, profile, way, span(block)), block, tables.rows(block), way)
        for block in np.array_split(at, -(-len(at) * channel.lines**2 // _BLOCK_ENTRIES))
    ]
    predicted = Predicted(
        np.concatenate([block.signal for block in blocks]),
        np.concatenate([block.disturbance for block in blocks]),
        np.concatenate([block.hearing for block in blocks]) if way == "up" else None,
    )
    found[counts] = lacking(predicted, books, getattr(channel, f"noise_{way}"), at, snr_db[counts])
    return found
