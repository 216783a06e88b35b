"""Finds modes by name, and checks that a mode, its settings and a channel go together."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Self

from fdxd.model.errors import InputError, convert
from fdxd.model.profile import Profile
from fdxd.model.settings import SolverSettings
from fdxd.solver.mode import Mode, ModeSettings

ModeTables = Mapping[str, Mapping[str, Any]]  # the `[modes.NAME]` tables


@cache
def installed_modes() -> dict[str, EntryPoint]:
    """Nothing is imported until it is asked for. Another package cannot replace one of fdxd's own modes."""
    points = entry_points(group="fdxd.modes")
    own_last = sorted(points, key=lambda point: point.dist is not None and point.dist.name == "fdxd")
    return {point.name: point for point in own_last}


def load_mode(name: str) -> type[Mode]:
    if name not in installed_modes():
        raise InputError(
            f"unknown mode {name[:40]!r}; solver.mode can be {', '.join(sorted(installed_modes()))}"
        )
    try:
        mode = installed_modes()[name].load()
    except (Exception, SystemExit) as error:
        raise InputError(f"mode {name} cannot be loaded: {type(error).__name__}: {error}") from error
    if not (isinstance(mode, type) and issubclass(mode, Mode)):
        raise InputError(f"mode {name} cannot be loaded: {mode!r} is not a subclass of fdxd.Mode")
    return mode


@dataclass(frozen=True)
class Plan:
    """Everything that the solver is told, apart from the channel."""

    profile: Profile
    settings: SolverSettings
    mode: type[Mode]
    mode_settings: ModeSettings

    @classmethod
    def of(cls, profile: Profile, settings: SolverSettings, tables: ModeTables) -> Self:
        mode = load_mode(settings.mode)
        own = convert(tables.get(settings.mode, {}), mode.Settings, f"modes.{settings.mode}")
        for name, table in tables.items():
            convert(table, load_mode(name).Settings, f"modes.{name}")
        return cls(profile, settings, mode, own)

    def require_fit(self, lines: int, tones: int, echo: bool) -> None:
        """Raise `InputError` unless a channel of this kind can be solved."""
        self.settings.require_lines(lines)
