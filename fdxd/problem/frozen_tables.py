"""Tables that are never written to, and that share their unchanged tones with those before."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Vectors
from fdxd.kernels.gather import Scattered
from fdxd.model.differences import differing, per_tone
from fdxd.model.frozen import copied, read_only
from fdxd.model.positions import Positions, span
from fdxd.model.tables import Tables

_MOST_PIECES = 32
_FEW_RUNS = 3  # of tones in one piece: NumPy joins so many sooner than a kernel starts
_MOST_OUTDATED = 0.5  # rows that are kept but no longer used, as a share of the tones
_writes = itertools.count()  # numbers each write, across all allocations


class _Piece(NamedTuple):
    """The rows of some tones, as they were written together."""

    positions: Positions  # of those tones, increasing
    arrays: dict[str, NDArray[Any]]  # by their name in the tables; read-only, with a row for each position

    @classmethod
    def of(cls, positions: Positions, rows: Tables) -> Self:
        given = rows.arrays()
        arrays = {name: read_only(np.ascontiguousarray(given[name])) for name in per_tone(given)}
        return cls(positions, arrays)


class _Shelf(NamedTuple):
    """Where each tone's row is kept."""

    pieces: dict[int, _Piece]  # by key; only those in which a tone still lives
    home: NDArray[np.int64]  # for each tone, the key of its piece
    row: NDArray[np.int64]  # for each tone, its row in that piece
    used: list[int]  # by key, how many tones live in each piece

    def scattered(self, name: str, positions: Positions) -> Scattered:
        """Find one array's rows for these tones, without copying them."""
        at = span(positions)
        homes = self.home[at]
        keys = np.bincount(homes).nonzero()[0].tolist()
        if not keys:  # no tones: any piece gives the type and the shape of a row
            keys = list(self.pieces)[:1]
        sources = [self.pieces[key].arrays[name] for key in keys]
        return Scattered(sources, np.searchsorted(keys, homes), self.row[at])

    def values(self, name: str, positions: Positions) -> NDArray[Any]:
        """Collect one array's rows for these tones. It is a view if they are a run in one piece."""
        at = span(positions)
        homes = self.home[at]
        rows = self.row[at]
        edges = [0, *((homes[1:] != homes[:-1]).nonzero()[0] + 1).tolist(), len(homes)]
        if len(edges) > _FEW_RUNS + 1 or not len(homes):
            return self.scattered(name, positions).gathered()
        runs = [
            self.pieces[homes.item(first)].arrays[name][span(rows[first:end])]
            for first, end in itertools.pairwise(edges)
        ]
        return runs[0] if len(runs) == 1 else np.concatenate(runs)

    def with_piece(self, piece: _Piece) -> _Shelf:
        """Move the piece's tones into it, on a new shelf that drops the pieces left empty."""
        key = next(key for key in itertools.count() if key not in self.pieces)
        at = span(piece.positions)
        home = self.home.copy()
        home[at] = key
        row = self.row.copy()
        row[at] = np.arange(len(piece.positions))
        pieces = self.pieces | {key: piece}
        used = np.bincount(home).tolist()
        return _Shelf({key: pieces[key] for key, count in enumerate(used) if count}, home, row, used)

    def merged(self, positions: Positions) -> _Shelf:
        """Copy these tones into one piece, on a new shelf."""
        names = next(iter(self.pieces.values())).arrays
        arrays = {name: read_only(_own(self.values(name, positions))) for name in names}
        return self.with_piece(_Piece(positions, arrays))

    def tidied(self) -> _Shelf:
        """Merge pieces until the outdated rows and the number of pieces are within their bounds."""
        sizes = {key: len(piece.positions) for key, piece in self.pieces.items()}
        if sum(sizes.values()) > (1 + _MOST_OUTDATED) * len(self.home):
            keys = [max(sizes, key=lambda key: sizes[key] - self.used[key])]
        elif len(sizes) > _MOST_PIECES:
            keys = sorted(sizes, key=sizes.__getitem__)[: _MOST_PIECES // 2]
        else:
            return self
        return self.merged(np.isin(self.home, keys).nonzero()[0]).tidied()


def _own(array: NDArray[Any]) -> NDArray[Any]:
    """Copy the array if it is a view, which would keep all the memory behind it."""
    return array if array.base is None else array.copy()


class _Deferred:
    """One array of the tables, which is gathered each time that NumPy reads it."""

    def __init__(self, gather: Callable[[], NDArray[Any]]) -> None:
        self._gather = gather

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self._gather(), dtype, copy=copy)


