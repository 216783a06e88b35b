"""Knows which allocation last rewrote each tone. That serves `changes`, `tables` and `since` alike."""

import numpy as np

from fdxd.model.positions import Positions
from fdxd.problem.frozen_tables import FrozenTables


class Rewrites:
    """Holds the latest tables of one run of the daemon."""

    def __init__(self) -> None:
        self.tables: FrozenTables | None = None  # the latest; None before the first
        self.seq = 0  # of those
        self.count = 0  # tones that differed from the allocation before, summed since the start
        self.same_tones_from = 0  # the `seq` of the first allocation that had these tones and lines
        self.same_arrays_from = 0  # and of the first that also had this transceiver
        self._rewritten_in = np.zeros(0, np.int64)  # for each tone, the `seq` of the last that changed it

    def note(self, seq: int, tables: FrozenTables) -> None:
        """Take the next allocation's tables."""
        before = self.tables
        changed = None if before is None else tables.differences_from(before)
        if before is None or changed is None:
            self._rewritten_in = np.full(tables.shape[0], seq)
            self.same_tones_from = seq
            self.same_arrays_from = seq
            self.count += tables.shape[0]
        else:
            self._rewritten_in[changed] = seq
            if tables.names != before.names:
                self.same_arrays_from = seq
            self.count += len(changed)
        self.seq = seq
        self.tables = tables

    def after(self, seq: int) -> Positions:
        """The tones that were rewritten after this allocation."""
        return (self._rewritten_in > seq).nonzero()[0]
