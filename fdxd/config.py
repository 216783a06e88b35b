"""The configuration file."""

import os
import tomllib
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import msgspec

from fdxd.model.errors import InputError, convert, require_within
from fdxd.model.folders import expand_home, service_folders
from fdxd.model.profile import Profile
from fdxd.model.settings import SolverSettings
from fdxd.model.standards import preset_values
from fdxd.wire.access import Access
from fdxd.wire.client import Client
from fdxd.wire.endpoints import Endpoints, default_folder, require_endpoint
from fdxd.wire.files import read_text
from fdxd.wire.keys import require_key

if TYPE_CHECKING:
    from fdxd.problem.setup import Setup

_TABLES = ("profile", "solver", "daemon", "client", "modes")
_MAX_FILE_BYTES = 2**20


def config_text(path: Path | str) -> str:
    return read_text(Path(expand_home(str(path))), _MAX_FILE_BYTES)


def _default_endpoint(name: str) -> Any:
    return msgspec.field(default_factory=lambda: f"ipc://{default_folder() / name}")


def _default_state_dir() -> str:
    """systemd sets STATE_DIRECTORY. A user without a home folder keeps no state."""
    user = f"{os.environ.get('XDG_STATE_HOME') or '~/.local/state'}/fdxd"
    with suppress(InputError):
        return expand_home([*service_folders("STATE_DIRECTORY"), user][0])
    return ""


def _expand_homes(table: msgspec.Struct, *keys: str, prefix: str = "") -> None:
    """Expand `~` in the paths that follow `prefix` in these keys."""
    for key in keys:
        if (value := getattr(table, key)).startswith(f"{prefix}~"):
            msgspec.structs.force_setattr(table, key, prefix + expand_home(value.removeprefix(prefix)))


class DaemonSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The `[daemon]` table."""

    updates: str = _default_endpoint("updates")
    allocations: str = _default_endpoint("allocations")
    control: str = _default_endpoint("control")
    state_dir: str = msgspec.field(default_factory=_default_state_dir)
    state_interval_s: float = 60.0
    stale_after_s: float = 0.0
    record: str = ""
    record_max_mb: float = 1000.0
    incidents: str = ""
    replay_guard_s: float = 0.0
    max_lines: int = 48
    max_tones: int = 8192
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"
    metrics_port: int = 0
    metrics_host: str = "127.0.0.1"
    key_file: str = ""
    allowed_clients: tuple[str, ...] = ()
    allow_insecure_tcp: bool = False

    def __post_init__(self) -> None:
        _expand_homes(self, "state_dir", "record", "incidents", "key_file")
        _expand_homes(self, *Endpoints._fields, prefix="ipc://")
        for key, endpoint in self.endpoints._asdict().items():
            require_endpoint(key, endpoint)
        if len(set(self.endpoints)) < 3:
            raise InputError("updates, allocations and control must be three different endpoints")
        require_within("state_interval_s", self.state_interval_s, 0, 1e9)
        require_within("stale_after_s (0 for never)", self.stale_after_s, 0, 1e9)
        require_within("replay_guard_s (0 for none)", self.replay_guard_s, 0, 1e9)
        require_within("max_lines", self.max_lines, 1, 1024)
        require_within("max_tones", self.max_tones, 1, 2**20)
        require_within("record_max_mb", self.record_max_mb, 0.01, 1e12)
        require_within("metrics_port (0 for none)", self.metrics_port, 0, 65535)
        if "\0" in self.state_dir + self.record + self.incidents + self.key_file or (
            self.record and not Path(self.record).name
        ):
            raise InputError("state_dir, record, incidents and key_file must be paths, and record a file's")
        if self.incidents and not self.record:
            raise InputError("incidents are copies of the recording, so they need record too")
        if bool(self.key_file) != bool(self.allowed_clients):
            raise InputError("key_file and allowed_clients go together: give both or neither")
        for key in self.allowed_clients:
            require_key("each of allowed_clients", key)

    @property
    def endpoints(self) -> Endpoints:
        return Endpoints(self.updates, self.allocations, self.control)

    def require_within_limits(self, name: str, tones: int, lines: int) -> None:
        if tones > self.max_tones:
            raise InputError(f"{name} has {tones} tones, above daemon.max_tones = {self.max_tones}")
        if lines > self.max_lines:
            raise InputError(f"{name} has {lines} lines, above daemon.max_lines = {self.max_lines}")


class ClientSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The `[client]` table: CURVE for tools and clients that connect over tcp."""

    key_file: str = ""
    server_key: str = ""

    def __post_init__(self) -> None:
        _expand_homes(self, "key_file")
        if bool(self.key_file) != bool(self.server_key):
            raise InputError("key_file and server_key go together: give both or neither")
        if self.server_key:
            require_key("server_key", self.server_key)


