"""What a user tells the readers, and what they share."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fdxd.config import Config
from fdxd.model.errors import InputError, require_within
from fdxd.model.profile import dbm_to_w

Port = tuple[int, ...]  # one single-ended port, or the two of a differential pair; counted from 1

HZ_PER_UNIT = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
GROUP_SIZES = (1, 2, 4, 8, 16)  # tones for each value that a modem reports
_DEFAULT_NOISE_DBM_HZ = -140.0
_FLAGS = {
    "names": "--name",
    "tone_axis": "--tone-axis",
    "frequency_unit": "--frequency-unit",
    "next_db": "--next-db",
    "dpu_ports": "--dpu-ports",
    "nt_ports": "--nt-ports",
    "echo_db": "--echo-db",
    "group_size": "--group-size",
}


class Stored(NamedTuple):
    """An array in a file, whose shape is known before it is unpacked."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    object_class: str = ""  # if it is no array but a MATLAB object, such as a table


@dataclass(frozen=True)
class Reading:
    config: Config = field(default_factory=Config)
    names: Mapping[str, str] | None = None  # the file's name for each of ours
    tone_axis: str | None = None
    frequency_unit: str | None = None
    noise_dbm_hz: float | None = None
    next_db: float | None = None
    dpu_ports: tuple[Port, ...] | None = None
    nt_ports: tuple[Port, ...] | None = None
    echo_db: float | None = None
    group_size: int | None = None
    notice: Callable[[str], None] = lambda text: None
    assumed_noise: set[str] = field(default_factory=set)  # the directions that a reader has had to fill in

    def __post_init__(self) -> None:
        require_within("--noise-dbm-hz", self.noise_dbm_hz or -140, -220, 0)
        require_within("--next-db", self.next_db or 0, -300, 0)
        require_within("--echo-db, a depth,", self.echo_db or 0, 0, 300)
        if self.group_size not in (None, *GROUP_SIZES):
            raise InputError(f"--group-size must be 1, 2, 4, 8 or 16, not {self.group_size}")

    def refuse_options_but(self, kind: str, *allowed: str) -> None:
        for name, flag in _FLAGS.items():
            if name not in allowed and getattr(self, name) is not None:
                raise InputError(f"{flag} does not apply to {kind}")

    def filled_noise_w_hz(self, missing: str, ways: Iterable[str]) -> float:
        """Give the noise to assume for these directions. `missing` is what the file would call it."""
        self.assumed_noise.update(ways)
        level = _DEFAULT_NOISE_DBM_HZ if self.noise_dbm_hz is None else self.noise_dbm_hz
        self.notice(f"no {missing} in the file; using {level:g} dBm/Hz (--noise-dbm-hz)")
        return float(dbm_to_w(level))


def plain(name: str) -> str:
    """Names that differ only in letter case and punctuation are the same."""
    return re.sub(r"[\W_]", "", name.casefold())


def listing(names: Any) -> str:
    """For a message."""
    shown = [repr(name[:30])[1:-1] for name in names]
    return ", ".join(shown[:20]) + (", ..." if len(shown) > 20 else "") or "nothing"
