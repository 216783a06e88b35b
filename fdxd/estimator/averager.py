"""The daemon's view of a stream of estimates, for notebooks and scripts."""

import time
from collections.abc import Mapping

from numpy.typing import ArrayLike

from fdxd.estimator.known_channel import KnownChannel
from fdxd.model.channel import Channel
from fdxd.model.profile import Profile


class Averager:
    """Applies updates to a snapshot exactly as a daemon with this profile does.

    With `averaging` above 1 in the profile, each `h_up` or `h_down` is one more estimate of its tones.
    A snapshot or update with a `tone_step` holds only every so many tones, and needs `smoothing`.
    """

    def __init__(self, snapshot: Channel, profile: Profile, tone_step: int = 1) -> None:
        self._known = KnownChannel(snapshot, profile, tone_step)  # the channel after the updates so far

    def update(
        self,
        arrays: Mapping[str, ArrayLike] | None = None,
        active: ArrayLike | None = None,
        tone_step: int = 1,
        time_s: float | None = None,
    ) -> None:
        """Take `arrays` for the tones in `arrays["tone"]`, or which lines are active, or both.

        `time_s` times `noise_hold_s`: give it with every update, or never for the present time.
        A bad update raises `InputError`, and changes nothing.
        """
        self._known.patch(arrays or {}, active, tone_step, time.monotonic() if time_s is None else time_s)

    def channel(self) -> Channel:
        """Return what the solver would work on, with the error variances that it counts. It never changes."""
        return self._known.current()

    @property
    def scatter_up_db(self) -> list[float | None]:
        """For each line, the variance measured between estimates over that stated; None until known."""
        return self._known.scatter_db("up")

    @property
    def scatter_down_db(self) -> list[float | None]:
        """As `scatter_up_db`, for the downstream."""
        return self._known.scatter_db("down")
