"""Writes that are worked out first, and done only once nothing can fail any more."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.typing import NDArray

from fdxd.kernels.rows import Flags
from fdxd.model.positions import Positions, span


class Pending:
    """All that an update does to one direction, with the memory for it; and what it was found to hold."""

    def __init__(self) -> None:
        self.has_impulse = False
        self.is_bad: Flags | None = None  # for each tone, once it is committed
        self.is_frozen: Flags | None = None  # for each row that it speaks for: a copy of the last
        self._steps: list[Callable[[], Any]] = []

    def call(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Plan a call that takes no memory."""
        self._steps.append(partial(function, *arguments))

    def write(self, array: NDArray[Any], at: Positions, values: Any) -> None:
        self.call(array.__setitem__, span(at), values)

    def assign(self, owner: object, name: str, value: Any) -> None:
        self.call(setattr, owner, name, value)

    def commit(self) -> None:
        for step in self._steps:
            step()
