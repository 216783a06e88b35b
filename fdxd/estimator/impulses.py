"""Tells an impulse during the probes from a change of the cable, by the one estimate that shows it.

Either makes an estimate differ from the mean. But a cable's change is smooth across tones, and an impulse's
is as rough as noise. So the roughness measures the noise of this very estimate.
"""

import numpy as np

from fdxd.kernels.averaging import SAMPLED, ByRow, Flags
from fdxd.kernels.kalman import SURPRISE
from fdxd.kernels.receivers import CHUNK

_LOUDER = 3.0  # times the noise that was expected
_WIDESPREAD = 0.5  # of a chunk's tones; fewer are bad tones, which the smoothing deals with
_AS_ROUGH_AS_THE_CABLE = 4.0  # times the mean's own roughness: so rough may a real change be
_NOISE_OF_THE_MEAN = 1.5  # times its variance: so much of the mean's roughness is not the cable's
_POOLS = (1, 5, 33)  # neighbouring chunks that are tested together for a smooth change
_NEIGHBOURS = (-8, -4, 4, 8)  # tones that one is compared with; bad tones come a few together
_BAD_STEP = 8.0  # times the sum of its neighbours' steps


def _chunk_means(values: ByRow) -> ByRow:
    """Average over each chunk of tones. The last overlaps the one before."""
    whole = len(values) // CHUNK
    means = values[: whole * CHUNK].reshape(whole, CHUNK, -1).mean(axis=1)
    return means if whole * CHUNK == len(values) else np.vstack([means, values[-CHUNK:].mean(axis=0)])


def impulse_variance(measured: ByRow, step: ByRow, mean_variance: ByRow, expected: ByRow) -> ByRow | None:
    """Find the variance of an estimate's errors where an impulse hit it, and zero elsewhere; None if nowhere.

    `measured` is its `roughness`. The others are (tones, receiver): its squared `step` from the estimate
    before, the variance of the mean, and the squared difference from the mean that is `expected`.
    """
    white, widespread, difference, cable_roughness, gain, _ = measured
    is_hit = (widespread > _WIDESPREAD) & (white > _LOUDER * _chunk_means(expected))
    if not is_hit.any():
        return None
    cable_roughness = np.maximum(cable_roughness - _NOISE_OF_THE_MEAN * _chunk_means(mean_variance), 0)
    of_a_change = _AS_ROUGH_AS_THE_CABLE * difference * cable_roughness / np.maximum(gain, 1e-300)
    # What the estimate before showed too is no impulse, however rough it is.
    unrepeated = np.fmin(white - of_a_change, 2 * _chunk_means(step))
    is_hit &= unrepeated > _LOUDER * _chunk_means(expected)
    if not is_hit.any():
        return None
    by_chunk = np.pad(np.where(is_hit, white, 0), ((1, 1), (0, 0)))
    # An impulse in a band ends somewhere within the next chunk.
    by_chunk = np.maximum(by_chunk[1:-1], np.maximum(by_chunk[:-2], by_chunk[2:]))
    return np.asarray(by_chunk[np.arange(len(step)) // CHUNK])


def smooth_change(measured: ByRow, expected: ByRow) -> ByRow:
    """Find how far a change of the cable stands out of the noise, once both are averaged over a chunk.

    A change far below one tone's noise is still far above what smoothing leaves of it, so the mean must not
    lag behind it. Returns (tones, receiver), over the `expected` squared difference; zero if it is chance.
    """
    white, *_, coherent = measured
    surprise = coherent / np.maximum(white, _chunk_means(expected))
    chunks, lines = surprise.shape
    sums = np.vstack([np.zeros(lines), surprise.cumsum(axis=0)])
    excess = np.zeros(surprise.shape)
    for size in _POOLS:
        first = np.maximum(np.arange(chunks) - size // 2, 0)
        end = np.minimum(np.arange(chunks) + size // 2 + 1, chunks)
        count = (end - first)[:, None]
        pooled = (sums[end] - sums[first]) / count
        entries = count * min(lines, SAMPLED)
        by_chance = (1 - 1 / (9 * entries) + SURPRISE / (3 * np.sqrt(entries))) ** 3  # Wilson and Hilferty
        excess = np.maximum(excess, np.where(pooled > by_chance, pooled - 1, 0))
    return np.asarray(excess[np.arange(len(expected)) // CHUNK])


def stands_alone(step: ByRow) -> Flags:
    """The rows whose squared step from the estimate before is far above those of the tones around."""
    around = sum(np.roll(step, offset, axis=0) for offset in _NEIGHBOURS)
    return np.asarray(step > _BAD_STEP * around)
