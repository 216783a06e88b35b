"""What a data path needs beside an allocation: gains, the crosstalk to subtract, and constellation sizes."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.errors import InputError
from fdxd.model.tables import Tables, packed_pairs

Complex = NDArray[np.complex128]


@dataclass(frozen=True, eq=False, repr=False)
class Feedback:
    """For K tones and N lines. Users are indexed by line, whatever the orders.

    G is the transfer from the users' symbols to the users' detectors: receiver^H h_up upstream, and
    h_down precoder downstream. User n's gain is G[n, n], and its feedback from user m is G[n, m] / G[n, n]
    if m comes before n in the order, and zero otherwise. Symbols are in the root of W/Hz.

    A user with no bits on a tone has a gain of zero and a row of zeros. One with no PSD has a zero column.
    """

    up: Complex  # (K, N, N) for the equaliser: decide (r_n^H y) / gain_up[n] - up[n] @ decided
    down: Complex  # (K, N, N) for the precoder: send modulo(symbol[n] - down[n] @ sent) along beam n
    gain_up: Complex  # (K, N)
    gain_down: Complex  # (K, N); NT n divides what it receives by this
    share_down: NDArray[np.float64] | float = 1.0  # (K, N): a constellation's mean power, over psd_down

    @classmethod
    def of(
        cls,
        channel: Channel,
        allocation: Allocation,
        transceiver: Literal["nonlinear", "linear"] = "nonlinear",
        modulo: bool = False,
    ) -> Self:
        """`channel` is the one that the allocation was made for. A linear transceiver has only the gains.

        `modulo` is the profile's: it leaves room in each PSD for the power that the precoder's modulo adds.
        """
        if transceiver not in ("nonlinear", "linear"):
            raise InputError(f"transceiver must be nonlinear or linear, not {transceiver!r}")
        if (lines := len(allocation.order_up)) != channel.lines:
            raise InputError(f"the allocation has {lines} lines, but the channel has {channel.lines}")
        if not np.array_equal(allocation.tone, channel.tone):
            raise InputError("the allocation and the channel are for different tones")
        through_up = allocation.receiver.astype(complex).conj().swapaxes(1, 2) @ channel.h_up
        through_down = channel.h_down @ allocation.precoder.astype(complex)
        up, gain_up = _one_way(through_up, allocation.psd_up, allocation.bits_up, allocation.order_up)
        down, gain_down = _one_way(
            through_down, allocation.psd_down, allocation.bits_down, allocation.order_down
        )
        if transceiver == "linear":
            up, down = np.zeros_like(up), np.zeros_like(down)
        is_counted = modulo and transceiver == "nonlinear"
        return cls(up, down, gain_up, gain_down, _share_down(allocation.bits_down, is_counted))

    @classmethod
    def from_tables(cls, tables: Tables, modulo: bool = False) -> Self:
        """Unpack the gains and the feedback as they were written. `modulo` is the header's."""
        up = _unpacked(tables.feedback_up, tables.order_up, len(tables.tone))
        down = _unpacked(tables.feedback_down, tables.order_down, len(tables.tone))
        share_down = _share_down(tables.bits_down, modulo and tables.feedback_down is not None)
        return cls(up, down, tables.gain_up.astype(complex), tables.gain_down.astype(complex), share_down)

    def __repr__(self) -> str:
        return f"<Feedback for {self.up.shape[1]} lines and {len(self.up)} tones>"


def _share_down(bits: NDArray[Any], is_modulo_counted: bool) -> NDArray[np.float64]:
    """A constellation's mean power over its PSD, (K, N): 1 - 4^-ceil(bits / 2) with a counted modulo."""
    if not is_modulo_counted:
        return np.ones(bits.shape)
    pairs = np.ceil(bits.astype(float) / 2)
    return np.where(pairs > 0, 1 - 0.25**pairs, 1)


def _unpacked(packed: NDArray[Any] | None, order: NDArray[Any], tones: int) -> Complex:
    """Feedback as matrices (K, N, N) by line; zeros if there is none."""
    matrices = np.zeros((tones, len(order), len(order)), complex)
    if packed is not None:
        later, earlier = packed_pairs(order)
        matrices[:, later, earlier] = packed
    return matrices


def _one_way(
    through: Complex, psd: NDArray[Any], bits: NDArray[Any], order: NDArray[Any]
) -> tuple[Complex, Complex]:
    gain = np.where((psd > 0) & (bits > 0), np.einsum("knn->kn", through), 0)
    place = np.argsort(order)
    counted = (place[None, :] < place[:, None]) & (gain != 0)[:, :, None] & (psd > 0)[:, None, :]
    return np.divide(through, gain[:, :, None], out=np.zeros_like(through), where=counted), gain
