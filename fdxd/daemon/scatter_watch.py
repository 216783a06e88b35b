"""Warns when a DPU's estimates scatter far more or less than their variance says."""

from collections.abc import Mapping, Sequence

import structlog

log = structlog.get_logger()

_FAR_DB = 3.0  # beyond this, a line is warned of
_NEAR_DB = 2.0  # within this it has come back; between the two, it stays as it was judged
_ADVICE = {
    "understated": "the scatter is counted instead; check error_up and error_down, or profile.probes and "
    "error_floor_db",
    "overstated": "the rest is taken to repeat, and costs rate; if it does not, lower error_up and "
    "error_down, or correct profile.probes and error_floor_db",
}


class ScatterWatch:
    """Warns once for each direction and kind, until all its lines have come back."""

    def __init__(self) -> None:
        self._warned: set[tuple[str, str]] = set()  # the direction and the kind of each warning that holds

    def check(self, status: Mapping[str, Sequence[float | None]]) -> None:
        for way in ("up", "down"):
            known = {n: db for n, db in enumerate(status[f"scatter_{way}_db"]) if db is not None}
            for kind, sign in (("understated", 1), ("overstated", -1)):
                worst_db = max((sign * db for db in known.values()), default=0)
                if worst_db < _NEAR_DB:
                    self._warned.discard((way, kind))
                elif worst_db > _FAR_DB and (way, kind) not in self._warned:
                    self._warned.add((way, kind))
                    log.warning(
                        f"estimation error {kind}",
                        direction=way,
                        lines=[line for line, db in known.items() if sign * db > _FAR_DB],
                        scatter_db=sign * worst_db,
                        advice=_ADVICE[kind],
                    )
