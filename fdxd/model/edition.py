"""An allocation that changes a few tones at a time, at a cost that follows the change."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.model.allocation import Allocation
from fdxd.model.frozen import altered
from fdxd.model.positions import Positions, span

_SPECTRA, _MATRICES = ("psd_down", "psd_up", "bits_up", "bits_down"), ("precoder", "receiver")
_PER_TONE = (*_SPECTRA, *_MATRICES)


def _differ(new: Allocation, old: Allocation, positions: Positions) -> NDArray[np.bool_]:
    """Which tones of `new` are unlike `old` at `positions`. Matrices are read only where all else agrees."""
    differ = new.psd_down[:, 0] != old.psd_down[span(positions), 0]
    for name in _PER_TONE:
        if not len(alike := (~differ).nonzero()[0]):
            break
        unlike = getattr(new, name).take(alike, axis=0) != getattr(old, name).take(positions[alike], axis=0)
        differ[alike] = unlike.reshape(len(alike), -1).any(axis=1)
    return np.asarray(differ)


class Edition:
    """One version of an allocation: whole arrays, and the tones rewritten since they were last brought up.

    The solver makes each from the one before. To `settle` one hands the arrays on to it, so that the editions
    before are of no further use.
    """

    def __init__(self, rows: Allocation, parent: Self | None = None, positions: Positions | None = None):
        """A whole allocation, or the `rows` that replace those at `positions` of `parent`."""
        self._rows, self._parent, self._positions = rows, parent, positions
        self._lent = False
        self.shape: tuple[int, ...] = parent.shape if parent else rows.bits_up.shape  # tones and lines

    def _lineage(self) -> list["Edition"]:
        """From the edition that holds the whole arrays to this one."""
        editions = [self]
        while (parent := editions[-1]._parent) is not None:
            editions.append(parent)
        return editions[::-1]

    def values(self, name: str, positions: Positions) -> NDArray[Any]:
        """One array of `rows`. Read it at once: it may be no copy."""
        if self._parent is None:
            return getattr(self._rows, name)[span(positions)]
        root, *patches = self._lineage()
        taken = getattr(root._rows, name).take(positions, axis=0)
        for patch in patches:
            assert patch._positions is not None
            _, here, there = np.intersect1d(positions, patch._positions, True, return_indices=True)
            taken[here] = getattr(patch._rows, name)[there]
        return taken

    def rows(self, positions: Positions | None = None) -> Allocation:
        """These tones (increasing positions), or all. Read all of them at once: they may be no copy."""
        if self._parent is not None and positions is self._positions:
            return self._rows
        root, *patches = self._lineage()
        if not patches and positions is None:
            return root._rows
        positions = np.arange(len(root._rows.tone)) if positions is None else positions
        if not len(positions):
            return altered(
                self._rows, **{name: getattr(self._rows, name)[:0] for name in ("tone", *_PER_TONE)}
            )
        return altered(self._rows, **{name: self.values(name, positions) for name in ("tone", *_PER_TONE)})

    def differences_from(self, older: "Edition") -> Positions | None:
        """The tones that differ from a settled edition; None if that has other tones or lines."""
        if self is older:
            return np.empty(0, int)
        root, *patches = self._lineage()
        old = older._rows
        if root is not older:
            if self.shape != older.shape or not np.array_equal(old.tone, root._rows.tone):
                return None
            positions = np.arange(len(old.tone))
        elif len(patches) == 1 and self._positions is not None:
            positions = self._positions
        else:
            positions = np.unique(np.concatenate([np.empty(0, int), *(p._positions for p in patches)]))
        differ = _differ(self.rows(positions if root is older else None), old, positions)
        return positions if np.count_nonzero(differ) == len(differ) else positions[differ]

    def settle(self) -> None:
        """Write the rewritten tones into the whole arrays, or into a copy if someone else may hold those."""
        root, *patches = self._lineage()
        if not patches:
            return
        arrays = {name: getattr(root._rows, name) for name in _PER_TONE}
        for name, array in arrays.items():
            if root._lent or not array.flags.writeable:
                arrays[name] = array.copy()
        for patch in patches:
            assert patch._positions is not None
            at = span(patch._positions)
            for name, array in arrays.items():
                array[at] = getattr(patch._rows, name)
        self._rows = altered(self._rows, tone=root._rows.tone, **arrays)
        self._parent = self._positions = None

    def whole(self) -> Allocation:
        """Arrays that nothing writes to afterwards."""
        self.settle()
        self._lent = True
        return self._rows
