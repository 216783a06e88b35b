"""What the transceivers are told to do."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.model.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """Spectra, beams, filters and bit loadings for K tones and N lines."""

    tone: NDArray[np.int32]  # (K,)
    psd_up: NDArray[np.float32]  # (K, N) W/Hz, each NT's transmit PSD
    psd_down: NDArray[np.float32]  # (K, N) W/Hz, each user's symbol PSD before the precoder
    precoder: NDArray[np.complex64]  # (K, N, N) column n is user n's beam
    receiver: NDArray[np.complex64]  # (K, N, N) column n is user n's filter r, applied as r.conj() @ y
    bits_up: NDArray[np.float32]  # (K, N)
    bits_down: NDArray[np.float32]  # (K, N)
    order_up: NDArray[np.int32]  # (N,) lines in decoding order
    order_down: NDArray[np.int32]  # (N,) lines in encoding order

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """From arrays by name, as in a message or a file. Further arrays are ignored."""
        if missing := [field.name for field in fields(cls) if field.name not in arrays]:
            raise InputError(f"an allocation needs {', '.join(missing)}")
        tones, lines = arrays["tone"].size, arrays["order_up"].size
        shapes = {"tone": (tones,), "order": (lines,), "psd": (tones, lines), "bits": (tones, lines)}
        for field in fields(cls):
            shape = shapes.get(field.name.split("_")[0], (tones, lines, lines))
            if arrays[field.name].shape != shape:
                raise InputError(f"{field.name} has shape {arrays[field.name].shape}, not {shape}")
        for name in ("order_up", "order_down"):
            if sorted(arrays[name].tolist()) != list(range(lines)):
                raise InputError(f"{name} must list each line once")
        return cls(**{field.name: arrays[field.name] for field in fields(cls)})

    def arrays(self) -> dict[str, NDArray[Any]]:
        return dict(vars(self))

    def wire_psd_down(self) -> NDArray[np.float64]:
        """Equation (9) for each tone: the PSD on each line after the precoder, (K, N) in W/Hz."""
        return np.einsum("kin,kn->ki", abs(self.precoder.astype(complex)) ** 2, self.psd_down.astype(float))

    def __repr__(self) -> str:
        return f"<Allocation for {len(self.order_up)} lines and {len(self.tone)} tones>"
