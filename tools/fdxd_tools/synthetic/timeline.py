"""What happens to a binder over time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fdxd.model.channel import Channel
from fdxd.wire.files import replacing
from fdxd.wire.recording import RecordingWriter, packed_update
from fdxd.wire.update import Update

_BAND_SHARE = 0.05  # of the tones, in one update
_DRIFT = 0.02  # in gain and in phase
_BURST_DB = 20.0


def timeline(
    channel: Channel, seconds: float, rate_hz: float, seed: int, follows_phases: bool = False
) -> Iterator[tuple[float, Update]]:
    """Times in seconds and updates: a snapshot, then drift, noise bursts, and a line that leaves a while.

    A data path that `follows_phases` of the NTs sees only the drift of their gains.
    """
    rng, count = np.random.default_rng(seed), max(round(seconds * rate_hz), 1)
    width, leaver = max(int(_BAND_SHARE * channel.tones), 1), rng.integers(channel.lines)
    leaves, returns = int(0.4 * count), int(0.7 * count)
    burst: slice | None = None
    yield 0.0, Update.of(channel, 1)
    for step in range(1, count + 1):
        start = int(rng.integers(channel.tones - width + 1))
        band = slice(start, start + width)
        arrays: dict[str, Any] = {}
        if burst is not None:
            band, burst = burst, None
            arrays["noise_down"] = channel.noise_down[band]
        elif rng.random() < 0.3:
            burst = band
            arrays["noise_down"] = channel.noise_down[band] * 10 ** (
                _BURST_DB * rng.random(channel.lines) / 10
            )
        else:
            parts = [1, 0 if follows_phases else 1j]
            gain = np.exp(_DRIFT * rng.normal(size=(channel.lines, 2)) @ parts).astype(np.complex64)
            arrays = {"h_up": channel.h_up[band] * gain, "h_down": channel.h_down[band] * gain[:, None]}
        active = None
        if step in (leaves, returns):
            active = (np.arange(channel.lines) != leaver) | (step == returns)
        yield step / rate_hz, Update(step + 1, False, {"tone": channel.tone[band]} | arrays, active)


def save_recording(path: Path, updates: Iterator[tuple[float, Update]]) -> int:
    """Returns the last `seq`."""
    with replacing(path) as partial:
        writer = RecordingWriter(partial)
        for seconds, update in updates:
            writer.write(round(seconds * 1e9), "update", packed_update(update.frames()))
        writer.close()
    return update.seq
