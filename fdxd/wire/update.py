"""The `update` message."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fdxd.model.channel import Channel
from fdxd.model.errors import InputError
from fdxd.wire.codec import Frames, brief, decode, encode

TOPIC = b"update"
_MAX_SOURCE_LENGTH = 200


@dataclass(frozen=True, eq=False)
class Update:
    """A snapshot or a patch, well-formed but not yet checked against a channel."""

    seq: int
    snapshot: bool
    arrays: Mapping[str, ArrayLike] = field(default_factory=dict)
    active: Any = None
    source: str = ""

    @classmethod
    def of(cls, channel: Channel, seq: int, source: str = "") -> Self:
        """The snapshot that gives this channel."""
        return cls(seq, True, channel.arrays(), channel.active, source)

    @classmethod
    def from_frames(cls, frames: Frames) -> Self:
        """From the frames after the topic."""
        header, arrays = decode(frames)
        seq, snapshot, source = header.get("seq"), header.get("snapshot"), header.get("source")
        if type(seq) is not int:
            raise InputError(f"seq must be a whole number, not {brief(seq)}")
        if not isinstance(snapshot, bool):
            raise InputError(f"snapshot must be true or false, not {brief(snapshot)}")
        if source is not None and not (isinstance(source, str) and len(source) <= _MAX_SOURCE_LENGTH):
            raise InputError(f"source must be a name of up to {_MAX_SOURCE_LENGTH} characters")
        return cls(seq, snapshot, arrays, header.get("active"), source or "")

    def frames(self) -> list[Any]:
        header: dict[str, Any] = {"seq": self.seq, "snapshot": self.snapshot}
        if self.active is not None:
            header["active"] = np.asarray(self.active).tolist()
        if self.source:
            header["source"] = self.source
        return encode(header, self.arrays)
