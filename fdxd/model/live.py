"""The channel as updates arrive."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.model.channel import Channel
from fdxd.model.checks import check_active, check_arrays, check_tones, require_known
from fdxd.model.errors import InputError
from fdxd.model.frozen import altered, cached
from fdxd.model.positions import Positions


class Rows(NamedTuple):
    """New values for some tones of one array."""

    positions: Positions
    values: NDArray[Any]


Changes = Mapping[str, Rows]


def _as_covariance(noise: NDArray[Any]) -> NDArray[np.complex128]:
    return noise if noise.ndim == 3 else noise[:, :, None] * np.eye(noise.shape[1], dtype=complex)


class LiveChannel:
    """Applies per-tone updates in place, and keeps what has changed for the solver to take.

    A whole channel that is handed out never changes afterwards: an array is copied when it is next written.
    """

    def __init__(self, snapshot: Channel) -> None:
        self._channel = snapshot
        self._private: set[str] = set()
        self._unwritten: list[tuple[NDArray[Any], slice | Positions, NDArray[Any]]] = []  # the last update
        # For each array, its one update or else which tones several have changed. None: more than values.
        self._dirty: dict[str, Rows | NDArray[np.bool_]] | None = None

    @cached
    def _position(self) -> dict[int, int]:
        return {tone: position for position, tone in enumerate(self._channel.tone.tolist())}

    @property
    def lines(self) -> int:
        return self._channel.lines

    @property
    def tones(self) -> int:
        return self._channel.tones

    @property
    def line_is_active(self) -> NDArray[np.bool_]:
        return self._channel.line_is_active

    @property
    def names(self) -> Collection[str]:
        return self._channel.arrays().keys()

    def patch(
        self, arrays: Mapping[str, ArrayLike], active: ArrayLike | None = None, hurry: bool = False
    ) -> None:
        """Apply an update whole, or raise `InputError` and change nothing.

        In a `hurry`, the values reach the whole arrays at `catch_up`, or when those are next needed.
        """
        require_known(arrays)
        self.catch_up()
        fields: dict[str, Any] = {} if active is None else {"active": check_active(active, self.lines)}
        values = {name: array for name, array in arrays.items() if name != "tone"}
        if not values and not fields:
            raise InputError("the update holds neither channel arrays nor active")
        if arrays:
            if "tone" not in arrays:
                raise InputError("tone is missing: it says which tones the arrays are for")
            tone, rows, at = self._find(arrays["tone"])
            for name, array in check_arrays(values, tone, self.lines).items():
                fields[name] = self._written(name, rows, at, array)
        if "active" in fields and not np.array_equal(fields["active"], self.line_is_active):
            self._dirty = None
        self._channel = altered(self._channel, **fields)
        if not hurry:
            self.catch_up()

    def _find(self, given: ArrayLike) -> tuple[NDArray[np.int32], Positions, slice | Positions]:
        """The tones, checked; their positions; and the quickest index for those."""
        known, listed = self._channel.tone, np.asarray(given)
        if listed.dtype.kind == "i" and listed.ndim == 1 and len(listed):
            # Mostly they are a stretch, which needs no further check.
            at = slice(first := self._position.get(listed.item(0), 0), first + len(listed))
            if (
                listed.itemsize >= known.itemsize
                and (tone := known[at]).astype(listed.dtype, copy=False).tobytes() == listed.tobytes()
            ):
                return tone, np.arange(at.start, at.stop), at
        tone = check_tones(listed)
        rows = np.minimum(np.searchsorted(known, tone), self.tones - 1)
        if len(unknown := tone[known[rows] != tone]):
            raise InputError(f"tone {unknown[0]} is not in the last snapshot")
        return tone, rows, rows

    def _written(
        self, name: str, rows: Positions, at: slice | Positions, values: NDArray[Any]
    ) -> NDArray[Any]:
        target = getattr(self._channel, name)
        if target is None or target.ndim < values.ndim:
            self._dirty = None
        if target is None:
            target = np.zeros((self.tones, *values.shape[1:]), values.dtype)
        if target.ndim != values.ndim:
            target, values = _as_covariance(target), _as_covariance(values)
        if name not in self._private or target.dtype != values.dtype:
            target = target.astype(np.result_type(target, values), copy=name not in self._private)
        self._unwritten.append((target, at, values))
        self._private.add(name)
        if self._dirty is not None:
            self._dirty[name] = (
                self._marked(self._dirty[name], rows) if name in self._dirty else Rows(rows, values)
            )
        return target

    def _marked(self, dirty: Rows | NDArray[np.bool_], rows: Positions) -> NDArray[np.bool_]:
        if isinstance(dirty, Rows):
            dirty = self._marked(np.zeros(self.tones, bool), dirty.positions)
        dirty[rows] = True
        return dirty

    def catch_up(self) -> None:
        """Write the last update into the whole arrays."""
        while self._unwritten:
            target, at, values = self._unwritten.pop()
            target[at] = values

    def current(self) -> Channel:
        self.catch_up()
        self._private.clear()
        return self._channel

    def take(self, whole: bool = False) -> tuple[Channel, Changes | None]:
        """What has changed since the last `take`; or None, with a channel that is handed out.

        Beside changes, the channel only shows tones, lines and which arrays there are. Its values move on.
        """
        dirty, self._dirty = self._dirty, {}
        if dirty is None or whole:
            return self.current(), None
        return self._channel, {
            name: rows if isinstance(rows, Rows) else self._marked_rows(name, rows)
            for name, rows in dirty.items()
        }

    def _marked_rows(self, name: str, marked: NDArray[np.bool_]) -> Rows:
        self.catch_up()
        return Rows(np.flatnonzero(marked), getattr(self._channel, name)[marked])