class FrozenTables:
    """One version of the tables. All that it hands out is read-only, and stays as it is for ever.

    It takes over the arrays that it is given. Any thread may read it.
    """

    def __init__(self, whole: Tables) -> None:
        self.shape: tuple[int, ...] = whole.bits_up.shape  # tones and lines
        self.names = per_tone(whole.arrays())  # of the arrays that have a row for each tone
        self.tone = read_only(whole.tone)  # each tone's index
        self.order_up = read_only(whole.order_up)  # the lines in decoding order
        self.order_down = read_only(whole.order_down)  # the lines in encoding order
        tones = np.arange(len(whole.tone))
        # Where the arrays are kept. At first all tones live in one piece.
        self._shelf = _Shelf({0: _Piece.of(tones, whole)}, np.zeros_like(tones), tones, [len(tones)])
        # For each tone, the number of its last write. Equal numbers mean equal rows.
        self._written = np.full(len(tones), next(_writes))

    def rewritten(self, positions: Positions, rows: Tables) -> Self:
        """Make the next version, with `rows` at these increasing positions. The cost follows the change."""
        written = self._written.copy()
        written[span(positions)] = next(_writes)
        shelf = self._shelf.with_piece(_Piece.of(positions, rows)).tidied()
        return copied(self, _shelf=shelf, _written=written)

    def patched(self, positions: Positions, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """As `rewritten`, with new rows for these arrays alone."""
        kept = {name: _own(self.values(name, positions)) for name in self.names if name not in arrays}
        orders = {"order_up": self.order_up, "order_down": self.order_down}
        return self.rewritten(positions, Tables(tone=self.tone[positions], **orders, **kept, **arrays))

    def values(self, name: str, positions: Positions) -> NDArray[Any]:
        """Read one array on these tones (increasing positions)."""
        return self._shelf.values(name, positions)

    def vectors(self, name: str, positions: Positions) -> Vectors:
        """Lay out the precoder's or receiver's columns, or a feedback, on these tones for the kernels."""
        return self._shelf.scattered(name, positions).vectors()

    def rows(self, positions: Positions) -> Tables:
        """Make tables of these tones (increasing positions) alone."""
        shelf = self._shelf
        is_one_piece = False
        if len(positions):
            key = shelf.home.item(positions[0])
            piece = shelf.pieces[key]
            is_all_in_use = shelf.used[key] == len(positions)
            is_one_piece = is_all_in_use and piece.positions.tobytes() == positions.tobytes()
        if is_one_piece:
            arrays = piece.arrays
        else:
            arrays = {name: read_only(_own(shelf.values(name, positions))) for name in self.names}
        tone = read_only(self.tone[positions])
        return Tables(tone=tone, order_up=self.order_up, order_down=self.order_down, **arrays)

    def whole(self) -> Tables:
        """Make tables of all tones. They are gathered once, and then kept in place of the pieces."""
        tones = np.arange(len(self.tone))
        if len(self._shelf.pieces) > 1:
            self._shelf = self._shelf.merged(tones)
        return self.rows(tones)

    def arrays(self) -> dict[str, Any]:
        """Give all arrays by name. A writer that reads them in turn holds only one whole at a time."""
        tones = np.arange(len(self.tone))
        deferred = {name: _Deferred(partial(self.values, name, tones)) for name in self.names}
        return {"tone": self.tone, "order_up": self.order_up, "order_down": self.order_down} | deferred

    def differences_from(self, older: FrozenTables) -> Positions | None:
        """Find the tones that differ from another version; None if that has other tones or lines."""
        if self.tone is not older.tone and not (
            self.shape == older.shape and np.array_equal(self.tone, older.tone)
        ):
            return None
        if self.names != older.names:  # another transceiver
            return np.arange(len(self.tone))
        rewritten = (self._written != older._written).nonzero()[0]
        return differing(self.values, older.values, rewritten, self.names)
