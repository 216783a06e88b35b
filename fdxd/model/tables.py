"""An allocation with all else that a data path needs: its gains and its feedback."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.model.allocation import Allocation
from fdxd.model.errors import InputError

GAINS = ("gain_up", "gain_down")
FEEDBACK = ("feedback_up", "feedback_down")

_OF_AN_ALLOCATION = tuple(field.name for field in fields(Allocation))


def pair_count(lines: int) -> int:
    """The entries of one tone's feedback: one for each user and each user before it."""
    return lines * (lines - 1) // 2


def packed_pairs(order: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """For each entry of a tone's feedback, its own line and the earlier line that it takes out.

    The entries go by place in the order: (1, 0), (2, 0), (2, 1), (3, 0) and so on.
    """
    later, earlier = np.tril_indices(len(order), -1)
    lines = order.astype(int)
    return lines[later], lines[earlier]


@dataclass(frozen=True, eq=False, repr=False)
class Tables(Allocation):
    """All that a data path is given, for K tones and N lines.

    G is the transfer from the users' symbols to their detectors: receiver^H h_up upstream, and
    h_down precoder downstream, on the channel as it was when the tone was last rewritten.
    """

    gain_up: NDArray[np.complex64]  # (K, N) G[n, n]; zero where user n has no bits
    gain_down: NDArray[np.complex64]  # (K, N)
    # (K, N (N - 1) / 2) G[n, m] / G[n, n] for each m before n; zero unless both have bits. None if linear.
    feedback_up: NDArray[np.complex64] | None = None
    feedback_down: NDArray[np.complex64] | None = None

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """From arrays by name, as in a message or a file. Further arrays are ignored."""
        allocation = Allocation.from_arrays(arrays)
        tones, lines = allocation.bits_up.shape
        shapes = dict.fromkeys(GAINS, (tones, lines))
        if any(name in arrays for name in FEEDBACK):
            shapes |= dict.fromkeys(FEEDBACK, (tones, pair_count(lines)))
        for name, shape in shapes.items():
            if name not in arrays:
                raise InputError(f"the tables need {name}")
            if arrays[name].shape != shape:
                raise InputError(f"{name} has shape {arrays[name].shape}, not {shape}")
        return cls(**allocation.arrays(), **{name: arrays[name] for name in shapes})

    def arrays(self) -> dict[str, NDArray[Any]]:
        """By name, as in a message or a file. A linear transceiver's have no feedback."""
        return {name: array for name, array in vars(self).items() if array is not None}

    @property
    def allocation(self) -> Allocation:
        """Without gains and feedback, in the same arrays."""
        values = vars(self)
        return Allocation(*[values[name] for name in _OF_AN_ALLOCATION])

    def __repr__(self) -> str:
        return f"<Tables for {len(self.order_up)} lines and {len(self.tone)} tones>"


def tables_or_allocation(arrays: Mapping[str, NDArray[Any]]) -> Allocation:
    """Tables if any of their further arrays is there, and else a bare allocation."""
    has_more = any(name in arrays for name in (*GAINS, *FEEDBACK))
    return (Tables if has_more else Allocation).from_arrays(arrays)
