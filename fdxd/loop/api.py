"""The solver for notebooks and scripts."""

from collections import deque
from collections.abc import Iterator

from fdxd.estimator.known_channel import as_solved
from fdxd.loop.loop import Loop
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.errors import ModeFault
from fdxd.model.profile import Profile
from fdxd.model.result import Result
from fdxd.model.settings import SolverSettings
from fdxd.problem.setup import ModeTables, Setup


def iterate(
    channel: Channel,
    profile: Profile | None = None,
    settings: SolverSettings | None = None,
    *,
    modes: ModeTables | None = None,
    start: Allocation | None = None,
) -> Iterator[Result]:
    """The feasible result of each outer iteration, up to the one on which the daemon would rest.

    `modes` holds the `[modes.NAME]` tables. `start` is an allocation for the same tones and lines to go on
    from. Bad input raises `InputError` at once, and a failing mode raises `ModeFault`.
    """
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
    channel: Channel,
    profile: Profile | None = None,
    settings: SolverSettings | None = None,
    *,
    modes: ModeTables | None = None,
    start: Allocation | None = None,
) -> Result:
    """The last result of `iterate`. Not converging is a `status`, not an exception."""
    return deque(iterate(channel, profile, settings, modes=modes, start=start), maxlen=1)[0]
