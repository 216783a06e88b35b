"""The solver for notebooks and scripts."""

from collections import deque
from collections.abc import Iterator, Mapping

from numpy.typing import ArrayLike

from fdxd.estimator.known_channel import as_solved
from fdxd.loop.loop import Loop
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.errors import InputError, ModeFault
from fdxd.model.profile import Profile
from fdxd.model.result import Result
from fdxd.model.settings import SolverSettings
from fdxd.problem.setup import ModeTables, Setup


def _require_kind(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be of the type {kind.__name__}, not {type(value).__name__}")


def iterate(
    channel: Channel | Mapping[str, ArrayLike],
    profile: Profile | None = None,
    settings: SolverSettings | None = None,
    *,
    modes: ModeTables | None = None,
    start: Allocation | Result | None = None,
) -> Iterator[Result]:
    """The feasible result of each outer iteration, up to the one on which the daemon would rest.

    The channel may be given as its arrays by name. `modes` holds the `[modes.NAME]` tables. `start` is an
    allocation or a result for the same tones and lines, to go on from. Bad input raises `InputError` at once,
    and a failing mode raises `ModeFault`.
    """
    channel = Channel.from_arrays(channel) if isinstance(channel, Mapping) else channel
    start = start.allocation if isinstance(start, Result) else start
    _require_kind("channel", channel, Channel)
    for name, value, kind in (
        ("profile", profile, Profile),
        ("settings", settings, SolverSettings),
        ("modes", modes, Mapping),
        ("start", start, Allocation),
    ):
        if value is not None:
            _require_kind(name, value, kind)
    loop = Loop(start)
    setup = Setup.of(profile or Profile(), settings or SolverSettings(), modes or {})
    loop.change(as_solved(channel, setup.profile), setup)
    return results(loop)


def results(loop: Loop) -> Iterator[Result]:
    while not loop.resting:
        result = loop.step()
        if result is None:
            continue
        if result.fault:
            raise ModeFault(result.fault)
        yield result


def solve(
    channel: Channel | Mapping[str, ArrayLike],
    profile: Profile | None = None,
    settings: SolverSettings | None = None,
    *,
    modes: ModeTables | None = None,
    start: Allocation | Result | None = None,
) -> Result:
    """The last result of `iterate`. Not converging is a `status`, not an exception."""
    return deque(iterate(channel, profile, settings, modes=modes, start=start), maxlen=1)[0]
