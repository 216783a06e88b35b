"""What real receivers do to a stream of estimates, beyond adding independent errors."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel
from fdxd.model.checks import WAYS, check_tone_step
from fdxd.model.errors import InputError, require_within
from fdxd_tools.synthetic.stream import Moment

Arrays = dict[str, NDArray[Any]]

_IMPULSE_DB = 20.0  # on the errors of an estimate that it hits
_BAD_TONE_DB = 30.0  # on those of a tone with radio noise
_DOUBT = 1e9  # on the stated variances, while the DPU doubts its estimates


@dataclass(frozen=True)
class Receivers:
    """The faults of a DPU's estimates. Times count from the snapshot, and the defaults are no fault."""

    phase_deg: float = 0.0  # the spread of each NT's phase from one estimate to the next
    jitter_ps: float = 0.0  # and of its timing
    alike_tones: int = 1  # errors are alike on so many neighbouring tones, as if they were interpolated
    impulse_share: float = 0.0  # of the updates: their errors are 20 dB too large, on one line or all
    bad_tones: int = 0  # on which the errors are always 30 dB larger than stated
    tone_step: int = 1  # only every so many tones are reported
    rotating: bool = False  # and each estimate begins one tone further on
    frozen_at_s: float | None = None  # from then on, the last line's downstream row repeats
    doubted_s: tuple[float, ...] = ()  # from one time to another, the stated variances are 90 dB too large
    tone_spacing_hz: float = 51750.0
    seed: int = 0

    def __post_init__(self) -> None:
        require_within("the spread of the phases in degrees", self.phase_deg, 0, 1e4)
        require_within("the jitter in ps", self.jitter_ps, 0, 1e6)
        require_within("the share of the estimates that impulses hit", self.impulse_share, 0, 1)
        require_within("the number of tones on which errors are alike", self.alike_tones, 1, 64)
        require_within("the number of bad tones", self.bad_tones, 0)
        require_within("the time of the freeze in s", self.frozen_at_s or 0, 0, 1e6)
        check_tone_step(self.tone_step)
        if self.rotating and self.tone_step == 1:
            raise InputError("only a comb can rotate: give a tone step above 1")
        if self.doubted_s and not (len(self.doubted_s) == 2 and 0 <= self.doubted_s[0] < self.doubted_s[1]):
            raise InputError("the time of doubt must be two seconds, a start and a later end")

    def moments(self, moments: Iterable[Moment]) -> Iterator[Moment]:
        """The same moments, each with its update as these receivers would report it."""
        rng = np.random.default_rng([self.seed, 3])
        frozen_row = None
        for index, moment in enumerate(moments):
            arrays = {name: np.asarray(array) for name, array in moment.update.arrays.items()}
            arrays = self._interpolated(arrays, moment.true)
            # The snapshot's phases are those that the data path follows.
            arrays = self.spoiled(arrays, moment.true, rng) if index else self._radio(arrays, moment.true)
            if self.frozen_at_s is not None and moment.seconds >= self.frozen_at_s:
                frozen_row = arrays["h_down"][:, -1].copy() if frozen_row is None else frozen_row
                arrays["h_down"] = np.concatenate([arrays["h_down"][:, :-1], frozen_row[:, None]], axis=1)
            if self.doubted_s and self.doubted_s[0] <= moment.seconds < self.doubted_s[1]:
                arrays |= {f"error_{way}": _DOUBT * arrays[f"error_{way}"] for way in WAYS}
            first = index % self.tone_step if self.rotating else 0
            comb = {
                name: np.ascontiguousarray(array[first :: self.tone_step]) for name, array in arrays.items()
            }
            yield moment._replace(update=replace(moment.update, arrays=comb, tone_step=self.tone_step))

    def spoiled(self, arrays: Arrays, true: Channel, rng: np.random.Generator) -> Arrays:
        """One estimate of every tone, with its bad tones, perhaps an impulse, and its NTs' phases."""
        arrays = self._radio(arrays, true)
        if rng.random() < self.impulse_share:
            hit = np.s_[:] if rng.random() < 0.5 else np.s_[:, int(rng.integers(true.lines))]
            arrays = arrays | _louder(arrays, true, _IMPULSE_DB, hit)
        if self.phase_deg or self.jitter_ps:
            arrays = arrays | self._turned(arrays, rng)
        return arrays

    def _interpolated(self, arrays: Arrays, true: Channel) -> Arrays:
        """The arrays with each error a moving sum of its neighbours', and as large as it was."""
        matrices = {}
        for way in WAYS if self.alike_tones > 1 else ():
            exact = getattr(true, f"h_{way}")
            spread = np.sqrt(arrays[f"error_{way}"])[:, :, None]
            error = (arrays[f"h_{way}"] - exact) / spread
            summed = sum(np.roll(error, shift, axis=0) for shift in range(self.alike_tones))
            matrices[f"h_{way}"] = (exact + spread * summed / self.alike_tones**0.5).astype(np.complex64)
        return arrays | matrices

    def _radio(self, arrays: Arrays, true: Channel) -> Arrays:
        if not self.bad_tones:
            return arrays
        bad = np.random.default_rng([self.seed, 5]).permutation(true.tones)[: self.bad_tones]
        return arrays | _louder(arrays, true, _BAD_TONE_DB, bad)

    def _turned(self, arrays: Arrays, rng: np.random.Generator) -> Arrays:
        """The matrices among these arrays, with a fresh phase and delay for each NT."""
        hz = arrays["tone"][:, None] * self.tone_spacing_hz
        matrices: Arrays = {}
        for name in ("h_up", "h_down"):
            if name in arrays:
                phase_rad, delay = rng.standard_normal((2, arrays[name].shape[1]))
                angle_rad = (
                    np.radians(self.phase_deg) * phase_rad + 2e-12 * np.pi * self.jitter_ps * delay * hz
                )
                turn = np.exp(1j * angle_rad).astype(arrays[name].dtype)
                matrices[name] = arrays[name] * (turn[:, None, :] if name == "h_up" else turn[:, :, None])
        return matrices


def _louder(arrays: Arrays, true: Channel, more_db: float, where: Any) -> Arrays:
    """Both matrices, with so much more error at `where` in (tone, receiver)."""
    matrices = {}
    for name in ("h_up", "h_down"):
        exact = getattr(true, name)[where]
        matrices[name] = arrays[name].copy()
        matrices[name][where] = exact + 10 ** (more_db / 20) * (arrays[name][where] - exact)
    return matrices
