"""What to optimise, and how hard."""

import math
from typing import Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from fdxd.model.errors import InputError, require_within
from fdxd.model.plain import make_plain

PerLine = float | tuple[float, ...]

PER_LINE_KEYS = (
    "weights_up",
    "weights_down",
    "min_rate_up_bps",
    "min_rate_down_bps",
    "max_rate_up_bps",
    "max_rate_down_bps",
)


def require_for_one_line(key: str, value: object) -> None:
    """Raise unless one line can have this value of its own. None stands for the file's."""
    if key not in PER_LINE_KEYS:
        raise InputError(f"{key[:60]} cannot be set for one line; only {', '.join(PER_LINE_KEYS)} can")
    if value is not None and type(value) not in (int, float):
        raise InputError(f"for one line, {key} takes one number, not {repr(value)[:40]}")


def require_line(line: object, lines: int) -> int:
    """Return the number of a line of the channel, or raise."""
    if type(line) is not int or not 0 <= line < lines:
        raise InputError(f"line {repr(line)[:40]}: the channel has {lines} lines, 0 to {lines - 1}")
    return line


class SolverSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The `[solver]` table."""

    mode: str = "pd-dsb"
    transceiver: Literal["nonlinear", "linear"] = "nonlinear"
    weights_up: PerLine = 1.0
    weights_down: PerLine = 1.0
    min_rate_up_bps: PerLine = 0.0
    min_rate_down_bps: PerLine = 0.0
    order: Literal["auto", "index"] = "auto"
    search: bool = True
    whole_bits: bool = False
    tolerance: float = 1e-5
    max_iterations: int = 1000
    threads: int = 0
    improve_share: float = 0.25
    objective: Literal["sum", "fair"] = "sum"
    max_rate_up_bps: PerLine = math.inf
    max_rate_down_bps: PerLine = math.inf

    def __post_init__(self) -> None:
        make_plain(self)
        if self.transceiver not in ("nonlinear", "linear"):
            raise InputError(f"transceiver must be nonlinear or linear, not {self.transceiver!r}")
        if self.order not in ("auto", "index"):
            raise InputError(f"order must be auto or index, not {self.order!r}")
        if self.objective not in ("sum", "fair"):
            raise InputError(f"objective must be sum or fair, not {self.objective!r}")
        require_within("tolerance", self.tolerance, 0, 1)
        require_within("max_iterations", self.max_iterations, 1, 1e9)
        require_within("threads (0 for one on each core)", self.threads, 0, 1024)
        require_within("improve_share", self.improve_share, 0, 0.9)
        for key in PER_LINE_KEYS:
            for value in np.ravel(getattr(self, key)):
                if not (value == math.inf and key.startswith("max_")):
                    require_within(key, value, 0, 1e15)
        lengths = self._list_lengths()
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            found = ", ".join(f"{key} has {length}" for key, length in lengths.items())
            raise InputError(f"a list needs one entry for each line, but {found}")
        lines = max(lengths.values(), default=1)
        least, most = (self.both_ways(key, lines) for key in ("min_rate_{}_bps", "max_rate_{}_bps"))
        for way, line in np.argwhere(least > most):
            name, whose = ("up", "down")[way], f"line {line}" if lengths else "every line"
            raise InputError(
                f"min_rate_{name}_bps of {whose}, {least[way, line]:g}, is above its "
                f"max_rate_{name}_bps, {most[way, line]:g}"
            )

    @property
    def as_in_the_paper(self) -> bool:
        """With no search and index order, a mode whose own keys say "auto" keeps to the paper."""
        return not self.search and self.order == "index"

    def _list_lengths(self) -> dict[str, int]:
        return {key: len(getattr(self, key)) for key in PER_LINE_KEYS if np.ndim(getattr(self, key))}

    def require_lines(self, lines: int) -> None:
        """Raise unless every per-line list has this many entries."""
        for key, length in self._list_lengths().items():
            if length != lines:
                raise InputError(f"solver.{key} has {length} entries, but the channel has {lines} lines")

    def both_ways(self, key: str, lines: int) -> NDArray[np.float64]:
        """A pair of per-line keys, with {} for "up" and "down", as an array (direction, line)."""
        self.require_lines(lines)
        return np.array([np.full(lines, getattr(self, key.format(way)), float) for way in ("up", "down")])
