"""The faults of real reports of noise, and the SNRs that modems measure."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.checks import NOISES, SNRS
from fdxd.model.duplex import as_heard
from fdxd.model.errors import require_within
from fdxd.model.frozen import altered
from fdxd.model.profile import Profile
from fdxd_tools.reference.audit import sinrs
from fdxd_tools.synthetic.stream import Moment

Arrays = dict[str, NDArray[Any]]

_BURST_EVERY_S = 3.0
_BURST_S = 0.8  # at the end of each such period
_BURST_SHARE = 0.4  # of the tones, from the lowest, as for a powerline modem
_UNREPORTED_FROM_S = 1.0
_SNR_SYMBOLS = 256
_SNR_STEP_DB = 0.5


def _louder(channel: Channel, db: float, where: Any) -> Channel:
    noise = channel.noise_down.copy()
    noise[where] *= 10 ** (db / 10)
    return altered(channel, noise_down=noise)


@dataclass(frozen=True)
class Noises:
    """Bursts hit the last line's downstream, and the noise that is not reported hits the first line's."""

    scatter_db: float = 0.0  # of each report
    burst_db: float = 0.0
    unreported_db: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        require_within("the scatter of the noise in dB", self.scatter_db, 0, 10)
        require_within("a burst in dB", self.burst_db, 0, 100)
        require_within("the unreported noise in dB", self.unreported_db, 0, 100)

    def with_burst(self, channel: Channel, seconds: float) -> Channel:
        if not self.burst_db or seconds % _BURST_EVERY_S < _BURST_EVERY_S - _BURST_S:
            return channel
        return _louder(channel, self.burst_db, np.s_[: int(_BURST_SHARE * channel.tones), -1])

    def with_unreported(self, channel: Channel, seconds: float) -> Channel:
        if not self.unreported_db or seconds < _UNREPORTED_FROM_S:
            return channel
        return _louder(channel, self.unreported_db, np.s_[:, 0])

    def report(self, channel: Channel, rng: np.random.Generator) -> Arrays:
        """Measure the noise on every tone. A covariance is given as it is."""
        reports = {name: getattr(channel, name) for name in NOISES}
        return {
            name: noise * 10 ** (rng.normal(0, self.scatter_db, noise.shape) / 10)
            if noise.ndim == 2
            else noise
            for name, noise in reports.items()
        }

    def moments(self, moments: Iterable[Moment]) -> Iterator[Moment]:
        """The same moments, each with a report of noise, and with all the noise in its true channel."""
        if not (self.scatter_db or self.burst_db or self.unreported_db):
            yield from moments
            return
        rng = np.random.default_rng([self.seed, 6])
        for moment in moments:
            reportable = self.with_burst(moment.true, moment.seconds)
            update = replace(moment.update, arrays={**moment.update.arrays, **self.report(reportable, rng)})
            yield moment._replace(update=update, true=self.with_unreported(reportable, moment.seconds))


def measured_snrs(
    true: Channel, tables: Allocation, profile: Profile, transceiver: str, rng: np.random.Generator
) -> Arrays:
    """Make the arrays of an update with the SNRs under these tables, as a modem rounds them."""
    arrays: Arrays = {"tone": true.tone}
    ratios = sinrs(as_heard(true, profile), tables, transceiver)
    for name, ratio, bits in zip(SNRS, ratios, (tables.bits_up, tables.bits_down), strict=True):
        measured = np.clip(ratio / rng.gamma(_SNR_SYMBOLS, 1 / _SNR_SYMBOLS, ratio.shape), 1e-3, 1e10)
        arrays[name] = np.where(
            bits > 0, np.round(10 * np.log10(measured) / _SNR_STEP_DB) * _SNR_STEP_DB, np.nan
        )
    return arrays
