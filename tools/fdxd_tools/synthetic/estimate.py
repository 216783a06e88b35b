"""What a DPU would know of a true channel: an estimate, and the variance of its errors."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel
from fdxd.model.checks import WAYS
from fdxd.model.errors import require_within
from fdxd.model.estimates import error_variance, mean_gain
from fdxd.model.live import LiveChannel
from fdxd.model.profile import Profile
from fdxd.wire.update import Update


@dataclass(frozen=True)
class Estimator:
    """Each entry of h_up and h_down gets an independent complex Gaussian error.

    Its variance is noise / (probes x probe PSD) + floor x the mean power gain into that receiver. NEXT, echo
    and noise stay exact.
    """

    probes: int = 0  # 0: the noise adds no error
    floor_db: float = -math.inf
    probe_dbm_hz: float = -76.0
    seed: int = 0

    def __post_init__(self) -> None:
        require_within("the number of probes", self.probes, 0, 1e9)
        if self.floor_db != -math.inf:
            require_within("the error floor in dB", self.floor_db, -200, 0)

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, 1])  # apart from a binder's with the same seed

    def variance(self, true: Channel, way: str, rows: Any = slice(None)) -> NDArray[np.float64]:
        """Of the error of each entry in a receiver's row, as (tones, receiver)."""
        keys = Profile(probes=self.probes, error_floor_db=self.floor_db, probe_dbm_hz=self.probe_dbm_hz)
        noise = true.noise_up_w_hz if way == "up" else true.noise_down
        return error_variance(keys, None, mean_gain(getattr(true, f"h_{way}")[rows]), noise[rows])

    def _measured(
        self, true: Channel, ways: Iterable[str], rows: Any, rng: np.random.Generator
    ) -> dict[str, NDArray[Any]]:
        arrays: dict[str, NDArray[Any]] = {}
        for way in ways:
            h, variance = getattr(true, f"h_{way}")[rows], self.variance(true, way, rows)
            error = rng.normal(size=(*h.shape, 2)) @ [1, 1j] * np.sqrt(variance / 2)[:, :, None]
            arrays |= {f"h_{way}": (h + error).astype(h.dtype), f"error_{way}": variance}
        return arrays

    def channel(self, true: Channel) -> Channel:
        """The estimate, with `error_up` and `error_down`."""
        measured = self._measured(true, WAYS, slice(None), self._rng())
        return Channel.from_arrays(true.arrays() | measured, true.active)

    def updates(self, timeline: Iterable[tuple[float, Update]]) -> Iterator[tuple[float, Update]]:
        """The same times and `seq`, with each matrix estimated afresh. The first must be a snapshot."""
        rng = self._rng()
        for seconds, update in timeline:
            if update.snapshot:
                true = LiveChannel(Channel.from_arrays(update.arrays, update.active))
            else:
                true.patch(update.arrays, update.active)
            ways = [way for way in WAYS if f"h_{way}" in update.arrays]
            rows = np.searchsorted(true.current().tone, np.asarray(update.arrays.get("tone", ())))
            measured = self._measured(true.current(), ways, rows, rng)
            yield seconds, replace(update, arrays={**update.arrays, **measured})
