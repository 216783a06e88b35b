"""Looks beyond the present optimum, in short slices: trials of orders, and the mode's search."""

from collections.abc import Iterator
from enum import Enum, auto

from fdxd.loop.posing.orders import Ordering
from fdxd.problem.blame import in_the_mode, slices_in_the_mode
from fdxd.problem.mode import Mode


class Finding(Enum):
    """What one slice has found."""

    NOTHING_YET = auto()
    BETTER_TONES = auto()  # the search has moved some tones, and goes on
    NEW_OPTIMUM = auto()  # new orders, or a search that has ended with finds: all tones should converge again
    NOTHING = auto()  # and there is nothing more to try


class Improver:
    """For one mode."""

    def __init__(self, mode: Mode, ordering: Ordering) -> None:
        self.has_work = False  # whether a trial of orders or the search may have something to do
        self._mode = mode  # that searches, and judges orders
        self._ordering = ordering  # that holds the orders and their trial
        self._searches = False  # whether the mode has a search, and the settings allow it
        self._search: Iterator[bool] | None = None  # the search that is under way
        self._has_found = False  # whether that has moved any tone
        self._orders_unchecked = True  # whether the channel may have moved since the orders were questioned

    def note_news(self, search: bool) -> None:
        """The channel or the settings have changed. `search` is the setting of that name."""
        self._searches = search and type(self._mode).explore is not Mode.explore
        self._orders_unchecked = True
        if not self._mode.explores_through_updates:
            self._search = None
        self.has_work = self._searches or self._ordering.orders is not None

    def slice(self) -> Finding:
        """Do one slice of work: on the orders first, and then on the search."""
        finding = self._question_orders() or self._go_on_searching()
        if finding is Finding.NOTHING:
            self.has_work = False
        return finding

    def _question_orders(self) -> Finding | None:
        """None if that was a mere check, which must not use up the search's turn."""
        was_on_trial = self._ordering.on_trial
        if not was_on_trial:  # a trial knows nothing of later updates, so their check stays due
            if not self._orders_unchecked:
                return None
            self._orders_unchecked = False
        if self._ordering.reconsider(self._mode):
            return Finding.NEW_OPTIMUM
        return Finding.NOTHING_YET if was_on_trial or self._ordering.on_trial else None

    def _go_on_searching(self) -> Finding:
        if not self._searches:
            return Finding.NOTHING
        if self._search is None:
            with in_the_mode():
                self._search = slices_in_the_mode(self._mode.explore())
        for has_moved_tones in self._search:
            if not has_moved_tones:
                return Finding.NOTHING_YET
            self._has_found = True
            return Finding.BETTER_TONES
        finding = Finding.NEW_OPTIMUM if self._has_found else Finding.NOTHING
        self._search = None
        self._has_found = False
        return finding