@dataclass(frozen=True)
class Config:
    """The tables, checked as far as they can be without importing a mode."""

    profile: Profile = field(default_factory=Profile)
    solver: SolverSettings = field(default_factory=SolverSettings)
    daemon: DaemonSettings = field(default_factory=DaemonSettings)
    credentials: ClientSettings = field(default_factory=ClientSettings)
    modes: dict[str, dict[str, Any]] = field(default_factory=dict)
    path: Path | None = None
    default_endpoints: tuple[str, ...] = ()  # the names of those that the file leaves out

    @classmethod
    def from_tables(cls, tables: dict[str, Any], path: Path | None = None) -> Self:
        for name, table in tables.items():
            if name not in _TABLES:
                raise InputError(f"unknown key {name}; keys belong in the tables {', '.join(_TABLES)}")
            if not isinstance(table, dict):
                raise InputError(f"{name} must be a table, [{name}]")
        for name, table in tables.get("modes", {}).items():
            if not isinstance(table, dict):
                raise InputError(f"modes.{name} must be a table, [modes.{name}]")
        profile = dict(tables.get("profile", {}))
        preset = preset_values(profile.pop("preset", "212a"))
        return cls(
            profile=convert(preset | profile, Profile, "profile"),
            solver=convert(tables.get("solver", {}), SolverSettings, "solver"),
            daemon=convert(tables.get("daemon", {}), DaemonSettings, "daemon"),
            credentials=convert(tables.get("client", {}), ClientSettings, "client"),
            modes=tables.get("modes", {}),
            path=path,
            default_endpoints=tuple(key for key in Endpoints._fields if key not in tables.get("daemon", {})),
        )

    @classmethod
    def load(cls, path: Path | str | None) -> Self:
        """None gives the defaults."""
        if path is None:
            return cls.from_tables({})
        path = Path(expand_home(str(path)))
        text = config_text(path)
        try:
            return cls.from_tables(tomllib.loads(text), path)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: {error}") from None

    def with_solver(self, **changes: Any) -> Self:
        """Change these `[solver]` keys. None leaves a key as it is."""
        given = {key: value for key, value in changes.items() if value is not None}
        return replace(
            self, solver=convert(msgspec.structs.asdict(self.solver) | given, SolverSettings, "solver")
        )

    @property
    def access(self) -> Access:
        return Access(
            endpoints=self.daemon.endpoints,
            default_endpoints=self.default_endpoints,
            client_key_file=self.credentials.key_file,
            server_key=self.credentials.server_key,
            daemon_key_file=self.daemon.key_file,
        )

    def client(self, source: str = "", timeout_s: float = 10.0) -> Client:
        return self.access.client(source, timeout_s)

    def setup(self) -> Setup:
        """What the solver is told. This imports the modes that the file names, and with them Numba."""
        from fdxd.problem.setup import Setup

        try:
            return Setup.of(self.profile, self.solver, self.modes)
        except InputError as error:
            raise InputError(f"{self.path}: {error}" if self.path else str(error)) from None


class SolverConfig(NamedTuple):
    """What a configuration file tells the solver, as the arguments of `solve`."""

    profile: Profile
    settings: SolverSettings
    modes: dict[str, dict[str, Any]]  # the `[modes.NAME]` tables


def load_config(path: Path | str, /, **solver: Any) -> SolverConfig:
    """Read a configuration file, with these `[solver]` keys changed. A mistake raises `InputError`."""
    config = Config.load(path).with_solver(**solver)
    return SolverConfig(config.profile, config.solver, config.modes)
