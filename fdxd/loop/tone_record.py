"""The one record of which tones need attention."""

import numpy as np

from fdxd.kernels.layout import Indices

_FEW_TONES_SHARE = 1 / 3  # with more, an iteration on all of them is about as quick
_BATCH_ENTRIES = 500_000  # tones times lines squared; an answer may have to wait for one step on so many
_MOST_STEPS = 100

Tones = Indices | slice
ALL = slice(None)


class ToneRecord:
    """Each tone is unsafe, unsettled or at rest.

    It is *unsafe* from a change of its channel or limits until the gate has passed it again, and *unsettled*
    while it is due further iterations.
    """

    def __init__(self, tones: int, lines: int) -> None:
        self.unsafe = np.ones(tones, bool)
        self._steps_due = np.zeros(tones, np.int8)
        self._queued_as = np.zeros(tones, np.int64)  # the lowest have waited longest
        self._batch_tones = _BATCH_ENTRIES // lines**2

    @property
    def has_unsafe(self) -> bool:
        return bool(np.count_nonzero(self.unsafe))

    @property
    def has_unsettled(self) -> bool:
        return bool(np.count_nonzero(self._steps_due))

    def unsettle(self, tones: Tones, steps: int) -> None:
        """Give these tones so many iterations, unless they `rest` sooner."""
        self._steps_due[tones], self._queued_as[tones] = min(steps, _MOST_STEPS), self._queued_as.max() + 1

    def count_step(self, tones: Tones) -> None:
        self._steps_due[tones] = np.maximum(self._steps_due[tones] - 1, 0)

    def rest(self, tones: Tones) -> None:
        self._steps_due[tones] = 0

    def are_few(self, tones: Indices) -> bool:
        """Whether a step on these tones alone is worth while."""
        return 0 < len(tones) <= _FEW_TONES_SHARE * len(self.unsafe)

    def next_batch(self) -> Indices:
        """The unsafe tones, and the unsettled that have waited longest: one batch, and one update at least.

        When updates outrun settling, a step on all that wait would keep every answer waiting too.
        """
        due = self._steps_due > 0
        if len(queued_as := self._queued_as[due]) > self._batch_tones:
            first_left_out = np.partition(queued_as, self._batch_tones)[self._batch_tones]
            due &= self._queued_as < max(first_left_out, queued_as.min() + 1)
        return (due | self.unsafe).nonzero()[0]
