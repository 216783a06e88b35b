"""A binder's channel and noise on every tone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.model.checks import ARRAYS, OPTIONAL, check_active, check_arrays, check_tones, require_known
from fdxd.model.errors import InputError


def noise_psd(noise: NDArray[Any]) -> NDArray[np.float64]:
    """(K, N), of a PSD or of a covariance."""
    return noise if noise.ndim == 2 else np.einsum("kii->ki", noise).real


@dataclass(frozen=True, eq=False, repr=False)
class Channel:
    """Validated arrays for K tones and N lines. Matrices are [tone, receiver, transmitter] voltage transfers.

    The arrays are not copied, so leave them unchanged while a solver uses the channel.
    """

    tone: NDArray[np.int32]  # (K,) increasing indices
    h_up: NDArray[Any]  # (K, N, N) NT transmitters to DPU receivers
    h_down: NDArray[Any]  # (K, N, N) DPU transmitters to NT receivers
    h_next: NDArray[Any]  # (K, N, N) NT transmitters to NT receivers
    noise_up: NDArray[Any]  # (K, N) PSD, or (K, N, N) covariance, in W/Hz
    noise_down: NDArray[np.float64]  # (K, N) W/Hz
    h_echo: NDArray[Any] | None = None  # (K, N, N) DPU transmitters to DPU receivers, after cancellation
    active: NDArray[np.bool_] | None = None  # (N,); None means every line
    # (K, N): the variance of the estimation error of each entry in that receiver's row of h_up, h_down
    error_up: NDArray[np.float64] | None = None
    error_down: NDArray[np.float64] | None = None
    smoothed: bool = False  # its matrices are a fit across tones already, and its variances that fit's
    training: NDArray[np.bool_] | None = None  # (N,): the lines that are being initialised; None means none
    # (K, N): the bits that each line's tone must keep, as for its management channel
    min_bits_up: NDArray[np.int32] | None = None
    min_bits_down: NDArray[np.int32] | None = None

    def __post_init__(self) -> None:
        tone = check_tones(self.tone)
        if (np.diff(tone) < 0).any():
            raise InputError("tone must be increasing")
        shape = np.shape(self.h_up)
        if len(shape) != 3 or not shape[1]:
            raise InputError(f"h_up has shape {shape}, not (tones, lines, lines)")
        given = {name: array for name, array in self.arrays().items() if name != "tone"}
        fields = check_arrays(given, tone, shape[1]) | {"tone": tone}
        if self.active is not None:
            fields["active"] = check_active(self.active, shape[1])
        if self.training is not None:
            fields["training"] = check_active(self.training, shape[1], "training")
        vars(self).update(fields)

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, ArrayLike],
        active: ArrayLike | None = None,
        smoothed: bool = False,
        training: ArrayLike | None = None,
    ) -> Self:
        """From arrays by name; a missing or unknown one is an `InputError`."""
        require_known(arrays)
        if missing := [name for name in ARRAYS if name not in arrays and name not in OPTIONAL]:
            raise InputError(f"a whole channel needs {', '.join(missing)}")
        fields: dict[str, Any] = {**arrays, "active": active, "smoothed": smoothed, "training": training}
        return cls(**fields)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """By name, as in a snapshot or a channel file."""
        return {name: getattr(self, name) for name in ARRAYS if getattr(self, name) is not None}

    @property
    def tones(self) -> int:
        return len(self.tone)

    @property
    def lines(self) -> int:
        return self.h_up.shape[1]

    @property
    def line_is_active(self) -> NDArray[np.bool_]:
        return np.ones(self.lines, bool) if self.active is None else self.active

    @property
    def line_is_training(self) -> NDArray[np.bool_]:
        """Only an active line trains."""
        return np.zeros(self.lines, bool) if self.training is None else self.training & self.line_is_active

    @property
    def min_bits(self) -> NDArray[np.int32] | None:
        """Those of the lines that are active and do not train, (direction, K, N); None if there are none."""
        given = self.min_bits_up, self.min_bits_down
        if all(each is None for each in given):
            return None
        bits = np.array(
            [np.zeros(self.noise_down.shape, np.int32) if each is None else each for each in given]
        )
        bits[:, :, ~self.line_is_active | self.line_is_training] = 0
        return bits if bits.any() else None

    @property
    def is_estimate(self) -> bool:
        """Whether it comes with the variance of its errors."""
        return self.error_up is not None or self.error_down is not None

    @property
    def noise_up_w_hz(self) -> NDArray[np.float64]:
        """The PSD at each DPU receiver, (K, N), also where the noise is a covariance."""
        return noise_psd(self.noise_up)

    def __repr__(self) -> str:
        return f"<Channel of {self.lines} lines and {self.tones} tones>"
