"""How far successive estimates really differ, against the variance that is stated for them."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.averaging import SAMPLED, ByRow
from fdxd.kernels.layout import Indices

_BAND_ENTRIES = 1024  # sampled in one band of tones: one measurement is then good to 3%
_KEPT = 9  # measurements; their median ignores a step in the channel
_CONVINCING = 3  # measurements; before that, a large difference is taken for a step
_LEAST = 1e-4


class Scatter(NamedTuple):
    """The ratio of measured to stated variance, (band, line). It is never written to.

    It is kept by bands of tones, since a DPU may state its error well at one end of the spectrum only.
    """

    band: Indices  # of each tone
    history: NDArray[np.float64]  # (band, line, measurement), the newest last; NaN where there is none
    gathered: NDArray[np.float64]  # (2, band, line): ratios summed for the next measurement, and their count
    median: NDArray[np.float64]
    measurements: NDArray[np.int64]

    @classmethod
    def unknown(cls, tones: int, lines: int) -> Self:
        bands = max(tones * min(lines, SAMPLED) // _BAND_ENTRIES, 1)
        history = np.full((bands, lines, _KEPT), np.nan)
        return cls._of(np.arange(tones) * bands // tones, history, np.zeros((2, bands, lines)))

    @classmethod
    def _of(cls, band: Indices, history: NDArray[np.float64], gathered: NDArray[np.float64]) -> Self:
        measurements = np.isfinite(history).sum(axis=2)
        # The lower of two middle values: too little scatter makes a change more readily believed.
        middle = np.maximum(measurements - 1, 0)[:, :, None] // 2
        median = np.take_along_axis(np.sort(history), middle, axis=2)[:, :, 0]
        return cls(band, history, gathered, np.maximum(median, _LEAST), measurements)

    def with_ratios(self, at: Indices, ratios: ByRow, counts: NDArray[np.bool_]) -> Self:
        """After an estimate of these tones (increasing positions). Only the ratios that `counts` count."""
        bands, starts = np.unique(self.band[at], return_index=True)
        gathered, history = self.gathered.copy(), self.history.copy()
        gathered[0, bands] += np.add.reduceat(np.where(counts, ratios, 0), starts)
        gathered[1, bands] += np.add.reduceat(counts, starts, dtype=int)
        is_full = gathered[1] >= len(self.band) / len(history) / 2
        history[is_full] = np.column_stack([history[is_full, 1:], np.divide(*gathered[:, is_full])])
        gathered[:, is_full] = 0
        return self._of(self.band, history, gathered)

    def believed(self, at: Indices) -> ByRow:
        """The ratio on these tones; NaN where nothing has been measured."""
        is_doubted = self.measurements < _CONVINCING
        return np.where(is_doubted, np.minimum(self.median, 1), self.median)[self.band[at]]

    def by_line_db(self) -> list[float | None]:
        """The mean ratio over the bands where it is known."""
        is_known = self.measurements >= _CONVINCING
        sums, counts = np.where(is_known, self.median, 0).sum(axis=0), is_known.sum(axis=0)
        return [
            round(float(10 * np.log10(summed / count)), 2) if count else None
            for summed, count in zip(sums, counts, strict=True)
        ]
