"""The `update` message."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from fdxd.model.channel import Channel
from fdxd.model.checks import SNRS, check_tone_step
from fdxd.model.errors import InputError
from fdxd.wire.codec import Arrays, Frames, Header, brief, decode, encode

TOPIC = b"update"
_MAX_NAME_LENGTH = 200
_FLAGS = ("smoothed", "replay", "resume")  # header keys that are false unless they are given


def _name(value: object) -> str | None:
    if value is None:
        return ""
    return value if isinstance(value, str) and len(value) <= _MAX_NAME_LENGTH else None


class Label(NamedTuple):
    """Whose update a header says it is. A key that is not valid is None."""

    seq: int | None
    source: str | None
    receipt: str | None

    @classmethod
    def of(cls, header: Header) -> Self:
        seq = header.get("seq")
        return cls(
            seq if type(seq) is int else None, _name(header.get("source")), _name(header.get("receipt"))
        )


@dataclass(frozen=True, eq=False)
class Update:
    """A snapshot or a patch, well-formed but not yet checked against a channel."""

    seq: int
    snapshot: bool
    arrays: Mapping[str, ArrayLike] = field(default_factory=dict)
    active: Any = None
    source: str = ""
    receipt: str = ""  # the name under which the daemon counts it for its sender
    tone_step: int = 1  # the arrays hold every so many tones, and speak for those between
    smoothed: bool = False  # as `Channel.smoothed`, for a snapshot
    replay: bool = False  # it is sent by `fdxd replay`, and is no news of a real line
    tables_seq: int | None = None  # of the allocation under which its SNRs were measured
    run_id: str = ""  # of that allocation; empty for the present run
    training: Any = None
    resume: bool = False  # a snapshot that is one more estimate, if it fits the channel

    @classmethod
    def of(cls, channel: Channel, seq: int, source: str = "", tone_step: int = 1) -> Self:
        """The snapshot that gives this channel."""
        update = cls(seq, True, channel.arrays(), channel.active, source, "", tone_step, channel.smoothed)
        return replace(update, training=channel.training)

    @classmethod
    def from_frames(cls, frames: Frames) -> Self:
        """From the frames after the topic."""
        return cls.from_message(*decode(frames))

    @classmethod
    def from_message(cls, header: Header, arrays: Arrays) -> Self:
        (seq, source, receipt), snapshot = Label.of(header), header.get("snapshot")
        if seq is None:
            raise InputError(f"seq must be a whole number, not {brief(header.get('seq'))}")
        if not isinstance(snapshot, bool):
            raise InputError(f"snapshot must be true or false, not {brief(snapshot)}")
        if source is None:
            raise InputError(f"source must be a name of up to {_MAX_NAME_LENGTH} characters")
        tone_step = header.get("tone_step")
        tone_step = 1 if tone_step is None else check_tone_step(tone_step)
        flags: dict[str, Any] = {key: header.get(key) is True for key in _FLAGS}
        update = cls(seq, snapshot, arrays, header.get("active"), source, receipt or "", tone_step, **flags)
        update = replace(update, training=header.get("training"))
        return update._under_tables(header) if update.has_snrs else update

    def _under_tables(self, header: Header) -> Self:
        tables_seq, run_id = header.get("tables_seq"), _name(header.get("run_id"))
        if self.snapshot:
            raise InputError("a snapshot cannot hold SNRs: send them in an update of their own")
        if type(tables_seq) is not int or tables_seq < 1:
            raise InputError(
                "SNRs need tables_seq, the seq of the allocation that they were measured under, "
                f"not {brief(tables_seq)}"
            )
        if run_id is None:
            raise InputError(f"run_id must be the name of a run, not {brief(header['run_id'])}")
        return replace(self, tables_seq=tables_seq, run_id=run_id)

    @property
    def has_snrs(self) -> bool:
        return not self.arrays.keys().isdisjoint(SNRS)

    def channel(self) -> Channel:
        """A snapshot's arrays, checked. For a comb they are on its own tones."""
        return Channel.from_arrays(self.arrays, self.active, self.smoothed, self.training)

    def frames(self) -> list[Any]:
        header: dict[str, Any] = {"seq": self.seq, "snapshot": self.snapshot}
        if self.active is not None:
            header["active"] = np.asarray(self.active).tolist()
        if self.training is not None:
            header["training"] = np.asarray(self.training).tolist()
        if self.source:
            header["source"] = self.source
        if self.receipt:
            header["receipt"] = self.receipt
        if self.tone_step != 1:
            header["tone_step"] = check_tone_step(self.tone_step)
        if self.tables_seq is not None:
            header["tables_seq"] = int(self.tables_seq)
        if self.run_id:
            header["run_id"] = self.run_id
        header |= {key: True for key in _FLAGS if getattr(self, key)}
        return encode(header, self.arrays)
