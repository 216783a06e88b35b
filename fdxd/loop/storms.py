"""Notices that a storm has passed: that a line's channel has become far better than it was.

A storm pushes weights to their bounds, reorders lines and hands tones to the other direction. Each of those
is a local optimum that outlasts its cause, and the rates need not move at all when the cause goes.
"""

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Vectors, couple, quadratic, spectrum
from fdxd.problem.paths import Paths
from fdxd.problem.problem import Problem

_SAMPLED_TONES = 64  # their mean is steady where each tone's estimate is noisy
_NEW_SHARE = 1 / 8  # of the tones, between two looks
_FAR_RATIO = 1.2  # a quality is far better if it is so many times its worst, ...
_FAR_BITS = 0.25  # ... and so much more: together about 7 dB on a line that carries 10 bits
_AUDIBLE_BITS = 0.01  # the same for a user who has no rate


def _direct(vectors: Vectors, tones: int) -> NDArray[np.float32]:
    return abs(np.einsum("knn->kn", vectors.matrices(tones))) ** 2


def _quality_bits(paths: Paths, psd: float, gap: float) -> NDArray[np.float64]:
    """Each line's mean bits per tone at a flat PSD, against one hazard at a time: (direction, hazard, line).

    So none hides behind another. They are noise, FEXT, echo or NEXT, and the estimate's errors.
    """
    noise_up = paths.noise_up_psd()
    sent = psd * len(paths.active)
    echo = np.zeros_like(noise_up) if paths.echo is None else quadratic(paths.echo, 1.0)
    ways = (
        (paths.up, noise_up, psd * echo, paths.error_up),
        (paths.down, paths.noise_down, couple(paths.next, psd), paths.error_down),
    )
    sinrs = []
    for vectors, noise, near_end, error in ways:
        total = quadratic(vectors, psd)
        direct = psd * spectrum(_direct(vectors, paths.tones))
        fext = abs(total - direct)
        spill = 0 if error is None else sent * error
        sinrs.append(
            [total / noise, direct / (noise + fext), total / (noise + near_end), total / (noise + spill)]
        )
    return np.asarray(np.log2(1 + np.array(sinrs, float)[..., : paths.tones] / gap).mean(axis=3))


class StormWatch:
    """Remembers each line's worst quality since the last storm, from a few tones."""

    def __init__(self, problem: Problem) -> None:
        self._psd = float(problem.budgets.max()) / problem.tones  # flat, in pW/Hz
        self._gap = problem.gap  # linear
        self._worst_bits = self._survey(problem.paths)  # per tone, (direction, hazard, line)
        self._unseen_share = 0.0  # of the tones: how many have changed since the last look

    def _survey(self, paths: Paths) -> NDArray[np.float64]:
        """NaN for an inactive line."""
        few = paths.take(np.arange(0, paths.tones, -(-paths.tones // _SAMPLED_TONES)))
        return np.where(paths.active, _quality_bits(few, self._psd, self._gap), np.nan)

    def note_update(self, share: float) -> None:
        """The channel has changed on this share of its tones."""
        self._unseen_share += share

    @property
    def is_due(self) -> bool:
        return self._unseen_share >= _NEW_SHARE

    def has_passed(self, paths: Paths, averaging: int, is_silent: NDArray[np.bool_]) -> bool:
        """Look at the channel, and say whether a storm has ended since the last look.

        `is_silent` is (direction, line): the users who have a weight, and no rate.
        """
        now = self._survey(paths)
        worst = self._worst_bits
        self._unseen_share = 0.0
        same_lines = np.array_equal(np.isnan(now), np.isnan(worst))  # others' leaving is no storm's end
        expected = worst.copy()
        expected[:, -1] = np.log2(1 + averaging * (2 ** worst[:, -1] - 1))  # nor is what averaging gains
        # A silent user gets no PSD, and so nothing would ever tell the mode that it could be served again.
        least_rise = np.where(is_silent[:, None], _AUDIBLE_BITS, _FAR_BITS)
        passed = same_lines and bool((now > expected + (_FAR_RATIO - 1) * worst + least_rise).any())
        self._worst_bits = np.minimum(now, worst) if same_lines and not passed else now
        return passed
