"""fdxd: real-time spectrum and precoder allocation for full-duplex DSL.

The names in `__all__` here, in `fdxd.modes` and in `fdxd.kernels` are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fdxd.config import load_config
    from fdxd.connecting import connect
    from fdxd.estimator.averager import Averager
    from fdxd.loop.api import iterate, solve
    from fdxd.model.allocation import Allocation
    from fdxd.model.channel import Channel
    from fdxd.model.errors import InputError, ModeFault
    from fdxd.model.feedback import Feedback
    from fdxd.model.profile import Group, Profile
    from fdxd.model.result import Result
    from fdxd.model.settings import SolverSettings
    from fdxd.model.tables import Tables
    from fdxd.wire.client import Client, DaemonError
    from fdxd.wire.playlist import read_recording

__all__ = [
    "Allocation",
    "Averager",
    "Channel",
    "Client",
    "DaemonError",
    "Feedback",
    "Group",
    "InputError",
    "ModeFault",
    "Profile",
    "Result",
    "SolverSettings",
    "Tables",
    "connect",
    "iterate",
    "load_config",
    "read_recording",
    "solve",
]

# Imported on first use, so that a client never pays for Numba.
_HOMES = {
    "estimator.averager": ("Averager",),
    "config": ("load_config",),
    "connecting": ("connect",),
    "model.allocation": ("Allocation",),
    "model.channel": ("Channel",),
    "model.errors": ("InputError", "ModeFault"),
    "model.feedback": ("Feedback",),
    "model.profile": ("Group", "Profile"),
    "model.result": ("Result",),
    "model.settings": ("SolverSettings",),
    "model.tables": ("Tables",),
    "loop.api": ("iterate", "solve"),
    "wire.client": ("Client", "DaemonError"),
    "wire.playlist": ("read_recording",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"fdxd.{module}"), name)
    raise AttributeError(f"module 'fdxd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
