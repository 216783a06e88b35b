"""What the steps between successive estimates say of their errors: how large they are, and how alike.

The *scatter* is the part of an error that is new in each estimate. It is measured by bands of tones, since a
DPU may state its error well at one end of the spectrum only.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.chance import chance_bound
from fdxd.kernels.innovation import POOL, Comparison
from fdxd.kernels.layout import Indices
from fdxd.kernels.pools import ByPool, independent_share
from fdxd.kernels.rows import PAIRS, ByRow
from fdxd.model.combs import Reach
from fdxd.model.errors import InputError

ByBand = NDArray[Any]  # (bands, receiver)

_BAND_ENTRIES = 2048  # of the sketches of one band: one measurement is then good to 2%
_KEPT = 15  # measurements; their median ignores changes of the cable and impulses
_CONVINCING = 3  # measurements; before that, a large step is taken for a change
_RECALLED = 1.25  # a smaller ratio is not worth keeping through a restart


class _Sums(NamedTuple):
    """Measurements of each band and line, along a further axis."""

    ratio: ByBand  # of each row's step to what the stated variances explain
    rows: ByBand  # in that sum; 0 for no measurement
    in_phase: ByBand  # the correlation of each row's step with that of the tone before
    in_quadrature: ByBand  # its imaginary part
    pairs: ByBand  # in that sum
    spacing: ByBand  # of those pairs, in tone indices


class Errors(NamedTuple):
    """What is believed of the estimates' errors, for each band and line, or for each row."""

    ratio: ByBand  # the scatter over the stated variance; NaN until that is convincing
    scale: ByBand  # of the stated variance, to give the true one; at least 1
    repeating: ByBand  # the share of the stated variance that is the same in each estimate
    correlation: ByBand  # of an error with that of the tone before


def _believed(history: _Sums, entries: int, spacing: int, expects_impulses: bool) -> Errors:
    """Average the measurements that agree with their median."""
    with np.errstate(invalid="ignore"):
        ratios = history.ratio / history.rows
    count = np.count_nonzero(history.rows, axis=2)
    highest = np.maximum(count[:, :, None] - 1, 0)
    ordered = np.sort(ratios)
    median = np.take_along_axis(ordered, highest // 2, axis=2)
    if expects_impulses:  # even many of those must not pass for scatter
        median = np.where(median > 1, np.take_along_axis(ordered, highest // 4, axis=2), median)
    bound = chance_bound(np.maximum(entries * history.rows, 1))
    agrees = (ratios <= bound * median) & (median <= bound * ratios)
    rows = np.maximum(np.vecdot(history.rows, agrees), 1)
    ratio = np.vecdot(history.ratio, agrees) / rows

    is_convincing = count >= _CONVINCING
    is_noise = is_convincing | (ratio < chance_bound(entries * rows))
    agrees &= (history.spacing == spacing) & is_noise[:, :, None]
    summed = np.vecdot(history.in_phase, agrees) + 1j * np.vecdot(history.in_quadrature, agrees)
    correlation = summed / (np.vecdot(history.pairs, agrees) + 1)
    # What does not scatter must repeat. So must all, for all that is known before the first measurement.
    is_lacking = ratio * chance_bound(entries * np.maximum(rows * independent_share(correlation), 1)) < 1
    return Errors(
        ratio=np.where(is_convincing, ratio, np.nan),
        scale=np.where(is_convincing, np.maximum(ratio, 1), 1),
        repeating=np.where(is_lacking, 1 - ratio, 0),
        correlation=correlation,
    )


class Scatter(NamedTuple):
    """The measurements of one direction. It is never written to."""

    band: Indices  # for each tone, the number of its band
    sums: NDArray[np.float64]  # the fields of `_Sums`. The last measurement is still being gathered
    errors: Errors  # what follows from the others

    @classmethod
    def begun(cls, tones: int, lines: int, recalled: ByRow | None = None) -> Self:
        """Begin with nothing measured, or with the ratios (tones, line) from before a restart."""
        bands = max(round(tones * min(lines, PAIRS) / _BAND_ENTRIES), 1)
        band = np.arange(tones) * bands // tones
        sums = np.zeros((len(_Sums._fields), bands, lines, _KEPT + 1))
        history = _Sums(*sums[..., :-1])
        if recalled is not None:
            ratio = np.array([np.median(recalled[band == each], axis=0) for each in range(bands)])
            rows = (ratio > _RECALLED)[:, :, None] * (tones / bands)
            history.rows[:, :, -_CONVINCING:] = rows
            history.ratio[:, :, -_CONVINCING:] = rows * ratio[:, :, None]
        return cls(band, sums, _believed(history, min(lines, PAIRS), 0, False))

    def resumed(self, sums: NDArray[np.float64], entries: int, expects_impulses: bool) -> Self:
        """Go on from the `sums` of an earlier one."""
        if sums.shape != self.sums.shape:
            raise InputError("the measured scatter does not fit the channel")
        history = _Sums(*sums[..., :-1])
        errors = _believed(history, entries, int(history.spacing[..., -1].max()), expects_impulses)
        return self._replace(sums=sums, errors=errors)

    def measuring(
        self,
        steps: tuple[ByPool, ByPool],
        seen: Comparison,
        reach: Reach,
        entries: int,
        expects_impulses: bool,
    ) -> Self:
        """Add an estimate's `usual_steps`. A measurement is complete once estimates have passed its band."""
        bands, starts = np.unique(self.band[reach.own[::POOL]], return_index=True)
        sums = self.sums.copy()
        gathered = _Sums(*sums[..., -1])
        correlation, pairs = seen.step_across_tones
        by_pool = *steps, correlation.real, correlation.imag, pairs.real
        for field, new in zip(gathered[:-1], by_pool, strict=True):
            field[bands] += np.add.reduceat(new, starts)
        gathered.spacing[bands] = reach.spacing

        bands_per_tone = len(gathered.rows) / len(self.band)
        bands_passed = (reach.own[-1] + reach.step + 0.5) * bands_per_tone
        is_passed = np.arange(1, len(gathered.rows) + 1) <= bands_passed
        is_complete = reach.step * gathered.rows * bands_per_tone >= np.where(is_passed, 0.5, 1)[:, None]
        sums[:, is_complete, :-1] = sums[:, is_complete, 1:]
        sums[:, is_complete, -1] = 0
        errors = _believed(_Sums(*sums[..., :-1]), entries, reach.spacing, expects_impulses)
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
