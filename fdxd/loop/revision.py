"""What an allocation was gated on."""

from dataclasses import replace
from typing import Any, NamedTuple

from fdxd.model.result import Result
from fdxd.problem.frozen_tables import FrozenTables

_SMALL_ARRAYS = ("tone", "psd_up", "psd_down", "bits_up", "bits_down", "order_up", "order_down")


class Revision(NamedTuple):
    """Names one state of the channel and the settings."""

    updates: int = 0  # +1 for each change of the channel
    setups: int = 0  # +1 for each change of the settings
    update_seq: int = 0  # of the last update in it
    restored: bool = False  # the channel is the one saved by an earlier run
    update_source: str = ""  # of the last update in it


class Published(NamedTuple):
    """An allocation that has passed the gate on `revision`, and the figures of its `Result`."""

    revision: Revision  # of the channel and the settings
    header: dict[str, Any]  # the fields of a `Result`, but its arrays
    tables: FrozenTables  # which nobody writes to

    def result(self) -> Result:
        """With the whole tables. The caller owns all arrays but the matrices, gains and feedback."""
        whole = self.tables.whole()
        tables = replace(whole, **{name: getattr(whole, name).copy() for name in _SMALL_ARRAYS})
        return Result(tables.allocation, **self.header, tables=tables)
