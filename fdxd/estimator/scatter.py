"""How far successive estimates really differ, against the variance that is stated for them."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.averaging import SAMPLED, ByRow
from fdxd.kernels.layout import Indices

_BAND_ENTRIES = 1024  # sampled in one band of tones: one measurement is then good to 3%
_KEPT = 9  # measurements; their median ignores a step in the channel
_CONVINCING = 3  # measurements; before that, a large difference is taken for a step
_STEADY = 0.1  # while the median stays so near the ratio, further measurements only refine it
_MOST_REFINED = 64  # measurements; a ratio that jitters would take every tone of its band out of its margin
_LEAST = 1e-4  # the smallest ratio that is believed
_RECALLED = 1.25  # a smaller ratio is not worth keeping through a restart


def _revised(
    ratio: NDArray[np.float64], weight: NDArray[np.int64], history: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Revise ratios and their weights, once each has a new measurement at the end of its history."""
    # The lower of two middle values: too little scatter makes a change more readily believed.
    middle = (np.isfinite(history).sum(axis=1, keepdims=True) - 1) // 2
    median = np.take_along_axis(np.sort(history), middle, axis=1)[:, 0]
    is_steady = abs(median - ratio) < _STEADY * ratio
    weight = np.where(is_steady, np.minimum(weight + 1, _MOST_REFINED), 1)
    newest = np.where(abs(history[:, -1] - ratio) < 2 * _STEADY * ratio, history[:, -1], median)
    refined = ratio + (newest - ratio) / weight
    ratio = np.maximum(np.where(is_steady, refined, median), _LEAST)
    return ratio, weight


class Scatter(NamedTuple):
    """The ratio of measured to stated variance, (band, line). It is never written to.

    It is kept by bands of tones, since a DPU may state its error well at one end of the spectrum only.
    """

    band: Indices  # for each tone, the number of its band
    history: NDArray[np.float64]  # ratios, (band, line, measurement), the newest last; NaN for none
    gathered: NDArray[np.float64]  # (2, band, line): ratios summed for the next measurement, and their count
    ratio: NDArray[np.float64]  # the best guess so far, linear; NaN where nothing has been measured
    weight: NDArray[np.int64]  # how many measurements are behind the ratio

    @classmethod
    def unknown(cls, tones: int, lines: int) -> Self:
        """Begin with nothing measured."""
        bands = max(tones * min(lines, SAMPLED) // _BAND_ENTRIES, 1)
        history = np.full((bands, lines, _KEPT), np.nan)
        return cls(
            band=np.arange(tones) * bands // tones,
            history=history,
            gathered=np.zeros((2, bands, lines)),
            ratio=history[:, :, 0],
            weight=np.zeros((bands, lines), int),
        )

    @classmethod
    def recalled(cls, ratios: ByRow) -> Self:
        """Begin with the ratios (tones, line) from before a restart. Only those well above one count."""
        band, history, gathered, _, weight = cls.unknown(*ratios.shape)
        sums = np.add.reduceat(ratios, np.searchsorted(band, np.arange(len(history))))
        means = sums / np.bincount(band)[:, None]
        ratio = np.where(means > _RECALLED, means, np.nan)
        history[:, :, -_CONVINCING:] = ratio[:, :, None]
        return cls(band, history, gathered, ratio, weight)

    def with_gathered(self, gathered: NDArray[np.float64]) -> Self:
        """Add a measurement wherever half a band's tones have been gathered. It takes over the array."""
        history = self.history.copy()
        ratio = self.ratio.copy()
        weight = self.weight.copy()
        is_full = gathered[1] >= len(self.band) / len(history) / 2
        sums, counts = gathered[:, is_full]
        history[is_full] = np.column_stack([history[is_full, 1:], sums / counts])
        gathered[:, is_full] = 0
        ratio[is_full], weight[is_full] = _revised(ratio[is_full], weight[is_full], history[is_full])
        return type(self)(self.band, history, gathered, ratio, weight)

    @property
    def _is_convincing(self) -> NDArray[np.bool_]:
        return np.isfinite(self.history[:, :, -_CONVINCING])

    def believed(self, at: Indices) -> ByRow:
        """Look up the ratio on these tones: at most one until it is convincing, and NaN until measured."""
        by_band = np.where(self._is_convincing, self.ratio, np.minimum(self.ratio, 1))
        return by_band.take(self.band[at], axis=0)

    def by_line_db(self) -> list[float | None]:
        """Average each line's ratio over the bands where it is known; None if it is known in none."""
        is_known = self._is_convincing
        sums = np.where(is_known, self.ratio, 0).sum(axis=0)
        counts = is_known.sum(axis=0)
        return [
            round(float(10 * np.log10(summed / count)), 2) if count else None
            for summed, count in zip(sums, counts, strict=True)
        ]
