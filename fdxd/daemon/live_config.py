"""The configuration in force: the file, and the keys changed by `set`."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import msgspec

from fdxd.config import Config
from fdxd.daemon.store.state import Override
from fdxd.model.errors import InputError, convert
from fdxd.model.settings import PER_LINE_KEYS, SolverSettings, require_for_one_line
from fdxd.problem.setup import Setup
from fdxd.wire.codec import brief

_RELOADABLE = ("log_level", "log_format", "state_interval_s", "stale_after_s", "replay_guard_s")


def _plain(settings: SolverSettings) -> dict[str, Any]:
    """With lists for tuples, as the values come back from the state file."""
    return msgspec.msgpack.decode(msgspec.msgpack.encode(settings))


def assignments(table: dict[str, Any]) -> str:
    """The keys of a `set`, for people."""
    return ", ".join(f"{key} = {'as in the file' if new is None else new}" for key, new in table.items())


def _require_table(table: Any) -> None:
    if not isinstance(table, dict) or not all(isinstance(key, str) for key in table):
        raise InputError(f"set needs solver, a map of [solver] keys, not {brief(table)}")


def _in_force(override: Override, lines: int) -> Any:
    """Its value for so many lines. That is a list if one of them has a value of its own."""
    value = override.value
    count = len(value) if isinstance(value, list) else lines
    own = {line: each for line, each in override.by_line if line < count}
    if not own:
        return value
    values = value if isinstance(value, list) else [value] * count
    return [own.get(line, each) for line, each in enumerate(values)]


def _with_line(override: Override, line: int, new: float | None) -> Override:
    """With a value of this line's own, or with None the file's."""
    value, in_file = override.value, override.in_file
    if new is None and isinstance(in_file, list):
        if line >= len(in_file) and value != in_file:
            raise InputError(f"the file's list has {len(in_file)} entries, and none for line {line}")
        new = in_file[line] if line < len(in_file) else None
    elif new is None:
        new = in_file
    by_line = dict(override.by_line)
    by_line.pop(line, None)
    if isinstance(value, list) and value != in_file and line < len(value):  # a list that was set whole
        value = [*value[:line], new, *value[line + 1 :]]
        if len(set(value)) == 1 and not isinstance(in_file, list):
            value = value[0]  # one number fits any later channel too
    elif new is not None and new != (value[line] if isinstance(value, list) and line < len(value) else value):
        by_line[line] = float(new)
    return Override(value, in_file, tuple(sorted(by_line.items())))


@dataclass(frozen=True)
class LiveConfig:
    """Each change gives a new one, so a change that fails leaves no trace."""

    file: Config  # as it was last read
    overrides: dict[str, Override] = field(default_factory=dict)  # by [solver] key

    @property
    def _lines_named(self) -> int:
        """The fewest lines among which is each that has a value of its own."""
        return max((line + 1 for each in self.overrides.values() for line, _ in each.by_line), default=0)

    def names_line(self, line: object) -> bool:
        return any(own == line for each in self.overrides.values() for own, _ in each.by_line)

    def changed_keys(self, lines: int) -> dict[str, Any]:
        """Their values for a channel of so many lines, or with 0 for none."""
        return {key: _in_force(each, lines or self._lines_named) for key, each in self.overrides.items()}

    def _solver_table(self, lines: int) -> dict[str, Any]:
        """The file's `[solver]` keys, with the overrides in their place."""
        table = _plain(self.file.solver)
        common = table | {key: each.value for key, each in self.overrides.items()}
        listed = [len(common[key]) for key in PER_LINE_KEYS if isinstance(common[key], list)]
        return table | self.changed_keys(listed[0] if listed else lines)  # a list fixes the number

    def tables(self, lines: int) -> dict[str, Any]:
        """All that the solver is told, as `Config.from_tables` takes it."""
        tables = {"profile": self.file.profile, "solver": self._solver_table(lines), "modes": self.file.modes}
        return msgspec.to_builtins(tables)

    def recorded(self) -> dict[str, Any]:
        """All that a recording keeps of it: the file's tables, and the overrides."""
        file = self.file
        limits = {"max_lines": file.daemon.max_lines, "max_tones": file.daemon.max_tones}
        tables = {"profile": file.profile, "solver": file.solver, "modes": file.modes, "daemon": limits}
        return dict(msgspec.to_builtins({"config": tables, "overrides": self.overrides}))

    @classmethod
    def from_recorded(cls, recorded: dict[str, Any]) -> Self:
        """The converse of `recorded`."""
        overrides = convert(recorded.get("overrides", {}), dict[str, Override], "overrides")
        return cls(Config.from_tables(recorded.get("config", {})), overrides)

    def setup(self, lines: int) -> Setup:
        """For a channel of so many lines, or with 0 for none."""
        if 0 < lines < self._lines_named:  # or the snapshot that brings such a line back would be rejected
            convert(self._solver_table(0), SolverSettings, "solver")
        settings = convert(self._solver_table(lines), SolverSettings, "solver")
        return Setup.of(self.file.profile, settings, self.file.modes)

    def with_set(self, table: Any) -> Self:
        """Change keys for all lines. A key set to nil goes back to the file's value."""
        _require_table(table)
        in_file = _plain(self.file.solver)
        given = {key: in_file.get(key) if value is None else value for key, value in table.items()}
        others = {key: each for key, each in self.overrides.items() if key not in given}
        common = in_file | {key: each.value for key, each in others.items()}
        values = _plain(convert(common | given, SolverSettings, "solver"))
        return self._with_changed(others | {key: Override(values[key], in_file[key]) for key in given})

    def with_set_for(self, line: int, table: Any) -> Self:
        """Change keys for this line alone, whatever the number of lines becomes."""
        _require_table(table)
        in_file = _plain(self.file.solver)
        overrides = dict(self.overrides)
        for key, new in table.items():
            require_for_one_line(key, new)
            overrides[key] = _with_line(overrides.get(key, Override(in_file[key], in_file[key])), line, new)
        return self._with_changed(overrides)

    def _with_changed(self, overrides: dict[str, Override]) -> Self:
        """With those of the overrides that differ from the file."""
        changed = {key: each for key, each in overrides.items() if each.value != each.in_file or each.by_line}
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
        file.setup()  # it must also stand without the overrides, or the next start would fail
        for key, value in msgspec.structs.asdict(file.daemon).items():
            if key in file.default_endpoints and key in self.file.default_endpoints:
                continue  # the default folder moves when the system service starts or stops
            if key not in _RELOADABLE and value != getattr(self.file.daemon, key):
                raise InputError(f"{file.path}: a change of daemon.{key} needs a restart")
        return replace(self, file=file).with_overrides(self.overrides)
