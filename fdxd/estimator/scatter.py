"""What the steps between successive estimates say of their errors: how large they are, and how alike.

The *scatter* is the part of an error that is new in each estimate. It is measured by bands of tones, since a
DPU may state its error well at one end of the spectrum only.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.innovation import POOL, Comparison
from fdxd.kernels.layout import Indices
from fdxd.kernels.pools import ByPool
from fdxd.kernels.rows import PAIRS, ByRow
from fdxd.kernels.scatter import CONVINCING, KEPT, ByBand, Errors, Steps, Sums, believed, gather
from fdxd.model.combs import Reach
from fdxd.model.errors import InputError

_BAND_ENTRIES = 2048  # of the sketches of one band: one measurement is then good to 2%
_RECALLED = 1.25  # a smaller ratio is not worth keeping through a restart


class Scatter(NamedTuple):
    """The measurements of one direction. It is never written to."""

    band: Indices  # for each tone, the number of its band
    sums: NDArray[np.float64]  # the fields of `Sums`
    errors: Errors  # what follows from the others

    @classmethod
    def begun(cls, tones: int, lines: int, recalled: ByRow | None = None) -> Self:
        """Begin with nothing measured, or with the ratios (tones, line) from before a restart."""
        bands = max(round(tones * min(lines, PAIRS) / _BAND_ENTRIES), 1)
        band = np.arange(tones) * bands // tones
        sums = np.zeros((len(Sums._fields), bands, lines, KEPT + 1))
        history = Sums(*sums[..., :-1])
        if recalled is not None:
            ratio = np.array([np.median(recalled[band == each], axis=0) for each in range(bands)])
            rows = (ratio > _RECALLED)[:, :, None] * (tones / bands)
            history.rows[:, :, -CONVINCING:] = rows
            history.ratio[:, :, -CONVINCING:] = rows * ratio[:, :, None]
        return cls(band, sums, believed(Sums(*sums), min(lines, PAIRS), 0, False))

    def resumed(self, sums: NDArray[np.float64], entries: int, expects_impulses: bool) -> Self:
        """Go on from the `sums` of an earlier one."""
        if sums.shape != self.sums.shape:
            raise InputError("the measured scatter does not fit the channel")
        sums = np.ascontiguousarray(sums, float)
        spacing = int(Sums(*sums).spacing[..., KEPT - 1].max())
        return self._replace(sums=sums, errors=believed(Sums(*sums), entries, spacing, expects_impulses))

    def measuring(
        self,
        steps: tuple[ByPool, ByPool],
        seen: Comparison,
        reach: Reach,
        entries: int,
        expects_impulses: bool,
    ) -> Self:
        """Add an estimate's `usual_steps`. A measurement is complete once estimates have passed its band."""
        bands = self.sums.shape[1]
        band_tones = len(self.band) / bands
        is_passed = np.arange(1, bands + 1) * band_tones <= reach.own[-1] + reach.step + 0.5
        least_rows = np.where(is_passed, 0.5, 1) * band_tones / reach.step
        new = Steps(*steps, seen.step_across_tones, self.band[reach.own[::POOL]], reach.spacing)
        sums = self.sums.copy()
        gather(new, least_rows, Sums(*sums))
        errors = believed(Sums(*sums), entries, reach.spacing, expects_impulses)
        return self._replace(sums=sums, errors=errors)

    def on(self, by_band: ByBand, at: Indices) -> NDArray[Any]:
        """Look up one of the `errors` on these tones."""
        return by_band.take(self.band[at], axis=0)

    def by_line_db(self) -> list[float | None]:
        """Average each line's ratio over the bands where it is known; None if it is known in none."""
        ratios = [of_line[~np.isnan(of_line)] for of_line in self.errors.ratio.T]
        return [
            round(float(10 * np.log10(known.mean() + 1e-30)), 2) if len(known) else None for known in ratios
        ]
