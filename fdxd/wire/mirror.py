"""A subscriber's copy of the allocation or the tables, built up from the tones that each message rewrites."""

from dataclasses import replace

import numpy as np

from fdxd.model.allocation import Allocation
from fdxd.model.differences import differing, per_tone
from fdxd.wire.codec import Arrays, Header


def _are_alike(one: Allocation, other: Allocation) -> bool:
    """Whether they have the same tones, lines and arrays."""
    same_shape = one.bits_up.shape == other.bits_up.shape
    return (
        same_shape and one.arrays().keys() == other.arrays().keys() and np.array_equal(one.tone, other.tone)
    )


class Mirror[Kind: Allocation]:
    """Takes messages that are whole, or that have the one before as their base."""

    def __init__(self, kind: type[Kind]) -> None:
        self._kind = kind  # `Allocation` or `Tables`
        self._whole: Kind | None = None  # the copy, which is written to in place
        self._seq: int | None = None  # of the last message

    def take(self, header: Header, arrays: Arrays) -> tuple[Header, Kind, Kind]:
        """Returns the header, the tones that differ from the copy, and the copy as it is then.

        The header's `base_seq` is that of the last message taken, or None if the tones are all new.
        """
        rows = self._kind.from_arrays(arrays)
        if self._whole is not None and (header.get("base_seq") or _are_alike(rows, self._whole)):
            base_seq = self._seq
            rows = self._write(rows, self._whole)
            self._whole = replace(self._whole, order_up=rows.order_up, order_down=rows.order_down)
        else:
            base_seq = None
            self._whole = self._kind(**{name: array.copy() for name, array in rows.arrays().items()})
        self._seq = header["seq"]
        return header | {"base_seq": base_seq}, rows, self._whole

    @staticmethod
    def _write(rows: Kind, whole: Kind) -> Kind:
        """Write the rows into `whole`, and return those that differed."""
        names = per_tone(rows.arrays())
        at = np.searchsorted(whole.tone, rows.tone)
        new = differing(
            lambda name, some: getattr(rows, name)[some],
            lambda name, some: getattr(whole, name)[at[some]],
            np.arange(len(at)),
            names,
        )
        if len(new) < len(at):
            rows = replace(rows, **{name: getattr(rows, name)[new] for name in ("tone", *names)})
            at = at[new]
        for name in names:
            getattr(whole, name)[at] = getattr(rows, name)
        return rows
