"""How much memory the daemon may still take, and how much a channel needs."""

import math
import resource
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fdxd.model.errors import InputError
from fdxd.problem.setup import Setup

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
# Each limit's name, its number, and the row of /proc/self/status that counts against it.
_RLIMITS = (("RLIMIT_AS", resource.RLIMIT_AS, "VmSize"), ("RLIMIT_DATA", resource.RLIMIT_DATA, "VmData"))

# Measured peaks, in bytes for each entry of a (K, N, N) array.
_SOLVE_BYTES = 176  # with `pd-dsb` and feedback, for a channel in double precision, which it includes
_OPTIONAL_MATRIX_BYTES = 48  # the array, the solver's forms of it, and the copy that an update writes to
_COVARIANCE_CHECK_BYTES = 64  # for as long as it is being checked
_MEAN_BYTES = 32  # the estimate and the mean, beside the channel that is solved
_FILTER_BYTES = 550  # for each tone and line instead: the estimators' variances, sketches and working arrays

_NEGLIGIBLE_BYTES = 2**22  # not worth the time that it takes to ask the system


class Extent(NamedTuple):
    """What decides how much memory a channel takes."""

    lines: int  # N, active or not
    tones: int  # K
    has_echo: bool = False  # it has `h_echo`
    has_covariance: bool = False  # its `noise_up` is a matrix for each tone

    def with_arrays(self, arrays: Mapping[str, ArrayLike]) -> Extent:
        """Work out the extent once these arrays, for any of its tones, have been added."""
        is_covariance = "noise_up" in arrays and np.ndim(arrays["noise_up"]) == 3
        has_echo = self.has_echo or "h_echo" in arrays
        has_covariance = self.has_covariance or is_covariance
        return Extent(self.lines, self.tones, has_echo, has_covariance)

    @property
    def entries(self) -> int:
        """The size of one (K, N, N) array."""
        return self.tones * self.lines**2

    @property
    def optional_matrices(self) -> int:
        """How many such arrays it has beyond the three of every channel."""
        return [self.has_echo, self.has_covariance].count(True)

    @property
    def channel_bytes(self) -> int:
        """The size of its matrices alone, in double precision."""
        return 16 * (3 + self.optional_matrices) * self.entries


def solver_need_bytes(extent: Extent, setup: Setup) -> int:
    """Estimate the peak while the daemon holds such a channel and solves it by this setup."""
    need_bytes = (_SOLVE_BYTES + _OPTIONAL_MATRIX_BYTES * extent.optional_matrices) * extent.entries
    if setup.profile.averaging > 1 or setup.profile.smoothing:
        need_bytes += _MEAN_BYTES * extent.entries + _FILTER_BYTES * extent.tones * extent.lines
    return need_bytes


def _figures(path: Path) -> dict[str, int]:
    """Read rows such as `VmSize: 12 kB` and `inactive_file 4096`, in bytes. A missing file has none."""
    try:
        rows = [line.split() for line in path.read_text(errors="replace").splitlines()]
    except OSError:
        return {}
    figures = {}
    for row in rows:
        if len(row) > 1 and row[1].isdigit():
            unit_bytes = 1024 if row[-1] == "kB" else 1
            figures[row[0].rstrip(":")] = int(row[1]) * unit_bytes
    return figures


class _CgroupFiles(NamedTuple):
    """Where one version of the control groups' interface keeps its figures, which are in bytes."""

    subfolder: str  # that holds the groups
    limits: tuple[str, ...]  # the files that may each hold a limit
    usage: str  # the file that holds what the group uses
    cached: tuple[str, ...]  # the rows of memory.stat that count cached files, which give way


_CGROUP_2 = _CgroupFiles(
    subfolder="",
    limits=("memory.max", "memory.high"),
    usage="memory.current",
    cached=("active_file", "inactive_file"),
)
_CGROUP_1 = _CgroupFiles(
    subfolder="memory",
    limits=("memory.limit_in_bytes",),
    usage="memory.usage_in_bytes",
    cached=("total_active_file", "total_inactive_file"),
)


def _rooms_in(folder: Path, files: _CgroupFiles) -> Iterator[int]:
    """Yield the bytes that each limit of one control group leaves."""
    for limit in files.limits:
        with suppress(OSError, ValueError):  # no such file, or "max"
            limit_bytes = int((folder / limit).read_text())
            used_bytes = int((folder / files.usage).read_text())
            stat = _figures(folder / "memory.stat")
            cached_bytes = sum(stat.get(row, 0) for row in files.cached)
            yield limit_bytes - used_bytes + cached_bytes


