"""An allocation that changes a few tones at a time, at a cost that follows the change."""

import threading
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.model.allocation import Allocation
from fdxd.model.frozen import altered

Positions = NDArray[np.int64]

_SPECTRA, _MATRICES = ("psd_down", "psd_up", "bits_up", "bits_down"), ("precoder", "receiver")
_PER_TONE = (*_SPECTRA, *_MATRICES)


def _differ(new: Allocation, old: Allocation, positions: Positions) -> NDArray[np.bool_]:
    """Which tones of `new` are unlike `old` at `positions`. Matrices are read only where all else agrees."""
    differ = (new.psd_down != old.psd_down.take(positions, axis=0)).any(axis=1)
    for name in _PER_TONE[1:]:
        if not len(alike := np.flatnonzero(~differ)):
            break
        unlike = getattr(new, name).take(alike, axis=0) != getattr(old, name).take(positions[alike], axis=0)
        differ[alike] = unlike.reshape(len(alike), -1).any(axis=1)
    return np.asarray(differ)


class Edition:
    """One version of an allocation: whole arrays, and the tones rewritten since they were last brought up.

    The solver's thread makes each from the one before, and may read the newest. One other thread may `settle`
    them in order, which hands the arrays on, so that the editions before are of no further use.
    """

    _lock = threading.Lock()

    def __init__(self, rows: Allocation, parent: Self | None = None, positions: Positions | None = None):
        """A whole allocation, or the `rows` that replace those at `positions` of `parent`."""
        self._rows, self._parent, self._positions = rows, parent, positions
        self._lent = False

    def _lineage(self) -> list["Edition"]:
        """From the edition that holds the whole arrays to this one."""
        editions = [self]
        while (parent := editions[-1]._parent) is not None:
            editions.append(parent)
        return editions[::-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """Tones and lines."""
        return self._lineage()[0]._rows.bits_up.shape

    def values(self, name: str, positions: Positions) -> NDArray[Any]:
        """One array of `rows`. Read it at once: it may be no copy."""
        if self._parent is None and (first := int(positions[0])) + len(positions) - 1 == positions[-1]:
            return getattr(self._rows, name)[first : first + len(positions)]
        with self._lock:
            return self._gathered(name, positions)

    def _gathered(self, name: str, positions: Positions) -> NDArray[Any]:
        root, *patches = self._lineage()
        taken = getattr(root._rows, name).take(positions, axis=0)
        for patch in patches:
            assert patch._positions is not None
            _, here, there = np.intersect1d(positions, patch._positions, True, return_indices=True)
            taken[here] = getattr(patch._rows, name)[there]
        return taken

    def rows(self, positions: Positions | None = None) -> Allocation:
        """These tones (increasing positions), or all. Read all of them at once: they may be no copy."""
        with self._lock:
            root, *patches = self._lineage()
            if not patches and positions is None:
                return root._rows
            if patches and positions is self._positions:
                return self._rows
            positions = np.arange(len(root._rows.tone)) if positions is None else positions
            return altered(
                self._rows, **{name: self._gathered(name, positions) for name in ("tone", *_PER_TONE)}
            )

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
        return positions if differ.all() else positions[differ]

    def settle(self) -> None:
        """Write the rewritten tones into the whole arrays, or into a copy if someone else may hold those."""
        with self._lock:
            root, *patches = self._lineage()
            if not patches:
                return
            arrays: dict[str, Any] = {}
            for name in _PER_TONE:
                array = getattr(root._rows, name)
                arrays[name] = array.copy() if root._lent or not array.flags.writeable else array
                for patch in patches:
                    arrays[name][patch._positions] = getattr(patch._rows, name)
            self._rows, self._parent, self._positions = (
                altered(self._rows, tone=root._rows.tone, **arrays),
                None,
                None,
            )

    def whole(self) -> Allocation:
        """Arrays that nothing writes to afterwards."""
        self.settle()
        self._lent = True
        return self._rows
