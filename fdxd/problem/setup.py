"""Finds modes by name, and checks that a mode, its settings and a channel go together."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from inspect import isabstract
from typing import Any, Self

import msgspec

from fdxd.model.checks import ERRORS
from fdxd.model.errors import InputError, convert
from fdxd.model.profile import Profile
from fdxd.model.settings import PER_LINE_KEYS, SolverSettings
from fdxd.problem.mode import Mode, ModeSettings

ModeTables = Mapping[str, Mapping[str, Any]]  # the `[modes.NAME]` tables

_SERVICE_KEYS = ("objective", *PER_LINE_KEYS)


class BrokenMode(InputError):
    """A mode is installed, but cannot be imported."""


def is_shipped(point: EntryPoint) -> bool:
    return point.dist is not None and point.dist.name == "fdxd"


@cache
def installed_modes() -> dict[str, EntryPoint]:
    """Nothing is imported until it is asked for. Another package cannot replace one of fdxd's own modes."""
    points = entry_points(group="fdxd.modes")
    own_last = sorted(points, key=is_shipped)
    return {point.name: point for point in own_last}


def load_mode(name: str) -> type[Mode]:
    if name not in installed_modes():
        raise InputError(
            f"unknown mode {name[:40]!r}; solver.mode can be {', '.join(sorted(installed_modes()))}"
        )
    try:
        mode = installed_modes()[name].load()
        if not (issubclass(mode, Mode) and issubclass(mode.Settings, ModeSettings) and not isabstract(mode)):
            raise TypeError("it must be a subclass of fdxd.modes.Mode, with a step method")
    except (Exception, SystemExit) as error:
        raise BrokenMode(f"mode {name} cannot be loaded: {type(error).__name__}: {error}") from error
    return mode


@dataclass(frozen=True)
class Setup:
    """Everything that the solver is told, apart from the channel."""

    profile: Profile  # the `[profile]` table
    settings: SolverSettings  # the `[solver]` table
    mode: type[Mode]  # the class that the settings name
    mode_settings: ModeSettings  # its `[modes.NAME]` table

    @classmethod
    def of(cls, profile: Profile, settings: SolverSettings, tables: ModeTables) -> Self:
        mode = load_mode(settings.mode)
        for name, table in tables.items():
            with suppress(BrokenMode):  # one that is not in use takes nothing down
                convert(table, load_mode(name).Settings, f"modes.{name}")
        own = convert(tables.get(settings.mode, {}), mode.Settings, f"modes.{settings.mode}")
        setup = cls(profile, settings, mode, own)
        if settings.transceiver not in mode.transceivers:
            setup._refuse(f"cannot use the {settings.transceiver} transceiver: {mode.limits}")
        if not (profile.is_uniform or mode.takes_mixed_lines):
            setup._refuse("needs one profile for all lines: no group, mask by direction or back-off")
        if profile.derives_errors and not setup._takes_errors:
            setup._refuse("needs an exact channel, so it cannot take profile.probes or error_floor_db")
        setup._ask_mode(0, 0)
        return setup

    def differs_only_in_service(self, other: Self) -> bool:
        """Whether the two differ in nothing but the objective, the weights and the rate limits."""
        service = {key: getattr(other.settings, key) for key in _SERVICE_KEYS}
        return replace(self, settings=msgspec.structs.replace(self.settings, **service)) == other

    @property
    def _takes_errors(self) -> bool:
        """A mode that needs an exact channel takes a mean for one. The gate counts what error is left."""
        return self.mode.takes_errors or self.profile.averaging > 1 or self.profile.smoothing

    def require_fit(self, lines: int, tones: int, arrays: Collection[str]) -> None:
        """Raise `InputError` unless a channel of this size, with arrays of these names, can be solved."""
        self.settings.require_lines(lines)
        if "h_echo" in arrays and self.profile.duplex == "full" and not self.mode.takes_echo:
            self._refuse(f"cannot take h_echo: {self.mode.limits}")
        errors = [name for name in ERRORS if name in arrays]
        if errors and not self._takes_errors:
            self._refuse(f"needs an exact channel, so it cannot take {errors[0]}")
        self._ask_mode(lines, tones)

    def _ask_mode(self, lines: int, tones: int) -> None:
        try:
            self.mode.check(self.profile, self.mode_settings, lines, tones)
        except InputError as error:
            self._refuse(str(error))
        except (Exception, SystemExit) as error:
            self._refuse(f"failed in its check: {type(error).__name__}: {error}")

    def _refuse(self, cause: str) -> None:
        raise InputError(f"mode {self.settings.mode} {cause.rstrip(': ')}") from None
