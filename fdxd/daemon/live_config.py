"""The configuration in force: the file, and the keys changed by `set`."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import msgspec

from fdxd.config import Config
from fdxd.daemon.store.state import Override
from fdxd.loop.plan import Plan
from fdxd.model.errors import InputError, convert
from fdxd.model.settings import SolverSettings
from fdxd.wire.codec import brief

_RELOADABLE = ("log_level", "log_format", "state_interval_s", "stale_after_s")


def _plain(settings: SolverSettings) -> dict[str, Any]:
    """With lists for tuples, as the values come back from the state file."""
    return msgspec.msgpack.decode(msgspec.msgpack.encode(settings))


def assignments(table: dict[str, Any]) -> str:
    """The keys of a `set`, for people."""
    return ", ".join(f"{key} = {'as in the file' if new is None else new}" for key, new in table.items())


@dataclass(frozen=True)
class LiveConfig:
    """Each change gives a new one, so a change that fails leaves no trace."""

    file: Config  # as it was last read
    overrides: dict[str, Override] = field(default_factory=dict)  # by [solver] key

    @property
    def changed_keys(self) -> dict[str, Any]:
        return {key: override.value for key, override in self.overrides.items()}

    def _solver_table(self) -> dict[str, Any]:
        """The file's `[solver]` keys, with the overrides in their place."""
        return _plain(self.file.solver) | self.changed_keys

    def tables(self) -> dict[str, Any]:
        """All that the solver is told, as `Config.from_tables` takes it."""
        tables = {"profile": self.file.profile, "solver": self._solver_table(), "modes": self.file.modes}
        return msgspec.to_builtins(tables)

    def plan(self) -> Plan:
        settings = convert(self._solver_table(), SolverSettings, "solver")
        return Plan.of(self.file.profile, settings, self.file.modes)

    def with_set(self, table: Any) -> Self:
        """A key set to nil goes back to the file's value."""
        if not isinstance(table, dict) or not all(isinstance(key, str) for key in table):
            raise InputError(f"set needs solver, a map of [solver] keys, not {brief(table)}")
        in_file = _plain(self.file.solver)
        given = {key: in_file.get(key) if value is None else value for key, value in table.items()}
        values = _plain(convert(self._solver_table() | given, SolverSettings, "solver"))
        changed = {
            key: Override(value, in_file[key]) for key, value in values.items() if value != in_file[key]
        }
        return replace(self, overrides=changed)

    def with_overrides(self, overrides: dict[str, Override]) -> Self:
        """The later change wins: an override lapses once the file's value for its key is edited."""
        in_file = _plain(self.file.solver)
        standing = {key: each for key, each in overrides.items() if in_file.get(key) == each.in_file}
        return replace(self, overrides=standing)

    def reloaded(self) -> Self:
        if self.file.path is None:
            raise InputError("the daemon was started without a configuration file")
        file = Config.load(self.file.path)
        file.plan()  # it must also stand without the overrides, or the next start would fail
        for key, value in msgspec.structs.asdict(file.daemon).items():
            if key in file.default_endpoints and key in self.file.default_endpoints:
                continue  # the default folder moves when the system service starts or stops
            if key not in _RELOADABLE and value != getattr(self.file.daemon, key):
                raise InputError(f"{file.path}: a change of daemon.{key} needs a restart")
        return replace(self, file=file).with_overrides(self.overrides)
