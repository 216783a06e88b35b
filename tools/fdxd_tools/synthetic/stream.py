"""What a DPU reports as it probes without pause: a fresh estimate of every tone, again and again."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel
from fdxd.model.checks import ESTIMATED, NOISES, WAYS
from fdxd.model.errors import require_within
from fdxd.model.frozen import altered
from fdxd.wire.update import Update
from fdxd_tools.synthetic.estimate import Estimator

__all__ = ["Moment", "Stream"]

PROBE_PERIOD_S = 6e-3  # a superframe, which has one probe symbol for all tones

_OFFSETS = 2**20  # at which an estimate's errors may begin in the table of draws
_DISTURBED_DB, _DISTURBED_RAD = -3.0, 0.5  # a disturbed path's loss, and the spread of its turn


class Moment(NamedTuple):
    seconds: float
    update: Update  # what the DPU sends
    true: Channel  # the same object for as long as nothing moves
    is_disturbance: bool


class _Errors:
    """Gaussian errors, read from one table at a random offset. Drawing each anew takes ten times as long."""

    def __init__(self, entries: int, rng: np.random.Generator) -> None:
        self._rng, self._table = rng, rng.standard_normal(2 * (entries + _OFFSETS), np.float32)

    def added_to(self, h: NDArray[Any], variance: NDArray[Any]) -> NDArray[np.complex64]:
        start = 2 * int(self._rng.integers(_OFFSETS))
        parts = self._table[start : start + 2 * h.size].reshape(*variance.shape, -1)
        estimate = (parts * np.sqrt(variance / 2).astype(np.float32)[:, :, None]).view(np.complex64)
        estimate += h
        return estimate


def _scaled(channel: Channel, factor: NDArray[Any]) -> Channel:
    """With each downstream path times its `factor`, (receiver, transmitter), and the upstream alike."""
    single = factor.astype(np.complex64)
    return altered(channel, h_up=channel.h_up * single.T.copy(), h_down=channel.h_down * single)


@dataclass(frozen=True)
class Stream:
    """One estimate for each `estimator.probes` probe symbols, in single precision, with its variance.

    In a drift, each path's phase turns at a steady rate of its own; `drift_deg_s` is their spread. In the
    disturbance, as when a pair is moved, every path to and from one line loses 3 dB and turns at random.
    """

    estimator: Estimator
    drift_deg_s: float = 0.0
    disturbed_at_s: float | None = None  # shown by the first estimate from then on

    def __post_init__(self) -> None:
        require_within("the number of probes in a stream's estimate", self.estimator.probes, 1, 1e9)
        require_within("the drift in degrees a second", self.drift_deg_s, 0, 1e4)
        if self.disturbed_at_s is not None:
            require_within("the time of the disturbance in s", self.disturbed_at_s, 1e-3, 1e6)

    @property
    def period_s(self) -> float:
        return self.estimator.probes * PROBE_PERIOD_S

    def estimates_in(self, seconds: float) -> int:
        """With the snapshot."""
        return 1 + int(seconds / self.period_s + 1e-9)

    def moments(self, channel: Channel) -> Iterator[Moment]:
        """A snapshot with `seq` 1, and then updates without end. `channel` is the true one at the start."""
        rng, lines = np.random.default_rng([self.estimator.seed, 2]), channel.lines
        drift_rad_s, turn_rad = rng.normal(size=(2, lines, lines))
        drift_rad_s, turn_rad = drift_rad_s * np.radians(self.drift_deg_s), turn_rad * _DISTURBED_RAD
        is_hit = np.arange(lines) == rng.choice(np.flatnonzero(channel.line_is_active))
        jolt = np.where(is_hit | is_hit[:, None], 10 ** (_DISTURBED_DB / 20) * np.exp(1j * turn_rad), 1)
        errors, due_s = _Errors(channel.h_up.size, rng), self.disturbed_at_s
        for index in count():
            seconds = index * self.period_s
            if is_disturbance := due_s is not None and seconds > due_s - 1e-9:
                channel, due_s = _scaled(channel, jolt), None
            if is_disturbance or not index:  # a drift leaves the gains, and so the variances, as they are
                variances = {way: self.estimator.variance(channel, way) for way in WAYS}
            true = _scaled(channel, np.exp(1j * drift_rad_s * seconds)) if self.drift_deg_s else channel
            arrays: dict[str, Any] = {"tone": true.tone} if index else dict(true.arrays())
            for way, variance in variances.items():
                arrays[f"h_{way}"] = errors.added_to(getattr(true, f"h_{way}"), variance)
                arrays[f"error_{way}"] = variance
            update = Update(index + 1, not index, arrays, None if index else true.active)
            yield Moment(seconds, update, true, is_disturbance)


def true_updates(moments: Iterable[Moment]) -> Iterator[tuple[float, Update]]:
    """The true channel, at the same times and `seq`. While it is still, an update only repeats `active`."""
    before = None
    for seconds, sent, true, _ in moments:
        if sent.snapshot:
            yield seconds, Update.of(true, sent.seq)
        elif true is before:
            yield seconds, Update(sent.seq, False, active=true.line_is_active)
        else:
            moved = {name: getattr(true, name) for name in ("tone", *ESTIMATED, *NOISES)}
            yield seconds, Update(sent.seq, False, moved)
        before = true
