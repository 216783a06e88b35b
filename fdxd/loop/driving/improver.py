"""Looks beyond the present optimum, in short slices: trials of orders, and the mode's search."""

from collections.abc import Iterator
from enum import Enum, auto

from fdxd.loop.driving.orders import Ordering
from fdxd.problem.mode import Mode


class Outcome(Enum):
    NOTHING_YET = auto()
    FOUND = auto()  # the search has moved some tones, and goes on
    NEW_OPTIMUM = auto()  # new orders, or a search that has ended with finds: all tones should converge again
    DONE = auto()


class Improver:
    """For one mode."""

    def __init__(self, mode: Mode, ordering: Ordering) -> None:
        self._mode, self._ordering = mode, ordering
        self._search: Iterator[bool] | None = None
        self._searches, self._found, self._orders_unchecked = False, False, True

    def note_news(self, search: bool) -> bool:
        """Returns whether there may be anything to do."""
        self._searches = search and type(self._mode).explore is not Mode.explore
        self._orders_unchecked = True
        if not self._mode.explores_through_updates:
            self._search = None
        return self._searches or self._ordering.orders is not None

    def slice(self) -> Outcome:
        if (was_on_trial := self._ordering.on_trial) or self._orders_unchecked:
            self._orders_unchecked &= was_on_trial  # a trial knows nothing of later updates
            if self._ordering.reconsider(self._mode):
                return Outcome.NEW_OPTIMUM
            if was_on_trial or self._ordering.on_trial:  # a mere check must not use up the search's turn
                return Outcome.NOTHING_YET
        if not self._searches:
            return Outcome.DONE
        self._search = self._search or self._mode.explore()
        for found in self._search:
            self._found |= bool(found)
            return Outcome.FOUND if found else Outcome.NOTHING_YET
        found, self._found, self._search = self._found, False, None
        return Outcome.NEW_OPTIMUM if found else Outcome.DONE
