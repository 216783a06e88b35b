"""How much memory the daemon may still take, and how much a channel needs."""

import math
import resource
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdxd.loop.plan import Plan
from fdxd.model.errors import InputError

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_RLIMITS = (("RLIMIT_AS", resource.RLIMIT_AS, "VmSize"), ("RLIMIT_DATA", resource.RLIMIT_DATA, "VmData"))

# Measured peaks, in bytes for each entry of a (K, N, N) array.
_SOLVE_BYTES = 160  # with `pd-dsb`, for a channel in double precision, which it includes
_OPTIONAL_MATRIX_BYTES = 48  # the array, the solver's forms of it, and the copy that an update writes to
_COVARIANCE_CHECK_BYTES = 64  # for as long as it is being checked
_MEAN_BYTES = 16  # the estimate, beside the mean that it goes into
_FILTER_BYTES = 350  # for each tone and line instead: the averager's variances, samples and working arrays

_NEGLIGIBLE_BYTES = 2**22  # not worth the time that it takes to ask the system


class Extent(NamedTuple):
    """What decides how much memory a channel takes."""

    lines: int
    tones: int
    has_echo: bool = False
    has_covariance: bool = False

    def with_arrays(self, arrays: Mapping[str, ArrayLike]) -> "Extent":
        """Once these arrays, for any of its tones, have been added."""
        is_covariance = "noise_up" in arrays and np.ndim(arrays["noise_up"]) == 3
        has_echo, has_covariance = self.has_echo or "h_echo" in arrays, self.has_covariance or is_covariance
        return Extent(self.lines, self.tones, has_echo, has_covariance)

    @property
    def entries(self) -> int:
        return self.tones * self.lines**2

    @property
    def channel_bytes(self) -> int:
        """Of its matrices alone, in double precision."""
        return 16 * (3 + self.has_echo + self.has_covariance) * self.entries


def solver_need_bytes(extent: Extent, plan: Plan) -> int:
    """The peak while the daemon holds such a channel and solves it by this plan."""
    solving = (
        _SOLVE_BYTES + _OPTIONAL_MATRIX_BYTES * (extent.has_echo + extent.has_covariance)
    ) * extent.entries
    averaging = _MEAN_BYTES * extent.entries + _FILTER_BYTES * extent.tones * extent.lines
    return solving + averaging * (plan.profile.averaging > 1)


def _figures(path: Path) -> dict[str, int]:
    """From rows such as `VmSize: 12 kB` and `inactive_file 4096`, in bytes."""
    try:
        rows = [line.split() for line in path.read_text(errors="replace").splitlines()]
    except OSError:
        return {}
    numeric = (row for row in rows if len(row) > 1 and row[1].isdigit())
    return {row[0].rstrip(":"): int(row[1]) * (1024 if row[-1] == "kB" else 1) for row in numeric}


def _cgroup_rooms() -> Iterator[int]:
    """For this process's group and each above it, in either version of the interface."""
    with suppress(OSError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:
                root, limits, usage, total = _CGROUPS, ["max", "high"], "current", ""
            elif "memory" in controllers.split(","):
                root, limits, usage, total = (
                    _CGROUPS / "memory",
                    ["limit_in_bytes"],
                    "usage_in_bytes",
                    "total_",
                )
            else:
                continue
            inner = Path(group.lstrip("/"))
            for folder in (root / part for part in (inner, *inner.parents)):
                for limit in limits:
                    with suppress(OSError, ValueError):  # no such file, or "max"
                        room = int((folder / f"memory.{limit}").read_text())
                        room -= int((folder / f"memory.{usage}").read_text())
                        stat = _figures(folder / "memory.stat")  # cached files give way
                        yield room + sum(stat.get(f"{total}{age}_file", 0) for age in ("active", "inactive"))


def _tightest_limit() -> tuple[float, str]:
    """The bytes that it leaves, and its name."""
    status = _figures(_PROC / "self/status")
    rooms = [(_figures(_PROC / "meminfo").get("MemAvailable", math.inf), "the machine's free memory")]
    rooms += [(room, "the control group's memory limit") for room in _cgroup_rooms()]
    for name, kind, used in _RLIMITS:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append((limit - status.get(used, 0), name))
    return min(rooms)


def available_bytes() -> float:
    return _tightest_limit()[0]


def _held_bytes() -> int:
    return _figures(_PROC / "self/status").get("RssAnon", 0)


class Budget:
    def __init__(self) -> None:
        self._idle_bytes = math.inf
        self._passed: object = None  # the last update that fitted; a stream repeats it, and asking takes time

    def note_idle(self) -> None:
        """Call before any solve. What the process gains later is for channels, so a new one reuses it."""
        self._idle_bytes = _held_bytes()

    def require_room(self, extent: Extent, plan: Plan) -> None:
        """Raise `InputError` unless such a channel fits."""
        self._require(extent, solver_need_bytes(extent, plan))

    def require_room_for_snapshot(self, extent: Extent, plan: Plan, replaced: Extent | None) -> None:
        """The channel that it replaces stays until the solver has taken the new one."""
        need_bytes = solver_need_bytes(extent, plan)
        if replaced is None:
            self._require(extent, need_bytes)
        elif need_bytes > _NEGLIGIBLE_BYTES:
            checked_entries = extent.has_covariance * extent.entries
            need_bytes += replaced.channel_bytes
            self._require(extent, need_bytes, checked_entries, " beside the one that it replaces")

    def require_room_for_update(self, before: Extent, plan: Plan, arrays: Mapping[str, ArrayLike]) -> Extent:
        """For an update to some tones, which may be large or add an array. Returns the extent after it."""
        extent = before.with_arrays(arrays)
        update_bytes = sum(getattr(array, "nbytes", 0) for array in arrays.values())
        if extent != before or update_bytes > _NEGLIGIBLE_BYTES:
            noise = np.asarray(arrays.get("noise_up", ()))
            need_bytes = solver_need_bytes(extent, plan) + update_bytes
            if (asked := (extent, need_bytes, noise.size * (noise.ndim == 3))) != self._passed:
                self._require(*asked, " beside this update")
                self._passed = asked
        return extent

    def _require(self, extent: Extent, need_bytes: int, checked_entries: int = 0, beside: str = "") -> None:
        """`checked_entries` of a covariance are checked before the solver lets go of anything."""
        free_bytes, limit = _tightest_limit()
        in_use_bytes = int(max(_held_bytes() - self._idle_bytes, 0))
        need_bytes = max(need_bytes, in_use_bytes + _COVARIANCE_CHECK_BYTES * checked_entries)
        if need_bytes > (room_bytes := max(free_bytes + in_use_bytes, 0)):
            extras = {"h_echo": extent.has_echo, "a noise covariance": extent.has_covariance}
            named = " and ".join(name for name, is_there in extras.items() if is_there)
            raise InputError(
                f"a channel of {extent.lines} lines and {extent.tones} tones{named and f' with {named}'}"
                f"{beside} needs about {need_bytes / 1e6:.0f} MB of memory, "
                f"but {limit} leaves {room_bytes / 1e6:.0f} MB"
            )
