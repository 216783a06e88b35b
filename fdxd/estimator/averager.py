"""The daemon's view of a stream of estimates, for notebooks and scripts."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from fdxd.estimator.averaged_channel import live_channel
from fdxd.model.channel import Channel
from fdxd.model.estimates import with_errors
from fdxd.model.profile import Profile


class Averager:
    """Applies updates to a snapshot exactly as a daemon with this profile does.

    With `averaging` above 1 in the profile, each `h_up` or `h_down` is one more estimate of its tones.
    """

    def __init__(self, snapshot: Channel, profile: Profile) -> None:
        self._profile = profile  # derives the variances that are not reported
        self._live = live_channel(snapshot, profile)  # the channel after the updates so far

    def update(self, arrays: Mapping[str, ArrayLike] | None = None, active: ArrayLike | None = None) -> None:
        """Take `arrays` for the tones in `arrays["tone"]`, or which lines are active, or both.

        A bad update raises `InputError`, and changes nothing.
        """
        self._live.patch(arrays or {}, active)

    def channel(self) -> Channel:
        """Return what the solver would work on, with the error variances that it counts. It never changes."""
        return with_errors(self._live.current(), self._profile)

    @property
    def scatter_up_db(self) -> list[float | None]:
        """For each line, the variance measured between estimates over that stated; None until known."""
        return self._live.scatter_db("up")

    @property
    def scatter_down_db(self) -> list[float | None]:
        """As `scatter_up_db`, for the downstream."""
        return self._live.scatter_db("down")
