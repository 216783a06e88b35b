"""How much memory the daemon may still take, and how much a channel needs."""

import math
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from fdxd.model.errors import InputError

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_RLIMITS = (("RLIMIT_AS", resource.RLIMIT_AS, "VmSize"), ("RLIMIT_DATA", resource.RLIMIT_DATA, "VmData"))


def solver_need_bytes(lines: int, tones: int) -> int:
    """The peak of a solve with `pd-dsb`, for a channel in double precision, which it includes."""
    return 160 * tones * lines**2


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

    def note_idle(self) -> None:
        """Call before any solve. What the process gains later is for channels, so a new one reuses it."""
        self._idle_bytes = _held_bytes()

    def require_room(self, lines: int, tones: int) -> None:
        room_bytes, limit = _tightest_limit()
        room_bytes += max(_held_bytes() - self._idle_bytes, 0)
        if (need_bytes := solver_need_bytes(lines, tones)) > room_bytes:
            raise InputError(
                f"a channel of {lines} lines and {tones} tones needs about {need_bytes / 1e6:.0f} MB "
                f"of memory, but {limit} leaves {max(room_bytes, 0) / 1e6:.0f} MB"
            )
