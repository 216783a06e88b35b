"""Keeps one direction of the solved channel close to the mean, and changes it no more than that needs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.estimator.combs import Reach
from fdxd.estimator.pending import Pending
from fdxd.kernels.innovation import Columns
from fdxd.kernels.kalman import Rows
from fdxd.kernels.layout import Indices
from fdxd.kernels.rows import ByRow, Flags, Matrices
from fdxd.kernels.smoothing import MARGIN, WINDOW, Due, Mean, Solved, new_scratch, renew
from fdxd.model.checks import MAX_VARIANCE
from fdxd.model.live import Staged
from fdxd.model.positions import Positions, span

Dues = NDArray[np.int8]  # (windows, receiver), each a `Due`

_AUDIT_EVERY = 8  # estimates; the windows take turns
# A window is renewed when the variance of its mean has moved by such a factor, either way.
_AT_ONCE = 0.6  # as by its second, fourth and seventh estimate
_AT_AN_AUDIT = 0.9


class Source(NamedTuple):
    """What the solved channel is renewed from, as it will be once an update is committed."""

    mean: Matrices
    rows: Rows
    tone: Indices
    tone_step: Indices  # for each tone, of the last estimate that spoke for it
    most_tone_step: int
    columns: Columns
    smooths: bool


class Renewal:
    """Has the books on the solved channel. Their arrays are (tones, receiver), as in `Solved`."""

    def __init__(self, way: str, variance: ByRow) -> None:
        self._way = way
        self.variance = variance
        self.blame = np.zeros(variance.shape)
        self._made_from = np.full(variance.shape, np.inf)
        self._restated = np.ones(variance.shape)  # as in `Mean`
        # For each window, the tones that estimates have spoken for since its last audit.
        self._tones_seen = np.arange(-(-len(variance) // WINDOW)) % _AUDIT_EVERY * WINDOW

    def everywhere(self, due: Due) -> Dues:
        return np.full((len(self._tones_seen), self.variance.shape[1]), due, np.int8)

    def dues_after(
        self, pending: Pending, reach: Reach, variance: ByRow, is_new: Flags, is_news: Flags, smooths: bool
    ) -> Dues:
        """Count an estimate, and say what is due. The arrays are for the tones that it speaks for.

        `variance` is now that of the mean. A tone `is_new` unless all of it is a copy, and a row `is_news` if
        its mean has jumped or is in doubt.
        """
        windows = len(self._tones_seen)
        window = reach.spoken // WINDOW
        tones_seen = self._tones_seen + np.bincount(window[is_new], minlength=windows)
        pending.assign(self, "_tones_seen", tones_seen % (_AUDIT_EVERY * WINDOW))
        is_audited = tones_seen >= _AUDIT_EVERY * WINDOW
        dues = self.everywhere(Due.NOTHING)
        dues[is_audited] = Due.AUDIT

        factor = np.where(is_audited, _AT_AN_AUDIT, _AT_ONCE)[window, None]
        made_from = self._made_from[span(reach.spoken)]
        has_moved = (variance < factor * made_from) | (made_from < factor * variance)
        _call_for_renewal(dues, reach.spoken, has_moved)
        # News also concerns the windows whose fits reach it.
        for offset in (-MARGIN, 0, MARGIN) if smooths else (0,):
            _call_for_renewal(dues, reach.spoken + offset * reach.step, is_news)
        return dues

    def restate(self, pending: Pending, staged: Staged, at: Positions, restated: ByRow) -> None:
        """Count so many times the variance on these tones, as another is stated than with their estimates."""
        differs = restated != self._restated[span(at)]
        if differs.any():
            name = f"error_{self._way}"
            error = np.minimum(self.variance[span(at)] * restated, MAX_VARIANCE)
            pending.write(getattr(staged.channel, name), at, error)
            pending.write(self._restated, at, restated)
            staged.marks[name][at[differs.any(axis=1)]] = True

    def plan(self, pending: Pending, staged: Staged, dues: Dues, source: Source) -> None:
        """Have what is due done, as the last thing of a commit."""
        if not dues.any():
            return
        h, error = f"h_{self._way}", f"error_{self._way}"
        pending.is_bad = np.zeros(len(source.tone), bool)
        mean = Mean(
            floats=source.mean.view(np.float32),
            variance=source.rows.variance,
            doubt=source.rows.doubt,
            is_raw=source.rows.is_raw,
            restated=self._restated,
            tone=source.tone,
            tone_step=source.tone_step,
        )
        solved = Solved(
            floats=getattr(staged.channel, h).view(np.float32),
            error=getattr(staged.channel, error),
            variance=self.variance,
            blame=self.blame,
            made_from=self._made_from,
            is_renewed=staged.marks[h],
            is_bad=pending.is_bad,
        )
        scratch = new_scratch(dues.shape[1], source.most_tone_step)
        pending.call(renew, dues, mean, source.columns, self._way == "down", source.smooths, scratch, solved)
        pending.call(np.logical_or, staged.marks[h], staged.marks[error], staged.marks[error])


def _call_for_renewal(dues: Dues, at: Positions, is_due: Flags) -> None:
    """Mark the windows of these increasing positions, for the rows that are due."""
    if is_due.any():
        windows, starts = np.unique(np.clip(at // WINDOW, 0, len(dues) - 1), return_index=True)
        dues[windows] = np.where(np.logical_or.reduceat(is_due, starts), Due.RENEWAL, dues[windows])
