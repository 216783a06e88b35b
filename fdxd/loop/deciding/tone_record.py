"""The one record of which tones need attention."""

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.layout import Indices

_FEW_TONES_SHARE = 1 / 3  # with more, an iteration on all of them is about as quick
_BATCH_ENTRIES = 500_000  # tones times lines squared; an answer may have to wait for one step on so many
_MOST_STEPS = 100  # that a tone can be due

Selection = Indices | slice  # of tones, by position
ALL = slice(None)


class ToneRecord:
    """Each tone is unsafe, unsettled or at rest.

    It is *unsafe* from a change of its channel or limits until the gate has passed it again, and *unsettled*
    while it is due further iterations.
    """

    def __init__(self, tones: int, lines: int) -> None:
        self._is_unsafe = np.ones(tones, bool)  # for each tone
        self._steps_due = np.zeros(tones, np.int8)  # iterations that each tone is still to get
        self._queued_as = np.zeros(tones, np.int64)  # each tone's turn; the lowest have waited longest
        self._batch_tones = _BATCH_ENTRIES // lines**2  # the most that settle together

    def mark_unsafe(self, tones: Selection) -> None:
        self._is_unsafe[tones] = True

    def mark_safe(self, tones: Selection) -> None:
        """Only `Selector` calls this, once the gate has passed what is in force on these tones."""
        self._is_unsafe[tones] = False

    @property
    def unsafe(self) -> Indices:
        return self._is_unsafe.nonzero()[0]

    @property
    def unsafe_share(self) -> float:
        return int(np.count_nonzero(self._is_unsafe)) / len(self._is_unsafe)

    @property
    def has_unsafe(self) -> bool:
        return bool(np.count_nonzero(self._is_unsafe))

    def are_unsafe(self, tones: Selection) -> NDArray[np.bool_]:
        """A flag for each of these tones, in a new array."""
        return self._is_unsafe[tones].copy()

    @property
    def has_unsettled(self) -> bool:
        return bool(np.count_nonzero(self._steps_due))

    def unsettle(self, tones: Selection, steps: int) -> None:
        """Give these tones so many iterations, unless they `rest` sooner."""
        self._steps_due[tones] = min(steps, _MOST_STEPS)
        self._queued_as[tones] = self._queued_as.max() + 1

    def count_step(self, tones: Selection) -> None:
        self._steps_due[tones] = np.maximum(self._steps_due[tones] - 1, 0)

    def rest(self, tones: Selection) -> None:
        self._steps_due[tones] = 0

    def are_few(self, tones: Indices) -> bool:
        """Whether a step on these tones alone is worth while."""
        return 0 < len(tones) <= _FEW_TONES_SHARE * len(self._is_unsafe)

    def next_batch(self) -> Indices | None:
        """The unsafe tones, and the unsettled that have waited longest; None, for all, unless they are few.

        It takes one batch, and one update's tones at least. When updates outrun settling, a step on all that
        wait would keep every answer waiting too.
        """
        is_due = self._steps_due > 0
        turns = self._queued_as[is_due]
        if len(turns) > self._batch_tones:
            first_left_out = np.partition(turns, self._batch_tones)[self._batch_tones]
            is_due &= self._queued_as < max(first_left_out, turns.min() + 1)
        tones = (is_due | self._is_unsafe).nonzero()[0]
        return tones if self.are_few(tones) else None