def _cgroup_rooms() -> Iterator[int]:
    """Yield the bytes that are left in this process's control group, and in each above it."""
    with suppress(OSError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:
                files = _CGROUP_2
            elif "memory" in controllers.split(","):
                files = _CGROUP_1
            else:
                continue
            inner = Path(group.lstrip("/"))
            for part in (inner, *inner.parents):
                yield from _rooms_in(_CGROUPS / files.subfolder / part, files)


def _tightest_limit() -> tuple[float, str]:
    """Find the limit that leaves the least memory. Returns the bytes that it leaves, and its name."""
    status = _figures(_PROC / "self/status")
    rooms = [(_figures(_PROC / "meminfo").get("MemAvailable", math.inf), "the machine's free memory")]
    rooms += [(room, "the control group's memory limit") for room in _cgroup_rooms()]
    for name, kind, used in _RLIMITS:
        limit_bytes, _ = resource.getrlimit(kind)
        if limit_bytes != resource.RLIM_INFINITY:
            rooms.append((limit_bytes - status.get(used, 0), name))
    return min(rooms)


def available_bytes() -> float:
    """Ask the system how much more memory this process may take."""
    return _tightest_limit()[0]


def _held_bytes() -> int:
    """Ask the system how much memory this process holds, apart from mapped files."""
    return _figures(_PROC / "self/status").get("RssAnon", 0)


class Budget:
    """Refuses a channel or an update that would not fit in memory, before it has taken any."""

    def __init__(self) -> None:
        self._idle_bytes = math.inf  # what the process held with no channel; infinite until `note_idle`
        # What the last update that fitted asked for. A stream repeats it, and asking the system takes time.
        self._passed: tuple[Extent, int, int] | None = None

    def note_idle(self) -> None:
        """Note what the process holds before any solve. What it gains later, a new channel reuses."""
        self._idle_bytes = _held_bytes()

    def require_room(self, extent: Extent, setup: Setup) -> None:
        """Raise `InputError` unless such a channel fits."""
        self._require(extent, solver_need_bytes(extent, setup))

    def require_room_for_snapshot(self, extent: Extent, setup: Setup, replaced: Extent | None) -> None:
        """Raise `InputError` unless it fits beside the channel that it replaces, which stays for a while."""
        need_bytes = solver_need_bytes(extent, setup)
        if replaced is None:
            self._require(extent, need_bytes)
        elif need_bytes > _NEGLIGIBLE_BYTES:
            checked_entries = extent.entries if extent.has_covariance else 0
            need_bytes += replaced.channel_bytes
            self._require(extent, need_bytes, checked_entries, " beside the one that it replaces")

    def require_room_for_update(
        self, before: Extent, setup: Setup, arrays: Mapping[str, ArrayLike]
    ) -> Extent:
        """Raise `InputError` unless an update fits: it may be large, or add an array. Returns the extent."""
        extent = before.with_arrays(arrays)
        update_bytes = sum(getattr(array, "nbytes", 0) for array in arrays.values())
        if extent != before or update_bytes > _NEGLIGIBLE_BYTES:
            noise = np.asarray(arrays.get("noise_up", ()))
            need_bytes = solver_need_bytes(extent, setup) + update_bytes
            checked_entries = noise.size if noise.ndim == 3 else 0
            asked = extent, need_bytes, checked_entries
            if asked != self._passed:
                self._require(*asked, " beside this update")
                self._passed = asked
        return extent

    def _require(self, extent: Extent, need_bytes: int, checked_entries: int = 0, beside: str = "") -> None:
        """Raise `InputError` unless so much is free, or in use for the present channel.

        `checked_entries` of a covariance are checked before the solver lets go of anything.
        """
        free_bytes, limit = _tightest_limit()
        in_use_bytes = int(max(_held_bytes() - self._idle_bytes, 0))
        need_bytes = max(need_bytes, in_use_bytes + _COVARIANCE_CHECK_BYTES * checked_entries)
        room_bytes = max(free_bytes + in_use_bytes, 0)
        if need_bytes > room_bytes:
            raise InputError(
                f"{_described(extent)}{beside} needs about {need_bytes / 1e6:.0f} MB of memory, "
                f"but {limit} leaves {room_bytes / 1e6:.0f} MB"
            )


def _described(extent: Extent) -> str:
    """Word the extent for a refusal."""
    text = f"a channel of {extent.lines} lines and {extent.tones} tones"
    extras = []
    if extent.has_echo:
        extras.append("h_echo")
    if extent.has_covariance:
        extras.append("a noise covariance")
    if extras:
        text += f" with {' and '.join(extras)}"
    return text
