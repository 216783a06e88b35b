"""The channel as updates arrive."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.model.channel import Channel
from fdxd.model.checks import MIN_BITS, NOISES, check_active, check_arrays, check_tones, require_known
from fdxd.model.errors import InputError
from fdxd.model.frozen import altered
from fdxd.model.positions import Positions

ChangedTones = Mapping[str, Positions]  # for each array, the tones that have new values, in increasing order


class Staged(NamedTuple):
    """An update that has all the memory that it needs."""

    channel: Channel  # after it, once the values are written
    values: Mapping[str, NDArray[Any]]  # in the form and type of their arrays
    at: slice | Positions  # their tones
    marks: dict[str, NDArray[np.bool_]]  # for each array, the tones that are changed and not yet taken
    own: set[str]  # the arrays that nobody else holds
    has_new_form: bool  # more than values have changed, and that is not yet taken


def _as_covariance(noise: NDArray[Any]) -> NDArray[np.complex128]:
    return noise if noise.ndim == 3 else noise[:, :, None] * np.eye(noise.shape[1], dtype=complex)


def _has_same_form(before: Channel, after: Channel, names: Collection[str]) -> bool:
    """Whether the fields of these names differ only in the values of arrays that were there.

    The minimum bits are limits, and so part of the form.
    """
    return all(
        np.array_equal(before.line_is_active, after.line_is_active)
        if name == "active"
        else name not in MIN_BITS and np.ndim(getattr(before, name)) == getattr(after, name).ndim
        for name in names
    )


class LiveChannel:
    """Owns the channel: applies per-tone updates in place, and marks the tones that they changed.

    It writes only to arrays that it has copied and has not handed out since.
    """

    def __init__(self, snapshot: Channel, own: Collection[str] = ()) -> None:
        """It takes over the arrays that are named as its `own`."""
        self._channel = snapshot
        self._own = set(own)  # the arrays that nobody else holds
        self._marks: dict[str, NDArray[np.bool_]] = {}  # for each array, the tones changed since `take`
        self._has_new_form = True  # more than values have changed since then

    @cached_property
    def _position(self) -> dict[int, int]:
        return {tone: position for position, tone in enumerate(self._channel.tone.tolist())}

    @property
    def channel(self) -> Channel:
        """The channel, to be read before the next update."""
        return self._channel

    def patch(self, arrays: Mapping[str, ArrayLike], active: ArrayLike | None = None) -> slice | Positions:
        """Apply an update whole, and return the positions of its tones.

        If it raises, be it `InputError` or `MemoryError`, nothing has changed.
        """
        at, values = self.checked(arrays, active)
        self.commit(self.stage(values, at, active))
        return at

    def checked(
        self, arrays: Mapping[str, ArrayLike], active: ArrayLike | None, unread: Collection[str] = ()
    ) -> tuple[slice | Positions, dict[str, NDArray[Any]]]:
        """Find an update's positions and check its arrays, but the values of those that are `unread`."""
        require_known(arrays)
        values = {name: array for name, array in arrays.items() if name != "tone"}
        if not values and active is None:
            raise InputError("the update holds neither channel arrays nor active")
        if not arrays:
            return slice(0), {}
        tone, at = self._find(arrays)
        return at, check_arrays(values, tone, self._channel.lines, unread)

    def positions_of(self, arrays: Mapping[str, ArrayLike]) -> Positions:
        """Find the positions of an update's tones, in its own order."""
        return np.arange(self._channel.tones)[self._find(arrays)[1]]

    def stage(
        self,
        values: Mapping[str, NDArray[Any]],
        at: slice | Positions,
        active: ArrayLike | None,
        lent: Collection[str] = (),
    ) -> Staged:
        """Take the memory for a checked update. The caller may write to the `lent` arrays, and mark them."""
        before = self._channel
        fields: dict[str, Any] = {} if active is None else {"active": check_active(active, before.lines)}
        fitting = {}
        for name, array in values.items():
            fields[name], fitting[name] = self._room_for(name, array)
        fields |= {name: getattr(before, name).copy() for name in lent if name not in self._own}
        after = altered(before, **fields)
        marks = dict(self._marks)
        for name in (*values, *lent):
            marks[name] = marks[name].copy() if name in marks else np.zeros(before.tones, bool)
        for name in values:
            # Each report of noise covers many tones, and once it is averaged few of them have changed.
            is_compared = name in NOISES and fitting[name].ndim == 2
            marks[name][at] |= (fitting[name] != fields[name][at]).any(axis=1) if is_compared else True
        has_new_form = self._has_new_form or not _has_same_form(before, after, fields)
        return Staged(after, fitting, at, marks, {*self._own, *values, *lent}, has_new_form)

    def commit(self, staged: Staged) -> None:
        """Write an update. It takes no memory, and so cannot fail."""
        for name, values in staged.values.items():
            getattr(staged.channel, name)[staged.at] = values
        self._channel = staged.channel
        self._marks = staged.marks
        self._own = staged.own
        self._has_new_form = staged.has_new_form

    def set_training(self, training: NDArray[np.bool_]) -> None:
        before = self._channel.line_is_training
        self._channel = altered(self._channel, training=training)
        self._has_new_form |= not np.array_equal(before, self._channel.line_is_training)

    def _find(self, arrays: Mapping[str, ArrayLike]) -> tuple[NDArray[np.int32], slice | Positions]:
        """An update's tones, checked, and the quickest index for their positions."""
        if "tone" not in arrays:
            raise InputError("tone is missing: it says which tones the arrays are for")
        known, listed = self._channel.tone, np.asarray(arrays["tone"])
        if listed.dtype.kind == "i" and listed.ndim == 1 and len(listed):
            # Mostly they are a stretch, which needs no further check.
            at = slice(first := self._position.get(listed.item(0), 0), first + len(listed))
            if (
                listed.itemsize >= known.itemsize
                and (tone := known[at]).astype(listed.dtype, copy=False).tobytes() == listed.tobytes()
            ):
                return tone, at
        tone = check_tones(listed)
        rows = np.minimum(np.searchsorted(known, tone), self._channel.tones - 1)
        if len(unknown := tone[known[rows] != tone]):
            raise InputError(f"tone {unknown[0]} is not in the last snapshot")
        return tone, rows

    def _room_for(self, name: str, values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The whole array to write these values into, and the values in its form and type."""
        target = getattr(self._channel, name)
        if target is None:
            target = np.zeros((self._channel.tones, *values.shape[1:]), values.dtype)
        if target.ndim != values.ndim:
            target, values = _as_covariance(target), _as_covariance(values)
        kind = np.promote_types(target.dtype, values.dtype)
        return target.astype(kind, copy=name not in self._own), values.astype(kind, copy=False)

    def current(self, but: Collection[str] = ()) -> Channel:
        """The channel, in arrays that are never written again, `but` for these."""
        self._own = self._own.intersection(but)
        return self._channel

    def take(self) -> tuple[Channel, ChangedTones | None]:
        """The channel, to be read before the next update, and what has changed since the last `take`.

        None means that more than values have: which lines are active, or which arrays there are.
        """
        changes = {name: marks.nonzero()[0] for name, marks in self._marks.items()}
        has_new_form = self._has_new_form
        self._marks = {}
        self._has_new_form = False
        return self._channel, None if has_new_form else {name: at for name, at in changes.items() if len(at)}
