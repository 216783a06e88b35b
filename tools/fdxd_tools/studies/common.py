"""What the studies share."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import fdxd
from fdxd_tools.synthetic.binder import Binder, thinned, tones_of

AS_IN_THE_PAPER: dict[str, Any] = {"search": False, "order": "index"}
NO_MASK_NO_CAP: dict[str, Any] = {"mask_dbm_hz": (), "max_bits": float("inf")}
NEAR_AND_FAR = Binder((20, 30, 40, 60, 80, 100, 130, 160, 200, 250), fext_db=6, next_db=3, seed=2)


@dataclass(frozen=True)
class Scale:
    folder: Path
    quick: bool


@dataclass(frozen=True)
class Case:
    """A binder on one tone in `every`, with the power thinned alike."""

    channel: fdxd.Channel
    profile: fdxd.Profile
    every: int

    @classmethod
    def of(cls, binder: Binder, every: int, preset: str = "paper", **limits: Any) -> Case:
        profile = fdxd.Profile.preset(preset, **limits)
        return cls(binder.channel(tones_of(profile, every)), thinned(profile, every), every)

    def iterate(self, table: dict[str, Any] | None = None, **solver: Any) -> Iterator[fdxd.Result]:
        settings = fdxd.SolverSettings(**solver)
        return fdxd.iterate(self.channel, self.profile, settings, modes={settings.mode: table or {}})

    def solve(self, table: dict[str, Any] | None = None, **solver: Any) -> fdxd.Result:
        settings = fdxd.SolverSettings(**solver)
        return fdxd.solve(self.channel, self.profile, settings, modes={settings.mode: table or {}})

    def gbps(self, bps: float) -> float:
        """For the whole band."""
        return bps * self.every / 1e9


def some_lines(binder: Binder, *lines: int) -> Binder:
    return replace(binder, lengths_m=tuple(binder.lengths_m[line] for line in lines))


def markdown(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    names = list(header)
    lines = [names, ["---"] * len(names), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
