"""Takes up the saved state at a start, and decides when to save it again."""

import time
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import structlog

from fdxd.daemon.configurator import Configurator
from fdxd.daemon.host.tuning import make_room_for
from fdxd.daemon.intake import Intake
from fdxd.daemon.live_config import LiveConfig
from fdxd.daemon.net.outlet import Outlet
from fdxd.daemon.publisher import Publisher
from fdxd.daemon.store.state import State
from fdxd.daemon.store.state_store import StateStore
from fdxd.daemon.tally import Tally
from fdxd.model.allocation import Allocation
from fdxd.model.errors import InputError

log = structlog.get_logger()

_LINES_INTERVAL_S = 4.0  # between saves after a line has come or gone, so that a crash forgets no customer
_OVERRIDES_PATIENCE_S = 3.0  # how long a stop waits for the overrides to be written


class Restored(NamedTuple):
    config: LiveConfig  # with the saved overrides
    allocation: Allocation | None = None  # to start from
    counters: Mapping[str, int] = {}  # the last seq of each source


def restore(store: StateStore, intake: Intake, config: LiveConfig) -> Restored:
    """Give the intake the saved settings and channel. What does not fit is set aside."""
    state = store.load()
    overridden = config.with_overrides(state.overrides)
    try:
        intake.set_setup(overridden.setup)
    except InputError as error:
        store.set_aside(f"it does not fit: {error}", with_overrides=True)
        return Restored(config)
    if state.checkpoint is None:
        return Restored(overridden)
    try:
        intake.restore(state.checkpoint)
    except InputError as error:
        store.set_aside(f"it does not fit: {error}")
        return Restored(overridden)
    log.info("restored", lines=intake.lines, update_seq=intake.revision.update_seq)
    return Restored(overridden, _fitting_allocation(state), state.checkpoint.progress.counters)


def _fitting_allocation(state: State) -> Allocation | None:
    """The saved allocation, unless it is for other lines or tones than the saved channel."""
    if state.checkpoint is None or not isinstance(state.allocation, Allocation):
        return None
    has_same_lines = len(state.allocation.order_up) == state.checkpoint.channel.lines
    has_same_tones = np.array_equal(state.allocation.tone, state.checkpoint.channel.tone)
    return state.allocation if has_same_lines and has_same_tones else None


class Persistence:
    """Runs on the main thread, with the lock. A channel that the solver has failed on is never saved."""

    def __init__(
        self,
        *,
        store: StateStore,
        intake: Intake,
        tally: Tally,
        outlet: Outlet,
        publisher: Publisher,
        configurator: Configurator,
    ) -> None:
        self._store = store  # does the writing
        self._intake = intake  # has the channel
        self._tally = tally  # has the sources' counters
        self._outlet = outlet  # has the latest allocation's header and shape
        self._publisher = publisher  # has the allocation, or the solver's failure
        self._configurator = configurator  # has the overrides, and `state_interval_s`
        self._settled_at_s = time.monotonic()  # when the rate was last seen not to be climbing
        self._saved_lines = self._lines()  # in the last save, or before any in the first channel
        self._is_saved_exactly = True  # the last save has the solved channel, if there is one
        store.mark_saved(self._version())
        store.overrides.keep(configurator.config.overrides)  # some of the saved ones may have lapsed

    def save_if_due(self) -> None:
        """Begin to save what has changed. A channel of a new size waits until the solver has survived it.

        While the rate is still climbing, a save waits for up to an interval: it would soon be outdated, and
        would hold one more allocation when the solver needs the most memory.
        """
        self._store.overrides.retry_if_due()
        if self._publisher.present_failure:
            return
        interval_s = self._configurator.config.file.daemon.state_interval_s
        self._saved_lines = self._saved_lines or self._lines()  # a first channel is no change of lines
        if self._lines() != self._saved_lines:
            interval_s = min(interval_s, _LINES_INTERVAL_S)
        if self._outlet.header.get("settled", True):
            self._settled_at_s = time.monotonic()
        elif time.monotonic() - self._settled_at_s <= interval_s:
            return
        tables = self._outlet.tables
        solved_shape = tables.shape if tables else None
        if self._intake.shape == solved_shape:
            self._store.save_if_due(self._version(), partial(self._state, is_exact=False), interval_s)

    def save_now(self) -> None:
        """Save what has changed or was left out, and wait for the disk."""
        self._store.overrides.flush(_OVERRIDES_PATIENCE_S)
        if not self._publisher.present_failure:
            version = self._version() if self._is_saved_exactly else object()
            self._store.save_now(version, partial(self._state, is_exact=True))

    def _lines(self) -> object:
        """Which lines are active and which train; None without a channel."""
        known = self._intake.situation.known
        return known and (known.line_is_active.tolist(), known.line_is_training.tolist())

    def _version(self) -> object:
        """Differs whenever the state does."""
        return self._tally.applied, self._publisher.seq, self._configurator.override_changes

    def _state(self, is_exact: bool) -> State:
        self._saved_lines = self._lines()
        make_room_for(self._intake.matrix_bytes)
        checkpoint = self._intake.checkpoint(self._tally.counters(), is_exact)
        self._is_saved_exactly = is_exact or not (checkpoint and checkpoint.learnt)
        return State(self._configurator.config.overrides, checkpoint, self._publisher.allocation_to_save())
