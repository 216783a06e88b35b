"""Puts together the stages that a profile asks for. An estimate goes through them in this order.

1. `combs`: one of every few tones is moved to the tones of the mean, and speaks for those between.
2. `alignment`: each NT's own phase and delay are taken out.
3. `impulses`: noise that is its own is told from a change of the cable.
4. `averaged_channel`: it is blended into the mean, by a weight that follows from that.
5. `smoothed_channel`: the mean is fitted across tones, without its bad ones.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from fdxd.estimator.averaged_channel import AveragedChannel, MeasuredVariances, mean_of
from fdxd.estimator.combs import Comb
from fdxd.estimator.smoothed_channel import SmoothedChannel
from fdxd.model.channel import Channel
from fdxd.model.checks import check_tone_step
from fdxd.model.errors import InputError
from fdxd.model.estimates import with_errors
from fdxd.model.live import LiveChannel
from fdxd.model.positions import Positions
from fdxd.model.profile import Profile

_NEEDS_SMOOTHING = "tone_step is {}, but only profile.smoothing = true can fill in the tones between"


def live_channel(snapshot: Channel, profile: Profile, tone_step: int = 1) -> LiveChannel:
    """Begin with a snapshot, which holds every `tone_step`th tone."""
    if check_tone_step(tone_step) == 1:
        return restored(snapshot, profile)
    if not profile.smoothing:
        raise InputError(_NEEDS_SMOOTHING.format(tone_step))
    return SmoothedChannel.of_comb(snapshot, profile, tone_step)


def restored(
    channel: Channel, profile: Profile, measured: MeasuredVariances | None = None, comb: Comb | None = None
) -> LiveChannel:
    """Begin with a live channel `as_stated`, its `measured_variances` and its `comb_of`."""
    if not profile.smoothing:
        return mean_of(channel, profile, measured)
    if comb is None:
        comb = Comb(1, np.arange(channel.tones))
    on_comb = {way: values[comb.positions] for way, values in (measured or {}).items()}
    return SmoothedChannel(channel, profile, comb, on_comb)


def comb_of(live: LiveChannel) -> Comb | None:
    """The tones on which its mean is kept, unless those are all."""
    return live.comb if isinstance(live, SmoothedChannel) else None


def patch(
    live: LiveChannel, arrays: Mapping[str, ArrayLike], active: ArrayLike | None, tone_step: int
) -> slice | Positions:
    """Apply an update that holds every `tone_step`th tone. Returns the positions that it is news of."""
    if check_tone_step(tone_step) == 1:
        return live.patch(arrays, active)
    if not isinstance(live, SmoothedChannel):
        raise InputError(_NEEDS_SMOOTHING.format(tone_step))
    return live.patch(arrays, active, tone_step)


def under_profile(live: LiveChannel, profile: Profile) -> LiveChannel:
    """Carry the channel over to a new profile. What was learnt stays while the same stages do."""
    if isinstance(live, SmoothedChannel) and profile.smoothing:
        live.set_profile(profile)
        return live
    if isinstance(live, AveragedChannel) and profile.averaging > 1 and not profile.smoothing:
        live.set_profile(profile)
        return live
    return restored(live.as_stated(), profile)


def as_solved(channel: Channel, profile: Profile, tone_step: int = 1) -> Channel:
    """What a daemon with this profile solves for this snapshot. One that is `smoothed` stays as it is."""
    if tone_step == 1 and (channel.smoothed or not profile.smoothing):
        return channel
    return with_errors(live_channel(channel, profile, tone_step).current(), profile)
