"""The channel as updates arrive."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.model.channel import Channel
from fdxd.model.checks import check_active, check_arrays, check_tones, require_known
from fdxd.model.errors import InputError
from fdxd.model.frozen import altered, cached
from fdxd.model.positions import Positions

ChangedTones = Mapping[str, Positions]  # for each array, the tones that have new values, in increasing order


class Flaws(NamedTuple):
    """What was found wrong with some estimates. Each direction of each counts by itself."""

    impulses: int = 0  # estimates that an impulse had hit
    bad_tones: int = 0  # tones on which some row lay far from its neighbours'


def _as_covariance(noise: NDArray[Any]) -> NDArray[np.complex128]:
    return noise if noise.ndim == 3 else noise[:, :, None] * np.eye(noise.shape[1], dtype=complex)


def _has_same_form(before: Channel, after: Channel, names: Collection[str]) -> bool:
    """Whether the fields of these names differ only in the values of arrays that were there."""
    return all(
        np.array_equal(before.line_is_active, after.line_is_active)
        if name == "active"
        else np.ndim(getattr(before, name)) == getattr(after, name).ndim
        for name in names
    )


class LiveChannel:
    """Owns the channel: applies per-tone updates in place, and marks the tones that they changed.

    It writes only to arrays that it has copied and has not handed out since.
    """

    _CHECKED_AS_READ: Collection[str] = ()  # matrices whose values `_writers` checks, to read them once less

    def __init__(self, snapshot: Channel) -> None:
        self._channel = snapshot
        self._own: set[str] = set()  # the arrays that nobody else holds
        self._changed: dict[str, NDArray[np.bool_]] | None = None  # None: more than values

    @cached
    def _position(self) -> dict[int, int]:
        return {tone: position for position, tone in enumerate(self._channel.tone.tolist())}

    @property
    def lines(self) -> int:
        return self._channel.lines

    @property
    def tone(self) -> NDArray[np.int32]:
        return self._channel.tone

    @property
    def tones(self) -> int:
        return self._channel.tones

    @property
    def line_is_active(self) -> NDArray[np.bool_]:
        return self._channel.line_is_active

    @property
    def names(self) -> Collection[str]:
        return self._channel.arrays().keys()

    def patch(self, arrays: Mapping[str, ArrayLike], active: ArrayLike | None = None) -> slice | Positions:
        """Apply an update whole, and return the positions of its tones.

        If it raises, be it `InputError` or `MemoryError`, nothing has changed.
        """
        require_known(arrays)
        fields: dict[str, Any] = {} if active is None else {"active": check_active(active, self.lines)}
        values = {name: np.asarray(array) for name, array in arrays.items() if name != "tone"}
        if not values and not fields:
            raise InputError("the update holds neither channel arrays nor active")
        at: slice | Positions = slice(0)
        if arrays:
            if "tone" not in arrays:
                raise InputError("tone is missing: it says which tones the arrays are for")
            tone, at = self._find(arrays["tone"])
            for name, array in check_arrays(values, tone, self.lines, self._CHECKED_AS_READ).items():
                fields[name], values[name] = self._room_for(name, array)
        before, after, own = self._channel, altered(self._channel, **fields), self._own | values.keys()
        changed = self._marked(values.keys(), at) if _has_same_form(before, after, fields) else None
        writers = self._writers(after, values, at)

        # All that takes memory is done, so from here on nothing fails.
        for write in writers:
            write()
        self._channel, self._own, self._changed = after, own, changed
        return at

    def _writers(
        self, after: Channel, values: Mapping[str, NDArray[Any]], at: slice | Positions
    ) -> list[Callable[[], None]]:
        """The steps that put these values into the arrays of `after`."""
        return [partial(getattr(after, name).__setitem__, at, array) for name, array in values.items()]

    def _find(self, given: ArrayLike) -> tuple[NDArray[np.int32], slice | Positions]:
        """The tones, checked, and the quickest index for their positions."""
        known, listed = self._channel.tone, np.asarray(given)
        if listed.dtype.kind == "i" and listed.ndim == 1 and len(listed):
            # Mostly they are a stretch, which needs no further check.
            at = slice(first := self._position.get(listed.item(0), 0), first + len(listed))
            if (
                listed.itemsize >= known.itemsize
                and (tone := known[at]).astype(listed.dtype, copy=False).tobytes() == listed.tobytes()
            ):
                return tone, at
        tone = check_tones(listed)
        rows = np.minimum(np.searchsorted(known, tone), self.tones - 1)
        if len(unknown := tone[known[rows] != tone]):
            raise InputError(f"tone {unknown[0]} is not in the last snapshot")
        return tone, rows

    def _room_for(self, name: str, values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The whole array to write these values into, and the values in its form and type."""
        target = getattr(self._channel, name)
        if target is None:
            target = np.zeros((self.tones, *values.shape[1:]), values.dtype)
        if target.ndim != values.ndim:
            target, values = _as_covariance(target), _as_covariance(values)
        kind = np.promote_types(target.dtype, values.dtype)
        return target.astype(kind, copy=name not in self._own), values.astype(kind, copy=False)

    def _marked(self, names: Collection[str], at: slice | Positions) -> dict[str, NDArray[np.bool_]] | None:
        if self._changed is None:
            return None
        (marks := np.zeros(self.tones, bool))[at] = True
        return self._changed | {name: marks | self._changed.get(name, False) for name in names}

    def as_stated(self) -> Channel:
        """The channel with the error variances that were reported, in arrays that are never written again."""
        self._own = set()
        return self._channel

    def current(self) -> Channel:
        """The channel to solve, in arrays that are never written again."""
        return self.as_stated()

    def measured_variances(self) -> Mapping[str, NDArray[np.float64]]:
        """By direction, the error variances that have been measured. Here none are."""
        return {}

    def scatter_db(self, way: str) -> list[float | None]:
        """For each line, the variance measured between estimates over that stated; None if unknown."""
        return [None] * self.lines

    def frozen_rows(self, way: str) -> NDArray[np.bool_] | None:
        """(tones, receiver): the rows whose last estimate only repeated the one before. None: none count."""
        return None

    def take_flaws(self) -> Flaws:
        """What was found since this was last asked."""
        return Flaws()

    def take(self) -> tuple[Channel, ChangedTones | None]:
        """The channel, to be read before the next `patch`, and what has changed since the last `take`.

        None means that more than values have: which lines are active, or which arrays there are.
        """
        changed, self._changed = self._changed, {}
        if changed is None:
            return self._channel, None
        return self._channel, {name: marks.nonzero()[0] for name, marks in changed.items()}
