"""The channel as updates arrive."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.model.channel import Channel, with_checked
from fdxd.model.checks import check_active, check_arrays, check_tones, require_known
from fdxd.model.errors import InputError

Changes = Mapping[str, NDArray[np.int64]]  # for each array, the positions of the tones that changed


def _as_covariance(noise: NDArray[Any]) -> NDArray[np.complex128]:
    return noise if noise.ndim == 3 else noise[:, :, None] * np.eye(noise.shape[1], dtype=complex)


class LiveChannel:
    """Applies per-tone updates in place, and hands out channels that never change afterwards.

    An array is copied when it is first written after a hand-out. So a flood of updates costs at most one
    copy for each solver iteration, and no queue.
    """

    def __init__(self, snapshot: Channel) -> None:
        self._channel = snapshot
        self._private: set[str] = set()
        self._dirty: dict[str, NDArray[np.bool_]] | None = None

    @property
    def lines(self) -> int:
        return self._channel.lines

    @property
    def tones(self) -> int:
        return self._channel.tones

    @property
    def line_is_active(self) -> NDArray[np.bool_]:
        return self._channel.line_is_active

    def patch(self, arrays: Mapping[str, ArrayLike], active: ArrayLike | None = None) -> None:
        """Apply an update whole, or raise `InputError` and change nothing."""
        require_known(arrays)
        fields: dict[str, Any] = {} if active is None else {"active": check_active(active, self.lines)}
        values = {name: array for name, array in arrays.items() if name != "tone"}
        if not values and not fields:
            raise InputError("the update holds neither channel arrays nor active")
        if arrays:
            if "tone" not in arrays:
                raise InputError("tone is missing: it says which tones the arrays are for")
            tone = check_tones(arrays["tone"])
            rows = np.minimum(np.searchsorted(self._channel.tone, tone), self.tones - 1)
            if len(unknown := tone[self._channel.tone[rows] != tone]):
                raise InputError(f"tone {unknown[0]} is not in the last snapshot")
            for name, array in check_arrays(values, tone, self.lines).items():
                fields[name] = self._written(name, rows, array)
        self._channel = with_checked(self._channel, **fields)

    def _written(self, name: str, rows: NDArray[np.int64], values: NDArray[Any]) -> NDArray[Any]:
        target = getattr(self._channel, name)
        if target is None:
            target = np.zeros((self.tones, *values.shape[1:]), values.dtype)
        if target.ndim != values.ndim:
            target, values = _as_covariance(target), _as_covariance(values)
        target = target.astype(np.result_type(target, values), copy=name not in self._private)
        target[rows] = values
        self._private.add(name)
        if self._dirty is not None:
            self._dirty.setdefault(name, np.zeros(self.tones, bool))[rows] = True
        return target

    def current(self) -> Channel:
        self._private.clear()
        return self._channel

    def take(self) -> tuple[Channel, Changes | None]:
        """The current channel, and what changed since the last `take`; None if everything did."""
        dirty, self._dirty = self._dirty, {}
        changes = None if dirty is None else {name: np.flatnonzero(rows) for name, rows in dirty.items()}
        return self.current(), changes
